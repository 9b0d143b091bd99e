"""Between a rank's rows in SciPy and PETSc's matrix, which splits them by the columns' owners."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.kernels.sparse_rows import split_columns


def owned_rows(rows: sp.csr_array, owned_columns: int, comm: MPI.Comm) -> PETSc.Mat:
    """A PETSc matrix from this rank's rows, with global column indices. Collective.

    It may share their memory. PETSc's own constructor would insert them row by row.
    """
    rows.sum_duplicates()
    csr: tuple = _arrays(rows)
    sizes = (rows.shape[0], None), (owned_columns, None)
    if PETSc.ScalarType != np.float64:  # which the kernel that splits them needs
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
    if comm.size > 1:
        start = comm.exscan(owned_columns) or 0
        csr = tuple(map(_arrays, split_columns(rows, start, start + owned_columns)))
    return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm)


def _arrays(rows: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if rows.shape[1] > np.iinfo(PETSc.IntType).max:
        raise OverflowError(
            f"A matrix has {rows.shape[1]} columns, which is beyond the 32-bit indices of this "
            "PETSc. Use one that was configured with --with-64-bit-indices."
        )
    return (
        np.asarray(rows.indptr, PETSc.IntType),
        np.asarray(rows.indices, PETSc.IntType),
        np.asarray(rows.data, PETSc.ScalarType),
    )


def local_rows(matrix: PETSc.Mat) -> sp.csr_array:
    """A copy of this rank's rows, with global column indices."""
    return sp.csr_array(matrix.getValuesCSR()[::-1], (matrix.local_size[0], matrix.size[1]))
