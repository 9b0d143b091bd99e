"""Numbers for the DOFs of forms, on which cells agree however they are turned."""

import functools
import itertools
from collections.abc import Mapping

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from basix_qtilde.domain.layout import Layout
from basix_qtilde.kernels import indices
from basix_qtilde.kernels.batches import Batches
from basix_qtilde.kernels.reference import Axes, components, dof_table
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.parallel.collective import anywhere
from basix_qtilde.parallel.halo import Halo


@functools.cache
def reference_entities(n: int) -> list[list[list[int]]]:
    """The vertices of each entity of the cell. Bit a of a vertex's number is its coordinate a."""
    return basix.topology(basix.CellType.quadrilateral if n == 2 else basix.CellType.hexahedron)


def _entity_dofs(d: int, k: int, r: int, nodal: bool) -> list[tuple[Axes, Axes]]:
    """The DOFs that belong to a d-cube and not to its boundary, in the element's order."""
    return [
        (sigma, index)
        for sigma, index in dof_table(d, k, r, nodal)
        if all(0 < i < r for axis, i in enumerate(index) if axis not in sigma)
    ]


@functools.cache
def _columns(n: int, k: int, r: int, nodal: bool, vertices: Axes) -> np.ndarray:
    """Where the DOFs of the entity with these vertices stand among the cell's."""
    axes = [axis for axis in range(n) if (vertices[0] ^ vertices[-1]) >> axis & 1]
    numbers = {dof: number for number, dof in enumerate(dof_table(n, k, r, nodal))}
    columns = []
    for sigma, index in _entity_dofs(len(axes), k, r, nodal):
        full = [r * (vertices[0] >> axis & 1) for axis in range(n)]
        for axis, i in zip(axes, index, strict=True):
            full[axis] = i
        columns.append(numbers[tuple(axes[a] for a in sigma), tuple(full)])
    return np.array(columns, int)


@functools.cache
def _symmetries(d: int, k: int, r: int, nodal: bool) -> SignedIndices:
    """Where an entity's DOFs lie within it, for each `orientation` of indices.c."""
    dofs = _entity_dofs(d, k, r, nodal)
    numbers = {dof: number for number, dof in enumerate(dofs)}
    table = []
    for order, origin in itertools.product(itertools.permutations(range(d)), range(2**d)):
        row = []
        for sigma, index in dofs:
            last = [r - (axis in sigma and not nodal) for axis in range(d)]
            flipped = [last[a] - index[a] if origin >> a & 1 else index[a] for a in range(d)]
            image = [order.index(axis) for axis in sigma]
            flips = sum(origin >> axis & 1 for axis in sigma) + (image != sorted(image))
            number = numbers[tuple(sorted(image)), tuple(flipped[a] for a in order)]
            row.append((number, flips % 2))
        table.append(row)
    return SignedIndices.of(*np.moveaxis(np.array(table, np.int32), 2, 0))


