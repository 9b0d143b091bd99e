"""PETSc matrices and vectors from each rank's rows."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.parallel.delivery import Delivery
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.parallel.split_matrix import owned_rows


def from_triplets(
    parts: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]], shape: tuple[int, int]
) -> sp.csr_array:
    """The sum of several (values, rows, columns)."""
    empty = (np.empty(0), np.empty(0, np.int32), np.empty(0, np.int32))
    values, rows, columns = (
        np.concatenate(part, axis=None) for part in zip(empty, *parts, strict=True)
    )
    return sp.csr_array((values, (rows, columns)), shape=shape)


def to_petsc(local: sp.sparray, rows: Halo, columns: Halo) -> PETSc.Mat:
    """The sum over the ranks of matrices on local indices."""
    local, comm = sp.csr_array(local), rows.comm
    if comm.size > 1:
        indices = columns.global_indices()[local.indices]
        shape = (rows.owned, columns.index_map.size_global)
        split = local.indptr[rows.owned]
        ghosts = rows.owned + np.repeat(
            np.arange(local.shape[0] - rows.owned), np.diff(local.indptr[rows.owned :])
        )
        delivery = Delivery(comm, rows.owners(ghosts))
        received = (
            delivery.send(local.data[split:]),
            delivery.send(rows.index_map.ghosts[ghosts - rows.owned]) - rows.start,
            delivery.send(indices[split:]),
        )
        own = (local.data[:split].copy(), indices[:split], local.indptr[: rows.owned + 1])
        local = sp.csr_array(own, shape=shape)
        local.sum_duplicates()
        local = local + from_triplets([received], shape)
    return owned_rows(local, columns.owned, comm)


def placed(matrix: sp.csr_array, rows: np.ndarray, count: int) -> sp.csr_array:
    """A matrix of ``count`` rows, with these at the ascending indices ``rows``."""
    ends = np.zeros(count + 1, matrix.indptr.dtype)
    ends[rows + 1] = np.diff(matrix.indptr)
    return sp.csr_array((matrix.data, matrix.indices, np.cumsum(ends)), (count, matrix.shape[1]))


def diagonal_matrix(owned: np.ndarray, halo: Halo) -> PETSc.Mat:
    rows = np.arange(halo.owned + 1)
    shape = (halo.owned, halo.index_map.size_global)
    matrix = sp.csr_array((owned, halo.start + rows[:-1], rows), shape=shape)
    return owned_rows(matrix, halo.owned, halo.comm)


def add_to_diagonal(matrix: PETSc.Mat, owned: np.ndarray, halo: Halo) -> None:
    matrix.setDiagonal(wrap(owned, halo), PETSc.InsertMode.ADD_VALUES)


def wrap(owned: np.ndarray, halo: Halo) -> PETSc.Vec:
    """A PETSc vector that shares this memory."""
    vector = PETSc.Vec().createWithArray(owned, (halo.owned, None), comm=halo.comm)
    vector.stateIncrease()  # else, once one norm is taken, PETSc 3.25 takes the others for zero
    return vector


class ArrayMatrix:
    """A PETSc matrix that acts on the owned entries of vectors, as NumPy arrays."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix, (self._right, self._left) = matrix, matrix.createVecs()

    def times(self, x: np.ndarray) -> np.ndarray:
        self._right.array_w[:] = x
        self._matrix.mult(self._right, self._left)
        return self._left.array_r.copy()

    def transposed_times(self, x: np.ndarray) -> np.ndarray:
        self._left.array_w[:] = x
        self._matrix.multTranspose(self._left, self._right)
        return self._right.array_r.copy()
