"""The loops of sparse_rows.c."""

import numpy as np
import scipy.sparse as sp

from basix_qtilde.kernels import build
from basix_qtilde.kernels.indices import narrow
from basix_qtilde.kernels.signed_indices import SignedIndices


def two_point_rows(
    faces: SignedIndices,
    around: np.ndarray,
    groups: np.ndarray,
    *,
    conductance: np.ndarray,
    diagonal: np.ndarray,
    sums: np.ndarray,
    rows: range,
    width: int,
) -> sp.csr_array:
    """Some rows of a graph Laplacian on groups of sub-cells, plus a diagonal.

    Args:
        faces, conductance: Those of each cell's sub-grid, and their weights.
        around: Which of a cell's faces bound each of its sub-cells.
        groups: The local row of each sub-cell of each cell, ascending from cell to cell.
        diagonal: A value for each sub-cell.
        sums: For each face, the sum of one plus the global row of each sub-cell at it.
    """
    most = len(rows) + groups.size * around.shape[1]
    out = np.zeros(len(rows) + 1, np.int64), np.empty(most, np.int64), np.empty(most)
    grid = (faces.shape[0], *around.shape, faces.shape[1], narrow(faces.packed), narrow(around))
    terms = narrow(groups), conductance, sums, rows.start, diagonal
    count = build.load("sparse_rows.c").call("two_point_rows", *grid, *terms, *out)
    for array in out[1:]:
        array.resize(count, refcheck=False)
    matrix = sp.csr_array(out[::-1], (len(rows), width))
    matrix.has_canonical_format = True
    return matrix


def sum_cells(
    rows: SignedIndices, columns: SignedIndices, matrices: np.ndarray, shape: tuple[int, int]
) -> sp.csr_array:
    """The sum of matrices (cells, i, j) in the rows (cells, i) and columns (cells, j)."""
    most, count = np.count_nonzero(matrices), rows.packed.size
    # One entry a column, so that the transpose is a counting sort.
    listed = np.ones(count, bool), rows.indices.ravel(), np.arange(count + 1)
    sources = sp.csc_array(listed, (shape[0], count)).tocsr()
    by_row: tuple = shape[0], *(np.asarray(x, np.int64) for x in (sources.indptr, sources.indices))
    cells = *matrices.shape[1:], narrow(rows.packed), narrow(columns.packed), matrices
    out = np.zeros(shape[0] + 1, np.int64), np.empty(most, np.int32), np.empty(most)
    places = np.full(shape[1], -1, np.int64)
    count = build.load("sparse_rows.c").call("sum_cells", *by_row, *cells, places, *out)
    for array in out[1:]:
        array.resize(count, refcheck=False)
    return sp.csr_array((out[2], out[1], narrow(out[0]) if count < 2**31 else out[0]), shape)


def copy_cell_rows(
    rows: SignedIndices,
    columns: SignedIndices,
    matrix: sp.csr_array,
    *,
    weights: np.ndarray,
    width: int,
) -> sp.csr_array:
    """The matrix with each row of the cells' common ``matrix`` once, times its weight."""
    holders = np.full(len(weights), -1, np.int64)
    holders[rows.indices.ravel()] = np.arange(rows.packed.size)
    most = len(holders) * int(np.diff(matrix.indptr).max())
    out = np.zeros(len(holders) + 1, np.int64), np.empty(most, np.int64), np.empty(most)
    cells = *matrix.shape, narrow(rows.packed), narrow(columns.packed)
    local = narrow(matrix.indptr), narrow(matrix.indices), np.asarray(matrix.data, float)
    call = build.load("sparse_rows.c").call
    count = call("copy_cell_rows", len(holders), holders, weights, *cells, *local, *out)
    out[2].resize(count, refcheck=False)
    ends = narrow(out[0]) if count < 2**31 else out[0]
    result = sp.csr_array((out[2], narrow(out[1][:count]), ends), (len(holders), width))
    result.has_canonical_format = True
    return result


def pruned(matrix: sp.csr_array) -> sp.csr_array:
    """Drop, in place, the entries that are rounding beside both their row and their column."""
    out = matrix.data, narrow(matrix.indices), narrow(matrix.indptr)
    tops, call = np.zeros(matrix.shape[1]), build.load("sparse_rows.c").call
    count = call("prune", matrix.shape[0], *out[::-1], tops)
    matrix = sp.csr_array((out[0][:count], out[1][:count], out[2]), matrix.shape)
    matrix.has_canonical_format = True
    return matrix


def split_columns(rows: sp.csr_array, first: int, last: int) -> tuple[sp.csr_array, sp.csr_array]:
    """The block of the columns from ``first`` to ``last``, and the matrix without those."""
    call, count, wide = build.load("sparse_rows.c").call, rows.shape[0], rows.indices.itemsize == 8
    entries = np.ascontiguousarray(rows.indices), np.ascontiguousarray(rows.data, float)
    source = count, narrow(rows.indptr), wide, *entries, first, last
    far = call("split_columns", *source, *[None] * 6)
    block, others = (
        (np.zeros(count + 1, np.int32), np.empty(size, kind), np.empty(size))
        for size, kind in ((rows.nnz - far, np.int32), (far, np.int64))
    )
    call("split_columns", *source, *block, *others)
    return sp.csr_array(block[::-1], (count, last - first)), sp.csr_array(others[::-1], rows.shape)
