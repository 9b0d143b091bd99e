"""Q̃_r Λ^k on a mesh: DOLFINx's nodal vectors, and the mesh node of each DOF."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from basix_qtilde.domain import flat
from basix_qtilde.domain.layout import Layout
from basix_qtilde.domain.maps import Maps, Proxy, proxy_of, reference_frame
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.elements import element, identify_nodal
from basix_qtilde.forms import line
from basix_qtilde.kernels import indices, reference
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.spaces.trimmed import Adder, Gatherer


def lagrange_order(element: Any) -> np.ndarray:
    """Which of a Basix Lagrange element's DOFs is at each node, with the last axis fastest."""
    return reference.grid_order(np.asarray(element.points))


class NodalDofs(ABC):
    """DOFs of which each cell has m at each of its Lobatto nodes, in (component, node) order."""

    def __init__(self, domain: Domain, r: int, m: int, layout: Layout) -> None:
        self.domain, self.r, self.m, self.layout = domain, r, m, layout
        self.points = (r + 1) ** domain.n

    @abstractmethod
    def frames(self, maps: Maps) -> np.ndarray:
        """The matrix from a node's m DOFs to the field's components."""

    def nodes(self) -> tuple[Halo, np.ndarray]:
        """The mesh nodes, and the local node of each local DOF, or -1 outside the owned cells."""
        layout = self.domain.numbering.trimmed(0, self.r, keep=False)
        return layout.halo, indices.spread(self.layout.dofs, layout.dofs, self.layout.halo.size)


class NodalSpace(NodalDofs):
    """A DOLFINx space of nodal forms."""

    def __init__(self, domain: Domain, V: fem.FunctionSpace) -> None:
        kind = identify_nodal(V)
        if V.component():
            raise ValueError("The space is part of a mixed space. Use V.collapse() first.")
        self.V, self.k, m = V, kind.k, math.comb(domain.n, kind.k)
        self.proxy: Proxy = proxy_of(domain.n, kind.k, kind.proxy)
        halo, basix_element = Halo(domain.comm, V.dofmap.index_map), V.element.basix_element
        if m == 1:  # Lagrange, whose DOF map DOLFINx has permuted already
            order = lagrange_order(basix_element)
            dofs = SignedIndices.of(V.dofmap.list[: domain.count, order])
            if kind.k == domain.n:
                self.proxy = "scalar"
            layout = Layout(halo, dofs)
        else:
            entity_dofs = basix_element.entity_dofs
            layout = domain.numbering.of_dofmap(halo, V.dofmap.list, entity_dofs, kind.k, kind.r)
        super().__init__(domain, kind.r, m, layout)

    @classmethod
    def create(cls, domain: Domain, k: int, r: int, proxy: Proxy) -> "NodalSpace":
        choice = proxy if (domain.n, k) == (2, 1) else None
        ufl_element = element(domain.mesh.basix_cell(), k, r, proxy=choice)
        return cls(domain, fem.functionspace(flat.mesh_for(domain, proxy), ufl_element))

    def frames(self, maps: Maps) -> np.ndarray:
        return maps.frames(self.proxy)

    def on(self, domain: Domain) -> "NodalSpace":
        """A copy of the space for a domain whose mesh has moved."""
        moved = copy.copy(self)
        moved.domain = domain
        return moved

    def tabulate(self, points: np.ndarray) -> np.ndarray:
        """The basis on the reference cell, as forms; shape (components, points, DOFs)."""
        nodes = reference.grid([line.lobatto(self.r)[0]] * self.domain.n)
        at_nodes, at_points = (
            np.asarray(self.V.element.basix_element.tabulate(0, np.ascontiguousarray(x)))[0]
            @ reference_frame(self.domain.n, self.proxy)
            for x in (nodes, points)
        )
        # Each DOF of the element is one component at one node, up to its sign.
        return at_points.transpose(2, 0, 1) @ np.rint(at_nodes.transpose(1, 2, 0)).reshape(
            at_nodes.shape[1], -1
        )

    def adder(self, layout: Layout, x: np.ndarray) -> Adder:
        """Adds to x, which has this layout, cell loads on the trimmed basis as loads on Πτ."""
        projection = reference.projection(self.domain.n, self.k, self.r)
        return lambda cells, loads: layout.add(x, cells, loads @ projection)

    def gatherer(self, layout: Layout, x: np.ndarray) -> Gatherer:
        """A function that gives cells' Π x, which is the transpose of `adder`."""
        projection = reference.projection(self.domain.n, self.k, self.r)
        return lambda cells: layout.gather(x, cells) @ projection.T


class BlockedSpace(NodalSpace):
    """A vector of Lagrange elements on the Lobatto nodes, such as a rotation in 3D.

    Attributes:
        order: Which of the element's DOFs is at each node.
    """

    def __init__(self, domain: Domain, V: fem.FunctionSpace) -> None:
        kind, m = identify_nodal(V.ufl_element().sub_elements[0]), V.dofmap.bs
        self.V, self.k, self.proxy = V, kind.k, "scalar"
        self.order = lagrange_order(V.element.basix_element)
        dofs = m * V.dofmap.list[: domain.count, None, self.order] + np.arange(m)[:, None]
        halo = Halo(domain.comm, V.dofmap.index_map).widened(m)
        layout = Layout(halo, SignedIndices.of(dofs.reshape(domain.count, m * len(self.order))))
        NodalDofs.__init__(self, domain, kind.r, m, layout)

    def frames(self, maps: Maps) -> np.ndarray:
        return maps.frames("scalar") * np.eye(self.m)


class JoinedSpaces(NodalDofs):
    """Several nodal spaces of one degree in one vector, so that a node's block can couple them.

    Attributes:
        places: Where each space's local entries lie in that vector.
    """

    def __init__(self, spaces: Sequence[NodalSpace]) -> None:
        halos, comm = [space.layout.halo for space in spaces], spaces[0].domain.comm
        owned = sum(halo.owned for halo in halos)
        start, next_owned, next_ghost = comm.exscan(owned) or 0, 0, owned
        self._spaces, self.places, ghosts, dofs = spaces, [], [], []
        for space, halo in zip(spaces, halos, strict=True):
            own = next_owned + np.arange(halo.owned)
            ghosts.append(halo.extend(start + own)[halo.owned :])
            self.places.append(np.append(own, next_ghost + np.arange(halo.size - halo.owned)))
            next_owned, next_ghost = next_owned + halo.owned, next_ghost + halo.size - halo.owned
            cell_dofs = space.layout.dofs
            dofs.append(cell_dofs.with_indices(self.places[-1][cell_dofs.indices]).packed)
        owners = np.concatenate([halo.index_map.owners for halo in halos])
        layout = Layout(
            Halo.create(comm, owned, np.concatenate(ghosts), owners), SignedIndices(np.hstack(dofs))
        )
        super().__init__(spaces[0].domain, spaces[0].r, sum(space.m for space in spaces), layout)

    def frames(self, maps: Maps) -> np.ndarray:
        frames, start = np.zeros((*maps.volume.shape, self.m, self.m)), 0
        for space in self._spaces:
            own = slice(start, start := start + space.m)
            frames[..., own, own] = space.frames(maps)
        return frames
