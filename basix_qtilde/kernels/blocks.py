"""Storage and loops for block-diagonal matrices with many small blocks."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from basix_qtilde.kernels import build
from basix_qtilde.kernels.build import LANES
from basix_qtilde.kernels.signed_indices import SignedIndices

_LINE = np.dtype([("start", np.int64), ("slot", np.int32), ("size", np.int32)])  # as in vector.h


def _lines(starts: np.ndarray, size: int) -> np.ndarray:
    """Those of the batches of blocks whose values start here."""
    lines = np.empty((len(starts), size), _LINE)
    lines["start"], lines["slot"], lines["size"] = starts[:, None], np.arange(size), size
    return lines.ravel()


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
        blocks = np.ascontiguousarray(blocks, np.int32)
        self._call("enumerate", len(blocks), blocks, sizes, slots)
        counts = np.bincount(sizes, minlength=1)
        first_rows, groups, lines = np.zeros(len(counts), np.int64), [], [np.empty(0, _LINE)]
        padding = [np.empty(0, int)]
        self.size = self.stored = 0
        for size in (np.flatnonzero(counts[1:]) + 1).tolist():
            entries = size * (size + 1) // 2 if symmetric else size**2
            batches, spare = int(-(-counts[size] // LANES)), -counts[size] % LANES
            groups.append((size, batches, self.size, self.stored))
            lines.append(_lines(self.stored + entries * LANES * np.arange(batches), size))
            first_rows[size] = self.size
            self.size += batches * size * LANES
            self.stored += batches * entries * LANES
            padding.append(
                (self.size - 1 - LANES * np.arange(size)[:, None] - np.arange(spare)).ravel()
            )
        self._groups = np.array(groups, np.int64).reshape(-1, 4)
        self._lines, self._padding = np.concatenate(lines), np.concatenate(padding)
        self.positions = np.empty(len(blocks), np.int32)
        scratch = np.zeros_like(first_rows), np.empty(len(sizes), np.int32)
        self._call(
            "place",
            len(sizes),
            sizes,
            first_rows,
            *scratch,
            len(blocks),
            blocks,
            slots,
            self.positions,
        )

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

    def multiply(self, values: np.ndarray, x: np.ndarray) -> None:
        """Overwrite x with the product."""
        self._call("multiply", self._symmetric, len(self._groups), self._groups, values, x)

    def multiplier(self) -> Callable[[np.ndarray, np.ndarray], None]:
        """`multiply`, for a loop that calls it with the same arrays. It keeps them alive."""
        return build.load("blocks.c").bound(
            "multiply", self._symmetric, len(self._groups), self._groups
        )

    def consume(self, values: np.ndarray, x: np.ndarray, y: np.ndarray, factor: float) -> None:
        """Add ``factor`` times the product to y, and zero x."""
        self._call(
            "consume", self._symmetric, len(self._groups), self._groups, values, x, y, float(factor)
        )

    def diagonal(self, values: np.ndarray, ghosts: int = 0) -> np.ndarray:
        """The diagonal, with zero in the unused rows, and so many more zeros after it."""
        diagonal = np.zeros(self.size + ghosts)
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
        wanted = np.ones(self.size, bool)
        wanted[self._padding] = False
        for size, batches, row, _ in self._groups.tolist() if around is not None else []:
            span, shape = slice(row, row + batches * size * LANES), (batches, size, LANES)
            block = wanted[span].reshape(shape)
            block &= np.asarray(around)[span].reshape(shape).any(axis=1, keepdims=True)
        return np.flatnonzero(wanted)

    def row_tables(self) -> tuple[bool, np.ndarray]:
        """For other kernels: the symmetry, and the `Line` of each LANES rows."""
        return self._symmetric, self._lines

    def rows(
        self, values: np.ndarray, rows: np.ndarray, numbers: np.ndarray | None, width: int
    ) -> sp.csr_array:
        """These rows, of ``width`` columns, with column j at ``numbers[j]`` if those are given."""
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
    """The same interface for blocks of size one, which need no reordering."""

    def __init__(self, size: int) -> None:
        self.size = self.stored = size

    def invert(self, values: np.ndarray, free: np.ndarray) -> None:
        np.divide(1, values, out=values, where=free)
        values *= free

    def multiply(self, values: np.ndarray, x: np.ndarray) -> None:
        x[: self.size] *= values

    def multiplier(self) -> Callable[[np.ndarray, np.ndarray], None]:
        return self.multiply

    def consume(self, values: np.ndarray, x: np.ndarray, y: np.ndarray, factor: float) -> None:
        build.load("blocks.c").call("consume_diagonal", self.size, values, x, y, float(factor))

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
