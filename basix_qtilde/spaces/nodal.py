"""Q̃_r Λ^k on a mesh: DOLFINx's nodal vectors, and the mesh node of each DOF."""

import math
from typing import Any

import numpy as np
from dolfinx import fem

from basix_qtilde.domain import flat
from basix_qtilde.domain.layout import Layout
from basix_qtilde.domain.maps import Proxy, proxy_of
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.elements import element, identify_nodal
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.spaces.trimmed import Adder


def lagrange_order(element: Any) -> np.ndarray:
    """Which of a Basix Lagrange element's DOFs is at each node, with the last axis fastest."""
    return np.lexsort(np.round(np.asarray(element.points), 8).T[::-1])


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
            order = lagrange_order(basix_element)
            dofs = SignedIndices.of(V.dofmap.list[: domain.count, order])
            if kind.k == domain.n:
                self.proxy = "scalar"
            self.layout = Layout(halo, dofs)
        else:
            entity_dofs = basix_element.entity_dofs
            self.layout = domain.numbering.of_dofmap(
                halo, V.dofmap.list, entity_dofs, self.k, self.r
            )

    @classmethod
    def create(cls, domain: Domain, k: int, r: int, proxy: Proxy) -> "NodalSpace":
        choice = proxy if (domain.n, k) == (2, 1) else None
        ufl_element = element(domain.mesh.basix_cell(), k, r, proxy=choice)
        return cls(domain, fem.functionspace(flat.mesh_for(domain, proxy), ufl_element))

    def adder(self, layout: Layout, x: np.ndarray) -> Adder:
        """Adds to x, which has this layout, cell loads on the trimmed basis as loads on Πτ."""
        projection = reference.projection(self.domain.n, self.k, self.r)
        return lambda cells, loads: layout.add(x, cells, loads @ projection)

    def nodes(self) -> tuple[Halo, np.ndarray]:
        """The mesh nodes, and the local node of each local DOF, or -1 outside the owned cells."""
        layout = self.domain.numbering.trimmed(0, self.r)
        nodes = np.full(self.layout.halo.size, -1, np.int32)
        for cells in self.domain.chunks(self.points):
            dofs = self.layout.dofs[cells].reshape(len(cells), self.m, -1).indices
            nodes[dofs] = layout.dofs[cells, None, :].indices
        return layout.halo, nodes
