"""The loops of stencil.c: the multipoint flux approximation (MPFA), vertex by vertex."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from basix_qtilde.kernels import build, reference
from basix_qtilde.kernels.build import LANES
from basix_qtilde.kernels.indices import narrow
from basix_qtilde.kernels.signed_indices import SignedIndices

_FREE, _FIXED = -1, -2  # as in stencil.c
_STAGE = 2048  # cells whose masses are computed at once
_UNSTORED = 2  # solves on most of the vertices. One flow needs no more, and a time loop does.

# From ascending cells to their masses, without the weights; shape (cells, corners or 1, n, n).
Masses = Callable[[np.ndarray], np.ndarray]


def _source(n: int, symmetric: bool) -> tuple[str, str]:
    return "stencil.c", f"#define N {n}\n#define SYMMETRIC {symmetric:d}"


def prepare(n: int, symmetric: bool) -> None:
    """Start to compile the kernels."""
    build.load_ahead(*_source(n, symmetric))


def corner_order(n: int) -> np.ndarray:
    """The permutation between Basix's vertices and the corners, whose last axis is fastest."""
    return narrow(np.arange(2**n).reshape([2] * n).T.ravel())


class Stencil(NamedTuple):
    """The matrix with (S x)_i = ground_i x_i + Σ_j w_ij (x_i - x_j).

    Attributes:
        ends, columns: The j > i of each row, as in a compressed sparse matrix.
        weights: w_ij, and then w_ji unless they are equal; shape (couplings, 1 or 2).
    """

    library: build.Library
    ends: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    ground: np.ndarray

    @classmethod
    def of_pairs(
        cls, beyond: np.ndarray, conductances: np.ndarray, facets: list[int], count: int
    ) -> "Stencil":
        """This rank's part of a two-point stencil on ``count`` cells, of which its own come first.

        Args:
            beyond: The cell or -1 beyond each side of its own; shape (cells, 2n).
            conductances: Of the same shape, with each side in the column that ``facets`` gives.
        """
        library = build.load(*_source(len(facets) // 2, True))
        ends, ground = np.zeros(count + 1, np.int64), np.zeros(count)
        columns, weights = np.empty(beyond.size, np.int32), np.empty((beyond.size, 1))
        given = len(beyond), beyond, narrow(facets), conductances
        used = library.call("join_pairs", *given, ends, columns, weights, ground)
        ends[len(beyond) :] = used
        columns.resize(used, refcheck=False)
        weights.resize((used, 1), refcheck=False)
        return cls(library, ends, columns, weights, ground)

    def add_product(self, x: np.ndarray, y: np.ndarray) -> None:
        """y += S x."""
        self.library.call("apply", len(self.ground), *self[1:], x, y)

    def matrix(self, diagonal: np.ndarray) -> sp.csr_array:
        """S plus a diagonal. Its pattern is symmetric."""
        count, size = len(self.ground), len(self.ground) + 2 * len(self.columns)
        ends, entries = np.zeros(count + 1, np.int64), (np.empty(size, np.int32), np.empty(size))
        terms = *self[1:-1], self.ground + diagonal
        self.library.call("expand", count, *terms, np.empty(count, np.int64), ends, *entries)
        matrix = sp.csr_array(
            (*entries[::-1], narrow(ends) if size < 2**31 else ends), (count, count)
        )
        matrix.has_canonical_format = True
        return matrix


class Vertices:
    """The cells' corners at each vertex, in the order in which the cells complete the vertices.

    Args:
        vertices: Those of this rank's cells and then of some others, in Basix's order.
        count: Only the vertices from zero up to this number are taken.
        dofs, far_dofs: The fluxes of the two kinds of cells; shape (cells, n 2ⁿ).
    """

    def __init__(
        self,
        vertices: np.ndarray,
        count: int,
        dofs: SignedIndices,
        far_dofs: SignedIndices,
        *,
        symmetric: bool,
    ) -> None:
        self.n = n = vertices.shape[1].bit_length() - 1
        self.library, self.symmetric = build.load(*_source(n, symmetric)), symmetric
        self.own, self.cells = dofs.shape[0], len(vertices)
        places = corner_order(n)
        starts, corners = np.zeros(count + 1, np.int32), np.empty(vertices.size, np.int32)
        scratch = np.zeros(count, np.int32), np.full(count, -1, np.int32)
        given = self.own, self.cells, narrow(vertices), places, count
        count = self.library.call("list_corners", *given, *scratch, starts, corners)
        self.arguments = self.own, narrow(dofs.packed), narrow(far_dofs.packed), starts, corners
        self.last_cells = np.empty(count, np.int32)
        self.span = self.library.call("find_last_cells", *self.arguments, count, self.last_cells)
        valences = np.diff(starts[: count + 1]).astype(np.int64)
        self.valence = int(valences.max(initial=1))
        self.pairs = int(valences @ (valences - 1)) // 2

    def everything(self) -> tuple[np.ndarray, np.ndarray]:
        """All the vertices, and all this rank's cells."""
        return np.arange(len(self.last_cells), dtype=np.int32), np.arange(self.own)

    def around(self, dofs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vertices of the DOFs in a mask, and this rank's cells at those."""
        chosen, cells = np.empty_like(self.last_cells), np.zeros(self.cells, bool)
        count = self.library.call(
            "select_vertices", *self.arguments, len(chosen), dofs, chosen, cells
        )
        return chosen[:count], np.flatnonzero(cells[: self.own])


class _Factors(NamedTuple):
    """The factors of some vertices' blocks, as stencil.c stores them."""

    dofs: np.ndarray
    values: np.ndarray
    lengths: np.ndarray

    @classmethod
    def with_room(cls, vertices: int, size: int) -> "_Factors":
        blocks = -(-vertices // LANES)
        index = np.empty(blocks * (2 + size * LANES), np.int32)
        values = np.empty((blocks * size**2, LANES))
        return cls(index, values, np.zeros(2, np.int64))

    def copy(self) -> "_Factors":
        """A copy with no spare room."""
        return _Factors(
            self.dofs[: self.lengths[0]].copy(), self.values[: self.lengths[1]].copy(), self.lengths
        )


class VertexMass:
    """The lumped mass M on the free DOFs, whose blocks are summed and factored as they are needed.

    The cells' masses pass through a ring, which holds those of the vertices that are incomplete.
    The factors are stored only once they have proved to be needed again and again.

    Args:
        masses: Gives those of this rank's cells, which have the shape of ``far_masses``.
        far_masses: Those of the other cells.
        fixed: A mask of the DOFs that are left out.
    """

    def __init__(
        self, vertices: Vertices, masses: Masses, far_masses: np.ndarray, fixed: np.ndarray
    ) -> None:
        self._vertices, self._masses, self._far_masses = vertices, masses, far_masses
        self._slots = np.full(len(fixed), _FREE, np.int16)
        self._slots[fixed] = _FIXED
        self._ring = min((vertices.span // _STAGE + 2) * _STAGE, vertices.own)
        self._factors: list[_Factors] | None = None
        self._solves = 0

    def _rows(self, cells: np.ndarray) -> np.ndarray:
        """Where these cells, and all the other ranks', lie in the ring."""
        own, count = self._vertices.own, self._vertices.cells
        rows = np.empty(count, np.int32)
        rows[cells] = np.arange(len(cells), dtype=np.int32) % max(self._ring, 1)
        rows[own:] = self._ring + np.arange(count - own)
        return rows

    def _stages(
        self, chosen: np.ndarray, cells: np.ndarray, rows: np.ndarray
    ) -> Iterator[tuple[int, tuple, _Factors]]:
        """The count of cells done; a kernel's arguments for the new vertices; and room for them."""
        vertices, far = self._vertices, self._far_masses
        ring = np.empty((self._ring + len(far), *far.shape[1:]))
        ring[self._ring :] = far
        size = vertices.n * vertices.valence
        block = build.aligned((size + vertices.valence + 2) ** 2, LANES)
        mass = vertices.valence, far.shape[1], ring, rows, self._slots, block
        last_cells, start = vertices.last_cells[chosen], 0
        for done in range(0, max(len(cells), 1), _STAGE):
            if len(part := cells[done : done + _STAGE]):
                ring[rows[part[0]] :][: len(part)] = self._masses(part)
            end = int(np.searchsorted(last_cells, np.int32(part[-1] if len(part) else 0), "right"))
            arguments = *vertices.arguments, *mass, end - start, chosen[start:end]
            yield done + len(part), arguments, _Factors.with_room(end - start, size)
            start = end

    def _factored(self, chosen: np.ndarray, cells: np.ndarray) -> Iterator[_Factors]:
        for _, arguments, factors in self._stages(chosen, cells, self._rows(cells)):
            self._vertices.library.call("factor", *arguments, *factors)
            yield factors

    def _factors_for(self, x: np.ndarray) -> Iterable[_Factors]:
        if self._factors is None:
            vertices = self._vertices
            chosen, cells = vertices.around(functools.reduce(np.logical_or, x != 0))
            self._solves += 2 * len(chosen) > len(vertices.last_cells)
            if self._solves <= _UNSTORED:
                return self._factored(chosen, cells)
            self._factors = [each.copy() for each in self._factored(*vertices.everything())]
        return self._factors

    def solve(self, x: np.ndarray) -> None:
        """Overwrite each row of x by M⁻¹ of it, at the free DOFs of the vertices."""
        for index, values, lengths in self._factors_for(x):
            for row in x:
                self._vertices.library.call("substitute", int(lengths[0]), index, values, row)

    def stencil(self, orientation: np.ndarray, *, store: bool) -> tuple[Stencil, np.ndarray, bool]:
        """Sum the vertices' terms of D M⁻¹ Dᵀ, for cells with these signs of their Jacobians.

        Args:
            store: Whether to store the factors at once.

        Returns:
            The sum. The conductance of each cell's facets under the diagonal of M⁻¹, of shape
            (cells, 2n). And whether M is diagonal.
        """
        vertices, n, call = self._vertices, self._vertices.n, self._vertices.library.call
        own, count, width = vertices.own, vertices.cells, 2 - vertices.symmetric
        divergence = reference.nodal_derivative(n, n - 1, 1).toarray()[0]
        facets = narrow(reference.projection(n, n - 1, 1).toarray().argmax(axis=0))
        chosen, cells = vertices.everything()
        rows, room = self._rows(cells), 2**n * max(vertices.valence, n)
        held = self._ring + count - own
        lists = room, np.zeros(held, np.int32), np.empty((held, room, width + 1))
        columns, weights = np.empty(vertices.pairs, np.int32), np.empty((vertices.pairs, width))
        ends = np.zeros(count + 1, np.int64)
        out = np.full(count, -1, np.int64), ends, columns, weights
        ground, conductance, is_coupled, closed = np.zeros(count), np.zeros((count, 2 * n)), 0, 0
        tables, self._factors = (divergence, facets, orientation), [] if store else None
        for done, arguments, factors in self._stages(chosen, cells, rows):
            kept = factors if store else [None] * len(factors)
            is_coupled |= call(
                "add_couplings", *arguments, *kept, *tables, *lists, ground, conductance
            )
            if self._factors is not None:
                self._factors.append(factors.copy())
            complete = count if done == own else max(done - vertices.span, 0)
            call("close_rows", closed, complete, rows, *lists, *out)
            closed = complete
        columns.resize(ends[-1], refcheck=False)
        weights.resize((ends[-1], width), refcheck=False)
        stencil = Stencil(vertices.library, ends, columns, weights, ground)
        return stencil, conductance, not is_coupled
