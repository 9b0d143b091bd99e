"""The levels of algebraic multigrid. Each rank coarsens its own rows, until few ranks take over."""

import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.kernels.sparse_rows import triple_product
from basix_qtilde.parallel.collective import anywhere
from basix_qtilde.parallel.split_matrix import SplitMatrix, local_rows
from basix_qtilde.solvers.preconditioners import coarsening
from basix_qtilde.solvers.preconditioners.coarsening import Coarsening

COARSEST = 400  # rows for each rank

_SMALLEST_WEIGHT = 0.3  # in a guided interpolation, of the largest in its row
_SLOW, _STALLED = 0.7, 0.85  # shares of the rows that a level keeps

Coarser = tuple[SplitMatrix, PETSc.Mat]  # the next level, and the interpolation from it
Step = Callable[[SplitMatrix], Coarser | None]


def levels(
    matrix: SplitMatrix, first: Iterable[Step], method: Coarsening | None
) -> Iterator[tuple[SplitMatrix, PETSc.Mat | None]]:
    """Each matrix with the interpolation into it, by these ``first`` steps and then the method.

    They come one at a time, so that a caller need not hold them all.
    """
    for step in first:
        if coarser := step(matrix):
            yield matrix, coarser[1]
            matrix = coarser[0]
    while method and (coarser := coarsened(matrix, method)):
        yield matrix, coarser[1]
        matrix = coarser[0]
    yield matrix, None


def coarsened(matrix: SplitMatrix, method: Coarsening) -> Coarser | None:
    """None if the matrix is small enough, or coarsening has stalled."""
    if matrix.width <= COARSEST * matrix.comm.size:
        return None
    interpolation = SplitMatrix.of_block(method(matrix.block, matrix.outside), matrix.comm)
    if interpolation.width > _SLOW * matrix.width and (merging := _merging(matrix)):
        merged, identity = _galerkin(matrix, merging)
        coarser = coarsened(merged, method)
        return coarser and (coarser[0], identity.matMult(coarser[1]))
    if not 0 < interpolation.width < _STALLED * matrix.width:
        return None
    return _galerkin(matrix, interpolation)


def _merging(matrix: SplitMatrix) -> SplitMatrix | None:
    """The identity, with its columns on a quarter of the ranks that have rows, if several do.

    Rows along the ranks' borders cannot be coarsened, and on the coarser levels most lie there.
    """
    comm, owned = matrix.comm, matrix.block.shape[0]
    ends = np.cumsum([0, *comm.allgather(owned)])
    if len(active := np.flatnonzero(np.diff(ends))) < 2:
        return None
    counts = np.zeros(comm.size, int)
    counts[active[::4]] = np.diff(ends[active[::4]], append=ends[-1])
    rows = sp.eye_array(owned, ends[-1], k=ends[comm.rank], format="csr")
    return SplitMatrix.of_rows(rows, counts[comm.rank], comm)


def _galerkin(matrix: SplitMatrix, interpolation: SplitMatrix) -> Coarser:
    """PETSc's product is far slower than ours, so it takes only the couplings between ranks."""
    comm, local, P = matrix.comm, interpolation.block, interpolation.petsc
    if anywhere(comm, interpolation.outside.nnz > 0):
        return SplitMatrix.of(matrix.petsc.ptap(P)), P
    coarse = SplitMatrix.of_block(triple_product(local.T.tocsr(), matrix.block, local), comm)
    if comm.size > 1:
        leaving = SplitMatrix(sp.csr_array(matrix.block.shape), matrix.outside, comm).petsc
        across = leaving.ptap(P)
        coarse = SplitMatrix(coarse.block, SplitMatrix.of(across).outside, comm)
        across.destroy()
        leaving.destroy()
    return coarse, P


def paired(twice: bool) -> list[Step]:
    """The level of `coarsening.paired`, below a graph Laplacian.

    Ruge and Stüben's levels together hold four times their first, so it pays to start them lower.
    """
    return [functools.partial(coarsened, method=functools.partial(coarsening.paired, twice=twice))]


def guided(guide: SplitMatrix) -> list[Step]:
    """Galerkin levels of a wide matrix, with the interpolations of a graph Laplacian like it.

    Two steps of coarsening make one level, since the products fill in.
    """
    steps = [step for _, step in levels(guide, (), coarsening.classical) if step]
    products = (
        functools.reduce(PETSc.Mat.matMult, steps[first : first + 2])
        for first in range(0, len(steps), 2)
    )
    return [functools.partial(_galerkin, interpolation=_truncated(each)) for each in products]


def _truncated(interpolation: PETSc.Mat) -> SplitMatrix:
    """Without each row's small weights, whose sum goes to the others."""
    rows = local_rows(interpolation)
    lengths, sums = np.diff(rows.indptr), rows.sum(axis=1)
    if rows.nnz:
        rows.data[
            rows.data < _SMALLEST_WEIGHT * np.repeat(rows.max(axis=1).toarray().ravel(), lengths)
        ] = 0
    kept = rows.sum(axis=1)
    rows.data *= np.repeat(sums / np.where(kept > 0, kept, 1), lengths)
    rows.eliminate_zeros()
    return SplitMatrix.of_rows(rows, interpolation.local_size[1], interpolation.comm.tompi4py())
