"""Numbers for the DOFs of forms, on which cells agree however they are turned."""

import functools
import itertools
from collections.abc import Callable

import basix
import numpy as np
from dolfinx.mesh import Mesh

from basix_qtilde.domain.layout import Layout
from basix_qtilde.kernels.reference import Axes, components, dof_table
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.parallel.halo import Halo

# From cells, an entity's dimension and number, and DOFs within it, to DOFs in the vector.
Locate = Callable[[slice, int, int, SignedIndices], SignedIndices]

_CHUNK = 2**17  # DOFs at a time, so that the temporaries stay in cache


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
    """For each of `Numbering._orientation`'s values, where an entity's DOFs lie within it."""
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
        self._orientations: dict[Axes, np.ndarray] = {}
        self._trimmed: dict[tuple[int, int], Layout] = {}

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
    def _global_vertices(self) -> np.ndarray:
        numbers = self.halo(0).global_indices()
        return numbers.astype(np.min_scalar_type(numbers.max(initial=0)))[self.entities(0).T.copy()]

    def _orientation(self, vertices: Axes) -> np.ndarray:
        """How each cell sees an edge or a face: the corner of its origin, plus 4 if axes swap.

        As in DOLFINx's ``cell_permutation_info``, an entity starts at its lowest global vertex
        and runs first to the lower neighbour. Reading that from the vertices saves creating the
        edges of a mesh whose DOFs are all on facets.
        """
        if vertices not in self._orientations:
            v = [self._global_vertices[vertex] for vertex in vertices]
            if len(v) == 2:
                value = (v[1] < v[0]).astype(np.int8)
            else:
                lowest = np.minimum(np.minimum(v[0], v[1]), np.minimum(v[2], v[3]))
                value = np.zeros(self._count, np.int8)
                for i in range(4):
                    value += (v[i] == lowest) * (i + 4 * (v[i ^ 2] < v[i ^ 1]).view(np.int8))
            self._orientations[vertices] = value
        return self._orientations[vertices]

    def _cell_dofs(self, k: int, r: int, nodal: bool, locate: Locate) -> SignedIndices:
        entities = [
            (d, number, entity, own)
            for d in range(k, self._n + 1)
            for number, entity in enumerate(map(tuple, reference_entities(self._n)[d]))
            if (own := _columns(self._n, k, r, nodal, entity)).size
        ]
        order = np.argsort(np.concatenate([own for *_, own in entities]))
        packed, step = np.empty((self._count, len(order)), np.int32), _CHUNK // len(order) + 1
        for cells in (slice(start, start + step) for start in range(0, self._count, step)):
            parts = []
            for d, number, entity, own in entities:
                within = SignedIndices.of(np.arange(own.size, dtype=np.int32)[None])
                if 0 < d < self._n:
                    within = _symmetries(d, k, r, nodal).take(self._orientation(entity)[cells], 0)
                parts.append(locate(cells, d, number, within).packed)
            np.hstack(parts).take(order, axis=1, out=packed[cells], mode="clip")
        return SignedIndices(packed)

    def of_dofmap(
        self, halo: Halo, dofmap: np.ndarray, entity_dofs: list[list[list[int]]], k: int, r: int
    ) -> Layout:
        """The layout of DOLFINx's own vectors for nodal Q̃_r Λ^k, with 0 < k < n."""
        rows = dofmap.shape[1] * np.arange(self._count)[:, None]

        def locate(cells: slice, d: int, entity: int, within: SignedIndices) -> SignedIndices:
            places = rows[cells] + entity_dofs[d][entity][0] + within.indices
            return within.with_indices(dofmap.take(places))

        return Layout(halo, self._cell_dofs(k, r, True, locate))

    def trimmed(self, k: int, r: int) -> Layout:
        """A layout for the k-faces of the Lobatto sub-grid. For k = 0 they are the mesh nodes."""
        if (k, r) not in self._trimmed:
            self._trimmed[k, r] = self._number_trimmed(k, r)
        return self._trimmed[k, r]

    def _number_trimmed(self, k: int, r: int) -> Layout:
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
            first[d] = next_owned + width * np.arange(halo.owned)
            next_owned += width * halo.owned
            if d < self._n:  # ghost cells take no part
                remote = halo.extend(start + first[d])[halo.owned :]
                ghosts.append((remote[:, None] + np.arange(width)).ravel())
                owners.append(np.repeat(halo.index_map.owners, width))
                first[d] = np.append(first[d], next_ghost + width * np.arange(len(remote)))
                next_ghost += width * len(remote)
        starts = {d: first[d].astype(np.int32)[self.entities(d)] for d in widths}
        dofs = self._cell_dofs(
            k, r, False, lambda cells, d, i, within: within.shifted(starts[d][cells, i, None])
        )
        halo = Halo.create(self._comm, owned, np.concatenate(ghosts), np.concatenate(owners))
        return Layout(halo, dofs)
