"""Q̃_r Λ^k on a mesh: DOLFINx's nodal vectors, and the mesh node of each DOF."""

import math

import numpy as np
from dolfinx import fem

from basix_qtilde.elements import element, identify_nodal
from basix_qtilde.forms import line
from basix_qtilde.operators.domain import Domain, Grid, Proxy, proxy_of
from basix_qtilde.operators.layout import Layout, signs
from basix_qtilde.operators.parallel import Halo


class NodalSpace:
    """A DOLFINx space of nodal forms, with each cell's DOFs in (component, node) order."""

    def __init__(self, domain: Domain, V: fem.FunctionSpace) -> None:
        kind = identify_nodal(V)
        if V.component():
            raise ValueError("The space is part of a mixed space. Use V.collapse() first.")
        self.domain, self.V, self.k, self.r = domain, V, kind.k, kind.r
        self.m, self.points = math.comb(domain.n, kind.k), (kind.r + 1) ** domain.n
        self.proxy: Proxy = proxy_of(domain.n, kind.k, kind.proxy)
        halo, basix_element = Halo(domain.comm, V.dofmap.index_map), V.element.basix_element
        if self.m == 1:  # Lagrange, whose DOF map DOLFINx has permuted already
            order = np.lexsort(np.round(np.asarray(basix_element.points), 8).T[::-1])
            codes = 2 * V.dofmap.list[: domain.count, order]
            if kind.k == domain.n:
                self.proxy = "scalar"
            self.layout = Layout(halo, codes)
        else:
            entity_dofs = basix_element.entity_dofs
            self.layout = domain.numbering.of_dofmap(
                halo, V.dofmap.list, entity_dofs, self.k, self.r
            )

    @classmethod
    def create(cls, domain: Domain, k: int, r: int, proxy: Proxy) -> "NodalSpace":
        choice = proxy if (domain.n, k) == (2, 1) else None
        ufl_element = element(domain.mesh.basix_cell(), k, r, proxy=choice)
        return cls(domain, fem.functionspace(domain.mesh, ufl_element))

    def nodes(self) -> tuple[Halo, np.ndarray]:
        """The mesh nodes, and the local node of each local DOF, or -1 outside the owned cells."""
        layout = self.domain.numbering.trimmed(0, self.r)
        nodes = np.full(self.layout.halo.size, -1, np.int32)
        for cells in self.domain.chunks(self.points):
            dofs = self.layout.codes[cells].reshape(len(cells), self.m, -1) >> 1
            nodes[dofs] = layout.codes[cells, None, :] >> 1
        return layout.halo, nodes


class NodalDofMap:
    """The node, position and direction of each DOF of a nodal Q̃_r Λ^k space.

    The arrays follow ``Function.x.array``, ghosts included. DOF i of a function u is
    ``direction[i] · u(position[i])``, and two DOFs meet in the lumped mass only at one node.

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
        layout, (halo, nodes) = space.layout, space.nodes()
        grid = Grid.tensor(domain, line.lobatto(space.r)[0])
        table = np.zeros((4 + space.m, layout.halo.size))
        table[0, nodes >= 0] = halo.global_indices()[nodes[nodes >= 0]]
        for cells in domain.chunks(space.points):
            codes = layout.codes[cells].reshape(len(cells), space.m, -1)
            table[1:4, codes >> 1] = grid.positions(cells)[:, :, None, :]
            functionals = np.linalg.inv(grid.at(cells).frames(space.proxy))
            table[4:, codes >> 1] = functionals.transpose(3, 0, 2, 1) * signs(codes)
        for row in table:
            layout.settle(row)
        self.node: np.ndarray = np.rint(table[0]).astype(np.int64)
        self.position: np.ndarray = table[1:4].T.copy()
        self.direction: np.ndarray = table[4:].T.copy()
        self.num_nodes: int = halo.index_map.size_global
