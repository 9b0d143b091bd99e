"""Sparse matrices from matrices on the cells."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.domain.layout import Layout
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.kernels.sparse_rows import copy_cell_rows, sum_cells
from basix_qtilde.parallel.sparse import to_petsc


def cell_triplets(
    rows: SignedIndices, columns: SignedIndices, matrices: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The non-zeros of matrices (cells, i, j) in the rows (cells, i) and columns (cells, j)."""
    cell, i, j = np.nonzero(matrices)
    rows, columns = rows[cell, i], columns[cell, j]
    return matrices[cell, i, j] * rows.signs * columns.signs, rows.indices, columns.indices


def summed(rows: Layout, columns: Layout, matrices: np.ndarray) -> PETSc.Mat:
    """The sum of each cell's matrix; shape (cells, i, j). An entry that cancels keeps its place."""
    local = sum_cells(rows.dofs, columns.dofs, matrices, (rows.halo.size, columns.halo.size))
    return to_petsc(local, rows.halo, columns.halo)


def symmetric_part(matrices: np.ndarray) -> np.ndarray:
    """Symmetrise matrices that are symmetric up to rounding, and zero their tiny entries."""
    matrices = (matrices + matrices.swapaxes(1, 2)) / 2
    scale = 1e-7 * np.sqrt(np.abs(np.einsum("cii->ci", matrices)))
    matrices *= np.abs(matrices) > scale[:, :, None] * scale[:, None, :]
    return matrices


def without_rounding(matrix: np.ndarray) -> sp.csr_array:
    """A reference matrix without the entries that are zero up to rounding."""
    return sp.csr_array(np.where(np.abs(matrix) > 1e-13 * np.abs(matrix).max(), matrix, 0))


def conforming(rows: Layout, columns: Layout, matrix: sp.csr_array) -> PETSc.Mat:
    """The operator that is ``matrix`` on every cell, where cells agree on the rows they share."""
    local = copy_cell_rows(
        rows.dofs, columns.dofs, sp.csr_array(matrix), weights=rows.share, width=columns.halo.size
    )
    return to_petsc(local, rows.halo, columns.halo)
