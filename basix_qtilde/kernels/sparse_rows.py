"""The loops of sparse_rows.c."""

import numpy as np
import scipy.sparse as sp

from basix_qtilde.kernels import build
from basix_qtilde.kernels.indices import narrow
from basix_qtilde.kernels.signed_indices import SignedIndices


def two_point_rows(
    faces: SignedIndices,
    around: np.ndarray,
    conductance: np.ndarray,
    sums: np.ndarray,
    rows: range,
    width: int,
    diagonal: np.ndarray,
    scale: float,
) -> sp.csr_array:
    """These rows of a graph Laplacian of sub-cells, times ``scale``, plus a diagonal.

    Args:
        faces, conductance: Those of each cell's sub-grid, and their weights.
        around: Which of a cell's faces bound each of its sub-cells.
        sums: For each face, the sum of one plus the number of each sub-cell at it.
    """
    most = len(rows) * (around.shape[1] + 1)
    ends, columns, values = (
        np.zeros(len(rows) + 1, np.int32),
        np.empty(most, np.int32),
        np.empty(most),
    )
    grid = (faces.shape[0], *around.shape, faces.shape[1], narrow(faces.packed), narrow(around))
    terms = (conductance, sums, rows.start, diagonal, float(scale))
    count = build.load("sparse_rows.c").call("two_point_rows", *grid, *terms, ends, columns, values)
    return sp.csr_array((values[:count], columns[:count], ends), (len(rows), width))


def strong_couplings(matrix: sp.csr_array, share: float) -> sp.csr_array:
    """The negative entries off the diagonal that reach this share of their row's lowest."""
    rows = matrix.shape[0]
    source = rows, narrow(matrix.indptr), narrow(matrix.indices), matrix.data, float(share)
    ends = np.zeros(rows + 1, np.int32)
    columns, values = np.empty(matrix.nnz, np.int32), np.empty(matrix.nnz)
    count = build.load("sparse_rows.c").call("strong_couplings", *source, ends, columns, values)
    for array in columns, values:
        array.resize(count, refcheck=False)
    return sp.csr_array((values, columns, ends), matrix.shape)


def pairs(matrix: sp.csr_array, share: float, lowest: np.ndarray) -> sp.csr_array:
    """The interpolation of constants on strongly coupled pairs of rows, and on the rows left over.

    Args:
        lowest: Each row's most negative coupling outside the matrix, or zero.
    """
    rows = matrix.shape[0]
    source = rows, narrow(matrix.indptr), narrow(matrix.indices), matrix.data, float(share)
    pair = np.full(rows, -1, np.int32)
    count = build.load("sparse_rows.c").call("match", *source, lowest.copy(), pair)
    return sp.csr_array((np.ones(rows), pair, np.arange(rows + 1, dtype=np.int32)), (rows, count))


def triple_product(left: sp.csr_array, middle: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    """With sorted columns, and with no product of two of them in memory."""
    call, rows = build.load("sparse_rows.c").call, left.shape[0]
    factors = [
        array
        for matrix in (left, middle, right)
        for array in (narrow(matrix.indptr), narrow(matrix.indices), matrix.data)
    ]
    width = middle.shape[1] + right.shape[1] + 1
    scratch = np.full(width, -1, np.int32), np.empty(width, np.int32), np.empty(width)
    room, row = 2 * middle.nnz + width, 0
    ends, columns, values = np.zeros(rows + 1, np.int32), np.empty(room, np.int32), np.empty(room)
    while (
        row := call("triple_product", row, rows, *factors, *scratch, room, ends, columns, values)
    ) < rows:
        room *= 2
        for array in columns, values:
            array.resize(room, refcheck=False)
    for array in columns, values:
        array.resize(ends[-1], refcheck=False)
    product = sp.csr_array((values, columns, ends), (rows, right.shape[1]))
    product.has_canonical_format = True
    return product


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
    others = (others[0], others[1].astype(rows.indices.dtype), others[2])
    return sp.csr_array(block[::-1], (count, last - first)), sp.csr_array(others[::-1], rows.shape)
