"""PETSc matrices and vectors from each rank's rows."""

from collections.abc import Callable, Iterable, Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.parallel.delivery import Delivery
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.parallel.split_matrix import local_rows, owned_rows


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
    return owned_rows(summed_rows(local, rows, columns), columns.owned, rows.comm)


def summed_rows(local: sp.sparray, rows: Halo, columns: Halo) -> sp.csr_array:
    """The owned rows of the sum of matrices on local indices, with global column indices."""
    local, comm = sp.csr_array(local), rows.comm
    if comm.size > 1:
        indices = columns.global_indices()[local.indices]
        shape = (rows.owned, columns.index_map.size_global)
        split = local.indptr[rows.owned]
        ghosts = rows.owned + np.repeat(
            np.arange(local.shape[0] - rows.owned), np.diff(local.indptr[rows.owned :])
        )
        delivery = Delivery(comm, rows.owners(ghosts))
        targets = delivery.send(rows.index_map.ghosts[ghosts - rows.owned]) - rows.start
        # Not SciPy's sum, which drops zeros: PETSc's orderings hang on an unsymmetric pattern.
        order = np.argsort(targets, kind="stable")
        values, indices = (
            np.insert(
                part[:split], local.indptr[targets[order]], delivery.send(part[split:])[order]
            )
            for part in (local.data, indices)
        )
        added = np.cumsum(np.bincount(targets + 1, minlength=rows.owned + 1))
        local = sp.csr_array((values, indices, local.indptr[: rows.owned + 1] + added), shape)
    return local


def from_petsc(matrix: PETSc.Mat, comm: MPI.Comm) -> tuple[sp.csr_array, Halo]:
    """A matrix's owned rows on local column indices, and the halo of those columns."""
    return localised(local_rows(matrix), matrix.getOwnershipRangesColumn(), comm)


def localised(rows: sp.csr_array, ranges: np.ndarray, comm: MPI.Comm) -> tuple[sp.csr_array, Halo]:
    """Rows on local column indices, and their halo, from global ones in these ownership ranges."""
    start, end = ranges[comm.rank : comm.rank + 2].tolist()
    if comm.size == 1:
        return rows, Halo.create(comm, end, *np.empty((2, 0), int))
    is_far = (rows.indices < start) | (rows.indices >= end)
    ghosts, places = np.unique(rows.indices[is_far], return_inverse=True)
    owners = np.searchsorted(ranges, ghosts, side="right") - 1
    columns = rows.indices - start
    columns[is_far] = end - start + places
    halo = Halo.create(comm, end - start, ghosts, owners)
    return sp.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], halo.size)), halo


def placed(matrix: sp.csr_array, rows: np.ndarray, count: int) -> sp.csr_array:
    """A matrix of ``count`` rows, with these at the ascending indices ``rows``."""
    ends = np.zeros(count + 1, matrix.indptr.dtype)
    ends[rows + 1] = np.diff(matrix.indptr)
    return sp.csr_array((matrix.data, matrix.indices, np.cumsum(ends)), (count, matrix.shape[1]))


def selection(columns: np.ndarray, owned_columns: int, comm: MPI.Comm) -> PETSc.Mat:
    """The matrix that picks these global entries of a vector. A negative one gives a zero row."""
    picks, shape = columns >= 0, (len(columns), comm.allreduce(owned_columns))
    rows = (np.ones(picks.sum()), columns[picks], np.append(0, np.cumsum(picks)))
    return owned_rows(sp.csr_array(rows, shape), owned_columns, comm)


def joined(blocks: Sequence[Sequence[PETSc.Mat | None]], comm: MPI.Comm) -> PETSc.Mat:
    """One matrix from its blocks. A rank's rows are its rows of each block in turn."""
    if len(blocks) == 1 and blocks[0][0]:
        return blocks[0][0]
    return PETSc.Mat().createNest(blocks, comm=comm).convert("aij", PETSc.Mat())


def diagonal_matrix(owned: np.ndarray, comm: MPI.Comm) -> PETSc.Mat:
    """A diagonal matrix that stores its zeros."""
    size, rows = len(owned), np.arange(len(owned) + 1)
    parts = owned.copy(), (comm.exscan(size) or 0) + rows[:-1], rows
    return owned_rows(sp.csr_array(parts, (size, comm.allreduce(size))), size, comm)


def add_to_diagonal(matrix: PETSc.Mat, owned: np.ndarray, halo: Halo) -> None:
    matrix.setDiagonal(wrap(owned, halo), PETSc.InsertMode.ADD_VALUES)


def wrap(owned: np.ndarray, halo: Halo) -> PETSc.Vec:
    """A PETSc vector that shares this memory."""
    vector = PETSc.Vec().createWithArray(owned, (halo.owned, None), comm=halo.comm)
    vector.stateIncrease()  # else, once one norm is taken, PETSc 3.25 takes the others for zero
    return vector


def on_arrays(
    apply: Callable[[PETSc.Vec, PETSc.Vec], None], source: PETSc.Vec, target: PETSc.Vec
) -> Callable[[np.ndarray], np.ndarray]:
    """A map between such vectors, as a function of owned entries that copies none of them."""

    def function(x: np.ndarray) -> np.ndarray:
        y = np.empty(target.local_size, PETSc.ScalarType)
        source.placeArray(np.require(x, PETSc.ScalarType, ["C", "W"]))
        target.placeArray(y)
        try:
            apply(source, target)
        finally:
            source.resetArray(force=True)
            target.resetArray(force=True)
        return y

    return function


class ArrayMatrix:
    """A PETSc matrix that acts on the owned entries of vectors, as NumPy arrays."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        right, left = matrix.createVecs()
        self.times = on_arrays(matrix.mult, right, left)
        self.transposed_times = on_arrays(matrix.multTranspose, left, right)
