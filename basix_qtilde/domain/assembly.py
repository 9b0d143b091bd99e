"""Sparse matrices from matrices on the cells."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.domain.layout import Layout, signs
from basix_qtilde.parallel.sparse import from_triplets, to_petsc


def cell_triplets(
    rows: np.ndarray, columns: np.ndarray, matrices: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The non-zeros of matrices (cells, i, j) at the signed codes (cells, i) and (cells, j)."""
    cell, i, j = np.nonzero(matrices)
    rows, columns = rows[cell, i], columns[cell, j]
    return matrices[cell, i, j] * signs(rows ^ columns), rows >> 1, columns >> 1


def pruned(matrix: np.ndarray) -> sp.csr_array:
    """A reference matrix without the entries that are zero up to rounding."""
    return sp.csr_array(np.where(np.abs(matrix) > 1e-13 * np.abs(matrix).max(), matrix, 0))


def conforming(rows: Layout, columns: Layout, matrix: sp.csr_array) -> PETSc.Mat:
    """The operator that is ``matrix`` on every cell, where cells agree on the rows they share."""
    holder = np.full(rows.halo.size, -1)
    holder[rows.codes.ravel() >> 1] = np.arange(rows.codes.size)
    held = np.flatnonzero(holder >= 0)
    cells, dofs = np.divmod(holder[held], rows.codes.shape[1])
    part = sp.csr_array(matrix[dofs] if len(dofs) else (0, matrix.shape[1]))
    lengths = np.diff(part.indptr)
    codes = columns.codes[np.repeat(cells, lengths), part.indices]
    weights = np.repeat(signs(rows.codes[cells, dofs]) * rows.share[held], lengths)
    triplet = (part.data * weights * signs(codes), np.repeat(held, lengths), codes >> 1)
    shape = (rows.halo.size, columns.halo.size)
    return to_petsc(from_triplets([triplet], shape), rows.halo, columns.halo)