class Numbering:
    """Builds layouts from a mesh's topology."""

    def __init__(self, mesh: Mesh) -> None:
        self._comm, self._topology, self._n = mesh.comm, mesh.topology, mesh.topology.dim
        self._count = self._topology.index_map(self._n).size_local
        self._trimmed: dict[tuple[int, int], Layout] = {}
        self._entities: dict[int, Layout] = {}
        self._has_chains = True

    def entities(self, d: int) -> np.ndarray:
        """The entities of dimension d of each owned cell; shape (cells, entities)."""
        if d == self._n:
            return np.arange(self._count, dtype=np.int32)[:, None]
        self._topology.create_entities(d)
        links = self._topology.connectivity(self._n, d).array
        return links.reshape(-1, len(reference_entities(self._n)[d]))[: self._count]

    def halo(self, d: int) -> Halo:
        self._topology.create_entities(d)
        return Halo(self._comm, self._topology.index_map(d))

    @functools.cached_property
    def batches(self) -> Batches:
        """Not collective, once the facets exist."""
        if not self._has_chains:
            return Batches.plain(self._count)
        facets = self.entities(self._n - 1)  # Basix lists the low sides backwards, then the high
        return Batches.along_chains(facets[:, self._n - 1 :: -1], facets[:, self._n :])

    def forgo_chains(self) -> None:
        """Take the cells in their own order, which suits a set-up best, unless it is too late."""
        if not anywhere(self._comm, "batches" in vars(self)):
            self._has_chains = False

    def _cell_dofs(
        self,
        k: int,
        r: int,
        nodal: bool,
        first: Mapping[int, ArrayLike],
        dofmap: np.ndarray | None = None,
    ) -> SignedIndices:
        """Each cell's DOFs, given each entity's first DOF or its column in a ``dofmap``.

        As in DOLFINx's ``cell_permutation_info``, an entity starts at its lowest global vertex
        and runs first to the lower neighbour. Reading that from the vertices saves creating the
        edges of a mesh whose DOFs are all on facets.
        """
        n, narrow = self._n, indices.narrow
        packed = np.empty((self._count, len(dof_table(n, k, r, nodal))), np.int32)
        vertices = self.entities(0), self.halo(0).global_indices()
        for d, starts in first.items():
            corners = reference_entities(n)[d]
            columns = narrow([_columns(n, k, r, nodal, tuple(entity)) for entity in corners])
            table = (
                _symmetries(d, k, r, nodal)
                if 0 < d < n
                else SignedIndices.of(np.arange(columns.shape[1]))
            )
            shapes = (n, d, *packed.shape, *columns.shape)
            tables = (narrow(corners), columns, narrow(table.packed))
            links = self.entities(d) if dofmap is None else None
            indices.call(
                "number_entities",
                *shapes,
                *tables,
                *vertices,
                links,
                narrow(starts),
                dofmap,
                packed,
            )
        return SignedIndices(packed)

    def of_dofmap(
        self, halo: Halo, dofmap: np.ndarray, entity_dofs: list[list[list[int]]], k: int, r: int
    ) -> Layout:
        """The layout of DOLFINx's own vectors for nodal Q̃_r Λ^k, with 0 < k < n."""
        first = {d: [dofs[0] for dofs in each] for d, each in enumerate(entity_dofs) if each[0]}
        return Layout(halo, lambda: self._cell_dofs(k, r, True, first, indices.narrow(dofmap)))

    def trimmed(self, k: int, r: int, keep: bool = True) -> Layout:
        """A layout for the k-faces of the Lobatto sub-grid. For k = 0 they are the mesh nodes.

        For k = n the numbers run cell by cell.

        Args:
            keep: Whether later calls are to share it. They get the same numbers in any case.
        """
        if (layout := self._trimmed.get((k, r))) is None:
            layout = self.by_entity(k, r)
            if k < self._n and self._has_chains:
                layout = layout.in_runs(self.batches)[0]
            if keep:
                self._trimmed[k, r] = layout
        return layout

    def by_entity(self, k: int, r: int) -> Layout:
        """The `trimmed` layout in the topology's order: cheaper, but slower in the kernels.

        At r = 1 the numbers are the topology's own.
        """
        if r == 1 and k in self._entities:
            return self._entities[k]
        widths = {
            d: width
            for d in range(k, self._n + 1)
            if (width := len(components(d, k)) * r**k * (r - 1) ** (d - k))
        }
        halos = {d: self.halo(d) for d in widths}
        owned = sum(halos[d].owned * width for d, width in widths.items())
        start = self._comm.exscan(owned) or 0
        first, ghosts, owners = {}, [np.empty(0, int)], [np.empty(0, int)]
        next_owned, next_ghost = 0, owned
        for d, width in widths.items():
            halo = halos[d]
            first[d] = np.arange(next_owned, next_owned + width * halo.owned, width, dtype=np.int32)
            next_owned += width * halo.owned
            if d < self._n and self._comm.size > 1:  # ghost cells take no part
                remote = halo.extend(np.int64(start) + first[d])[halo.owned :]
                ghosts.append((remote[:, None] + np.arange(width)).ravel())
                owners.append(np.repeat(halo.index_map.owners, width))
                first[d] = np.append(first[d], next_ghost + width * np.arange(len(remote)))
                next_ghost += width * len(remote)
        dofs = self._cell_dofs(k, r, False, first)
        halo = Halo.create(self._comm, owned, np.concatenate(ghosts), np.concatenate(owners))
        return self._entities.setdefault(k, Layout(halo, dofs)) if r == 1 else Layout(halo, dofs)
