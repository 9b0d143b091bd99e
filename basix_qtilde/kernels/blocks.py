"""Storage and loops for block-diagonal matrices with many small blocks."""

import functools
from collections.abc import Callable
from typing import cast

import numpy as np
import scipy.sparse as sp

from basix_qtilde.kernels import build
from basix_qtilde.kernels.batches import Batches
from basix_qtilde.kernels.build import LANES
from basix_qtilde.kernels.indices import narrow
from basix_qtilde.kernels.pivoting import inverses_of
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.kernels.sparse_rows import pruned, sum_cells

# As in vector.h
_LINE = np.dtype(
    [("start", np.int64), ("slot", np.int16), ("size", np.int16), ("stride", np.int32)]
)


def _lines(starts: np.ndarray, size: int) -> np.ndarray:
    """The `Line` records of a group whose batches' values begin at ``starts``."""
    lines = np.empty((size, len(starts)), _LINE)
    lines["start"], lines["slot"] = starts, np.arange(size)[:, None]
    lines["size"], lines["stride"] = size, LANES * len(starts)
    return lines.ravel()


class BlockPattern:
    """An order of the rows in which the blocks of one size make a group.

    A vector is then [group][slot][block], and a matrix [group][batch][entry][lane], so a product
    streams through both, LANES blocks at a time. A group ends in some unused blocks.

    Args:
        blocks: The block of each row, or -1 for a row that is left out. It may be overwritten.
        symmetric: Whether to store one triangle only.
        reached: Some cells' rows, and their batches. Like cells then find theirs in like slots.

    Attributes:
        positions: Where each of the given rows went, or -1.
        size: The number of rows, with padding.
    """

    def __init__(
        self,
        blocks: np.ndarray,
        symmetric: bool = True,
        reached: tuple[SignedIndices, Batches] | None = None,
    ) -> None:
        self._call, self._symmetric = build.load("blocks.c").call, symmetric
        self.positions = blocks = narrow(blocks)
        sizes = np.zeros(blocks.max(initial=-1) + 1, np.int16)
        slots, cells = np.full(len(blocks), -1, np.int16), cast(tuple, (0, None, 0, None))
        if reached:
            (count, width), order = reached[0].shape, reached[1].order
            cells = count, order, width, narrow(reached[0].packed)
        self._call("enumerate", len(blocks), blocks, *cells, sizes, slots)
        counts = np.bincount(sizes, minlength=1)
        (first_rows, strides), groups = np.zeros((2, len(counts)), np.int64), []
        padding = [np.empty(0, int)]
        self.size = self.stored = 0
        for size in (np.flatnonzero(counts[1:]) + 1).tolist():
            batches = int(-(-counts[size] // LANES))
            if batches > 100:  # an odd number of cache lines, so that the slots use different sets
                batches += (2 - batches) % 4
            groups.append((size, batches, self.size, self.stored))
            first_rows[size], strides[size] = self.size, batches * LANES
            spare = np.arange(counts[size], strides[size])
            padding.append((self.size + strides[size] * np.arange(size)[:, None] + spare).ravel())
            self.size += batches * size * LANES
            self.stored += batches * self._entries(size) * LANES
        self._groups = np.array(groups, np.int64).reshape(-1, 4)
        self._padding, scratch = np.concatenate(padding), np.empty(len(sizes), np.int32)
        self._call(
            "place", len(sizes), sizes, first_rows, strides, scratch, len(blocks), slots, blocks
        )

    def _entries(self, size: int) -> int:
        return size * (size + 1) // 2 if self._symmetric else size**2

    @functools.cached_property
    def _lines(self) -> np.ndarray:
        parts = [
            _lines(start + self._entries(size) * LANES * np.arange(batches), size)
            for size, batches, _, start in self._groups.tolist()
        ]
        return np.concatenate([np.empty(0, _LINE), *parts])

    def release(self) -> None:
        """Free the table that only a set-up needs."""
        vars(self).pop("_lines", None)

    def accumulate(
        self, values: np.ndarray, dofs: SignedIndices, weights: np.ndarray, matrices: np.ndarray
    ) -> None:
        """Add weights[p] matrices[cell, p or 0] at the signed positions dofs[cell, :, p].

        Positions from `size` on are passed over.
        """
        rows = (self._symmetric, self.size, self._lines)
        terms = (
            dofs.contiguous().packed,
            weights,
            np.ascontiguousarray(matrices),
            matrices.shape[1],
        )
        self._call("accumulate", *rows, *dofs.shape, *terms, values)

    def insert(self, values: np.ndarray, matrix: sp.csr_array) -> None:
        """Copy in a matrix whose rows and columns are in the order that was given."""
        entries = (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data)
        rows = (self._symmetric, self._lines, len(self.positions), self.positions)
        self._call("import_rows", *rows, *entries, values)

    def invert(self, values: np.ndarray, free: np.ndarray) -> None:
        """Invert the part in the ``free`` rows and columns, in place, and zero the rest."""
        mask = np.array(free, bool)
        mask[self._padding] = False
        self._call("invert", self._symmetric, len(self._groups), self._groups, mask, values)

    def invert_again(
        self, values: np.ndarray, original: np.ndarray, free: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Redo with pivoting the blocks that the mask ``rows`` meets. Masks the singular ones."""
        singular = np.zeros(self.size, bool)
        for size, batches, row, start in self._groups.tolist():
            slots = row + np.arange(size * batches * LANES).reshape(size, -1).T
            blocks = np.flatnonzero(rows[slots].any(axis=1))
            slots, (i, j) = slots[blocks], np.indices((size, size))
            high, low = np.maximum(i, j), np.minimum(i, j)  # as in vector.h
            entry = high * (high + 1) // 2 if self._symmetric else high**2 + (i < j) * (high + 1)
            batch, lane = np.divmod(blocks[:, None, None], LANES)
            places = start + LANES * (batch * self._entries(size) + entry + low) + lane
            kept = free[slots][:, :, None] & free[slots][:, None, :]
            inverses, failed = inverses_of(np.where(kept, original[places], np.eye(size)))
            values[places], singular[slots[failed]] = inverses * kept, True
        return singular

    def multiply(self, values: np.ndarray, x: np.ndarray) -> None:
        """Overwrite x with the product."""
        self._call("multiply", self._symmetric, len(self._groups), self._groups, values, x)

    def sandwich(self, left: sp.csr_array, values: np.ndarray, right: sp.csr_array) -> sp.csr_array:
        """leftᵀ A right, summed block by block, less the entries that are zero but for rounding."""
        shape = left.shape[1], right.shape[1]
        total = sp.csr_array(shape)
        for group in self._groups:
            count, arguments, lists = group[1] * LANES, [], []
            for matrix in left, right:
                pattern = narrow(matrix.indptr), narrow(matrix.indices)
                places, found = np.full((2, matrix.shape[1]), -1, np.int32)
                width = self._call("widest", group, *pattern, places, found)
                lists.append(np.zeros((count, width), np.int32))
                arguments += [*pattern, matrix.data, places, width, lists[-1]]
            out, half = np.zeros((*lists[0].shape, width)), np.empty((width, group[0]))
            self._call("sandwich", self._symmetric, group, values, *arguments, half, out)
            part = sum_cells(SignedIndices.of(lists[0]), SignedIndices.of(lists[1]), out, shape)
            part = pruned(part)
            total = total + part if total.nnz else part
        return total

    def multiplier(self) -> Callable[[np.ndarray, np.ndarray], None]:
        """`multiply`, for a loop that calls it with the same arrays. It keeps them alive."""
        return build.load("blocks.c").bound(
            "multiply", self._symmetric, len(self._groups), self._groups
        )

    def ranges(self) -> tuple[int, np.ndarray]:
        """The C function that multiplies some batches, and its first argument."""
        pattern = np.append([self._symmetric, len(self._groups)], self._groups).astype(np.int64)
        return build.load("blocks.c").address("multiply_range"), pattern

    def by_group(self, lines: np.ndarray) -> list[np.ndarray]:
        """Views of shape (slots, batches), of an array with one entry for each LANES rows."""
        return [
            lines[row // LANES :][: size * batches].reshape(size, batches)
            for size, batches, row, _ in self._groups.tolist()
        ]

    def diagonal(self, values: np.ndarray, ghosts: int = 0) -> np.ndarray:
        """The diagonal, with zero in the unused rows, and so many more zeros after it."""
        diagonal = np.zeros(self.size + ghosts)
        self._call("diagonal", self._symmetric, len(self._groups), self._groups, values, diagonal)
        return diagonal

    def used(self, around: np.ndarray | None = None) -> np.ndarray:
        """The rows that are not padding; or those in a block that the mask ``around`` meets."""
        wanted = np.ones(self.size, bool)
        wanted[self._padding] = False
        for size, batches, row, _ in self._groups.tolist() if around is not None else []:
            span = slice(row, row + batches * size * LANES)
            block = wanted[span].reshape(size, -1)
            block &= np.asarray(around)[span].reshape(size, -1).any(axis=0)
        return np.flatnonzero(wanted)

    def row_tables(self) -> tuple[bool, np.ndarray]:
        """The symmetry, and the `Line` of each LANES rows, as other kernels take them."""
        return self._symmetric, self._lines

    def rows(
        self, values: np.ndarray, rows: np.ndarray, numbers: np.ndarray | None, width: int
    ) -> sp.csr_array:
        """Export some rows, of ``width`` columns, with column j at ``numbers[j]`` if given."""
        sizes, _, firsts, _ = self._groups.T
        ends = np.append(0, np.cumsum(sizes[np.searchsorted(firsts, rows, side="right") - 1]))
        columns, data = np.empty(ends[-1], np.int64), np.empty(ends[-1])
        source = (
            self._symmetric,
            self._lines,
            values,
            None if numbers is None else numbers.astype(np.int64),
        )
        self._call("export_rows", *source, len(rows), rows.astype(np.int64), ends, columns, data)
        matrix = sp.csr_array((data, columns, ends), shape=(len(rows), width))
        matrix.has_canonical_format = True
        return matrix


class DiagonalPattern:
    """The interface of `BlockPattern` for blocks of size one, which need no reordering."""

    def __init__(self, size: int) -> None:
        self.size = self.stored = size

    def release(self) -> None:
        pass

    def invert(self, values: np.ndarray, free: np.ndarray) -> None:
        np.divide(1, values, out=values, where=free)
        values *= free

    def invert_again(
        self, values: np.ndarray, original: np.ndarray, free: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        return rows

    def multiply(self, values: np.ndarray, x: np.ndarray) -> None:
        x[: self.size] *= values

    def sandwich(self, left: sp.csr_array, values: np.ndarray, right: sp.csr_array) -> sp.csr_array:
        return sp.csr_array(left.T * values) @ right

    def multiplier(self) -> Callable[[np.ndarray, np.ndarray], None]:
        return self.multiply

    def ranges(self) -> tuple[int, np.ndarray]:
        return build.load("blocks.c").address("multiply_range"), np.array(
            [1, 0, self.size], np.int64
        )

    def by_group(self, lines: np.ndarray) -> list[np.ndarray]:
        return [lines[None]]

    def diagonal(self, values: np.ndarray, ghosts: int = 0) -> np.ndarray:
        return np.append(values, np.zeros(ghosts)) if ghosts else values

    def used(self, around: np.ndarray | None = None) -> np.ndarray:
        return np.arange(self.size) if around is None else np.flatnonzero(around)

    def row_tables(self) -> tuple[bool, np.ndarray]:
        return True, _lines(np.arange(0, self.size, LANES), 1)

    def rows(
        self, values: np.ndarray, rows: np.ndarray, numbers: np.ndarray | None, width: int
    ) -> sp.csr_array:
        ends = np.arange(len(rows) + 1)
        return sp.csr_array(
            (values[rows], rows if numbers is None else numbers[rows], ends),
            shape=(len(rows), width),
        )


def stored_as_blocks(matrix: sp.csr_array, symmetric: bool) -> tuple[BlockPattern, np.ndarray]:
    """A block-diagonal matrix that stores its blocks whole, as a pattern and its values."""
    matrix.sort_indices()
    pattern = BlockPattern(matrix.indices[matrix.indptr[:-1]], symmetric)
    values = np.zeros(pattern.stored)
    pattern.insert(values, matrix)
    return pattern, values
