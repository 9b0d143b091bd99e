"""The node, position and direction of each nodal DOF, as users see them."""

import numpy as np
from dolfinx import fem

from basix_qtilde.domain import flat
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.forms import line
from basix_qtilde.spaces.nodal import NodalSpace


class NodalDofMap:
    """The node, position and direction of each DOF of a nodal Q̃_r Λ^k space.

    The arrays follow ``Function.x.array``, ghosts included. DOF i of a function u is
    ``direction[i] · u(position[i])``, and two DOFs meet in the lumped mass only at one node.

    Args:
        V: A function space of a nodal Q̃_r Λ^k element.

    Raises:
        ValueError: V has no nodal Q̃ element, or is part of a mixed space.

    Attributes:
        node: The global index of each DOF's mesh node; shape (DOFs,).
        position: The node's coordinates; shape (DOFs, 3).
        direction: A scaled tangent in H(curl), a scaled normal in H(div), and 1 for a scalar;
            shape (DOFs, components).
        num_nodes: The number of nodes in the whole mesh.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        domain = Domain(V.mesh)
        space = NodalSpace(domain, V)
        flat.require_signs(domain, space.proxy)
        layout, (halo, nodes) = space.layout, space.nodes()
        grid = Grid.tensor(domain, line.lobatto(space.r)[0])
        width = 1 if space.m == 1 else flat.ufl_dimension(V.mesh)
        table = np.zeros((4 + width, layout.halo.size))
        table[0, nodes >= 0] = halo.global_indices()[nodes[nodes >= 0]]
        for cells in domain.chunks(space.points):
            dofs = layout.dofs[cells].reshape(len(cells), space.m, -1)
            table[1:4, dofs.indices] = grid.positions(cells)[:, :, None, :]
            functionals = grid.at(cells).inverse_frames(space.proxy)
            table[4 : 4 + space.m, dofs.indices] = functionals.transpose(3, 0, 2, 1) * dofs.signs
        for row in table:
            layout.synchronise(row)
        self.node: np.ndarray = np.rint(table[0]).astype(np.int64)
        self.position: np.ndarray = table[1:4].T.copy()
        self.direction: np.ndarray = table[4:].T.copy()
        self.num_nodes: int = halo.index_map.size_global
