"""A distributed sparse matrix in SciPy's arrays, which PETSc can share without a copy."""

import functools
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.kernels.indices import narrow
from basix_qtilde.kernels.sparse_rows import split_columns


@dataclass(frozen=True)
class SplitMatrix:
    """This rank's rows, in PETSc's two parts.

    Attributes:
        block: The columns that this rank owns, counted from the first of them, in 32 bits.
        outside: The others, by their global numbers.
    """

    block: sp.csr_array
    outside: sp.csr_array
    comm: MPI.Comm

    @classmethod
    def of_rows(cls, rows: sp.csr_array, owned_columns: int, comm: MPI.Comm) -> "SplitMatrix":
        """From rows with global column indices. Collective."""
        if comm.size == 1:
            return cls.of_block(rows, comm)
        rows.sum_duplicates()
        start = comm.exscan(owned_columns) or 0
        return cls(*split_columns(rows, start, start + owned_columns), comm)

    @classmethod
    def of_block(cls, block: sp.csr_array, comm: MPI.Comm) -> "SplitMatrix":
        """With no couplings between ranks. Collective."""
        block.sum_duplicates()
        block.indices, block.indptr = narrow(block.indices), narrow(block.indptr)
        return cls(block, sp.csr_array((block.shape[0], comm.allreduce(block.shape[1]))), comm)

    @classmethod
    def of(cls, matrix: PETSc.Mat) -> "SplitMatrix":
        """A copy. Collective."""
        return cls.of_rows(local_rows(matrix), matrix.local_size[1], matrix.comm.tompi4py())

    @property
    def width(self) -> int:
        """The number of columns on all ranks."""
        return self.outside.shape[1]

    def add_to_diagonal(self, owned: np.ndarray) -> None:
        self.block.setdiag(self.block.diagonal() + owned)

    @functools.cached_property
    def petsc(self) -> PETSc.Mat:
        """On the block's own arrays. Collective."""
        csr: tuple = _arrays(self.block)
        if self.comm.size > 1:  # PETSc renumbers the outer columns in place
            csr = csr, _arrays(self.outside.copy())
        sizes = [(size, None) for size in self.block.shape]
        return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=self.comm)


def _arrays(rows: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return (
        np.asarray(rows.indptr, PETSc.IntType),
        np.asarray(rows.indices, PETSc.IntType),
        rows.data,
    )


def local_rows(matrix: PETSc.Mat) -> sp.csr_array:
    """A copy of this rank's rows, with global column indices."""
    starts, columns, values = matrix.getValuesCSR()
    indices = (array.astype(np.int32, copy=False) for array in (columns, starts))
    return sp.csr_array((values, *indices), (matrix.local_size[0], matrix.size[1]))
