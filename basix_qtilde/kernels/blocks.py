"""Storage and loops for block-diagonal matrices with many small blocks."""

import numpy as np
import scipy.sparse as sp

from basix_qtilde.kernels import build
from basix_qtilde.kernels.build import LANES
from basix_qtilde.kernels.signed_indices import SignedIndices


class BlockPattern:
    """An order of the rows in which blocks of one size lie together, LANES of them interleaved.

    A vector is then [group][batch][slot][lane], and a matrix [group][batch][entry][lane], so a
    product streams through both. The last batch of a group is padded with unused rows.

    Args:
        blocks: The block of each row.
        symmetric: Whether to store one triangle only.

    Attributes:
        positions: Where each of the given rows went.
        size: The number of rows, with padding.
    """

    def __init__(self, blocks: np.ndarray, symmetric: bool = True) -> None:
        self._call, self._symmetric = build.load("blocks.c").call, symmetric
        sizes = np.zeros(blocks.max(initial=-1) + 1, np.int16)
        slots = np.empty(len(blocks), np.int16)
        self._call("enumerate", len(blocks), blocks.astype(np.int32, copy=False), sizes, slots)
        first_row, first_value = np.zeros((2, len(sizes)), np.int64)
        groups = []
        self.size = self.stored = 0
        for size in np.flatnonzero(np.bincount(sizes)[1:]).tolist():
            size += 1
            members = np.flatnonzero(sizes == size)
            batch, lane = np.divmod(np.arange(len(members)), LANES)
            entries = size * (size + 1) // 2 if symmetric else size**2
            first_row[members] = self.size + batch * (size * LANES) + lane
            first_value[members] = self.stored + batch * (entries * LANES) + lane
            batches = int(batch[-1]) + 1
            groups.append((size, batches, self.size, self.stored))
            self.size += batches * size * LANES
            self.stored += batches * entries * LANES
        self._groups = np.array(groups, np.int64).reshape(-1, 4)
        self.positions = first_row.astype(np.int32)[blocks] + slots * LANES
        self._starts, self._slots = np.zeros(self.size, np.int64), np.full(self.size, -1, np.int16)
        self._starts[self.positions], self._slots[self.positions] = first_value[blocks], slots

    def accumulate(
        self, values: np.ndarray, dofs: SignedIndices, weights: np.ndarray, matrices: np.ndarray
    ) -> None:
        """Add weights[p] matrices[cell, p or 0] at the signed positions dofs[cell, :, p].

        Positions from `size` on are passed over.
        """
        rows = (self._symmetric, self.size, self._starts, self._slots)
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
        rows = (self._symmetric, self._starts, self._slots, len(self.positions), self.positions)
        self._call("import_rows", *rows, *entries, values)

    def invert(self, values: np.ndarray, free: np.ndarray) -> None:
        """Invert the part in the ``free`` rows and columns, in place, and zero the rest."""
        mask = (free & (self._slots >= 0)).astype(float)
        self._call("invert", self._symmetric, len(self._groups), self._groups, mask, values)

    def multiply(self, values: np.ndarray, x: np.ndarray) -> None:
        """Overwrite x with the product."""
        self._call("multiply", self._symmetric, len(self._groups), self._groups, values, x)

    def diagonal(self, values: np.ndarray) -> np.ndarray:
        """The diagonal, with zero in the unused rows."""
        diagonal = np.empty(self.size)
        for size, batches, row, start in self._groups.tolist():
            slots = np.arange(size)
            places = slots * (slots + 3) // 2 if self._symmetric else slots * (slots + 1)
            entries = size * (size + 1) // 2 if self._symmetric else size**2
            stored = values[start : start + batches * entries * LANES].reshape(batches, -1, LANES)
            out = diagonal[row : row + batches * size * LANES].reshape(batches, -1, LANES)
            stored.take(places, axis=1, out=out, mode="clip")
        return diagonal

    def used(self, around: np.ndarray | None = None) -> np.ndarray:
        """The rows that are not padding; or those in a block that the mask ``around`` meets."""
        wanted = self._slots >= 0
        for size, batches, row, _ in self._groups.tolist() if around is not None else []:
            span, shape = slice(row, row + batches * size * LANES), (batches, size, LANES)
            block = wanted[span].reshape(shape)
            block &= np.asarray(around)[span].reshape(shape).any(axis=1, keepdims=True)
        return np.flatnonzero(wanted)

    def row_tables(self) -> tuple[bool, np.ndarray, np.ndarray, np.ndarray]:
        """For other kernels: the symmetry, and each row's block start, slot and block size."""
        sizes, batches = self._groups.T[:2]
        return (
            self._symmetric,
            self._starts,
            self._slots,
            np.repeat(sizes.astype(np.int16), sizes * batches * LANES),
        )

    def rows(
        self, values: np.ndarray, rows: np.ndarray, numbers: np.ndarray, width: int
    ) -> sp.csr_array:
        """These rows, of ``width`` columns, with column j at ``numbers[j]``."""
        sizes, _, firsts, _ = self._groups.T
        ends = np.append(0, np.cumsum(sizes[np.searchsorted(firsts, rows, side="right") - 1]))
        columns, data = np.empty(ends[-1], np.int64), np.empty(ends[-1])
        source = (self._symmetric, self._starts, self._slots, values, numbers.astype(np.int64))
        self._call("export_rows", *source, len(rows), rows.astype(np.int64), ends, columns, data)
        matrix = sp.csr_array((data, columns, ends), shape=(len(rows), width))
        matrix.has_canonical_format = True
        return matrix


class DiagonalPattern:
    """The same interface for blocks of size one, which need no reordering."""

    def __init__(self, size: int) -> None:
        self.size = self.stored = size

    def invert(self, values: np.ndarray, free: np.ndarray) -> None:
        np.divide(1, values, out=values, where=free)
        values *= free

    def multiply(self, values: np.ndarray, x: np.ndarray) -> None:
        x[: self.size] *= values

    def diagonal(self, values: np.ndarray) -> np.ndarray:
        return values

    def used(self, around: np.ndarray | None = None) -> np.ndarray:
        return np.arange(self.size) if around is None else np.flatnonzero(around)

    def row_tables(self) -> tuple[bool, np.ndarray, np.ndarray, np.ndarray]:
        return (
            True,
            np.arange(self.size),
            np.zeros(self.size, np.int16),
            np.ones(self.size, np.int16),
        )

    def rows(
        self, values: np.ndarray, rows: np.ndarray, numbers: np.ndarray, width: int
    ) -> sp.csr_array:
        ends = np.arange(len(rows) + 1)
        return sp.csr_array((values[rows], numbers[rows], ends), shape=(len(rows), width))


def stored_as_blocks(matrix: sp.csr_array, symmetric: bool) -> tuple[BlockPattern, np.ndarray]:
    """A block-diagonal matrix that stores its blocks whole, as a pattern and its values."""
    matrix.sort_indices()
    pattern = BlockPattern(matrix.indices[matrix.indptr[:-1]], symmetric)
    values = np.zeros(pattern.stored)
    pattern.insert(values, matrix)
    return pattern, values
