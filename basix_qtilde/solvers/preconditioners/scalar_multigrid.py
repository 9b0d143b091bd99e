"""Algebraic multigrid for a matrix like a graph Laplacian, however rough its weights.

PyAMG coarsens each rank's own rows, and PETSc runs the cycle. Smoothed aggregation is the fastest
on even weights, and fields like SPE10 need Ruge and Stüben's method. The coarser levels move to
fewer ranks. Should the coarsening still stall, what is left goes to GAMG.
"""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.kernels.sparse_rows import split_columns, triple_product
from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import anywhere, geometric_mean
from basix_qtilde.solvers import direct
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners import coarsening
from basix_qtilde.solvers.preconditioners.coarsening import Coarsening

_OVERRELAXATION = 1.2
_SMALLEST_WEIGHT = 0.3  # in a guided interpolation, of the largest in its row
_SLOW, _STALLED = 0.7, 0.85  # shares of the rows that a level keeps
_COARSEST = 400  # rows for each rank
_LARGEST_FACTORED = 20_000
_SOR = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}


def _merging(matrix: PETSc.Mat) -> PETSc.Mat | None:
    """The identity, with its columns on a quarter of the ranks that have rows, if several do.

    Rows along the ranks' borders cannot be coarsened, and on the coarser levels most lie there.
    """
    comm, ends = matrix.comm.tompi4py(), matrix.getOwnershipRanges()
    if len(active := np.flatnonzero(np.diff(ends))) < 2:
        return None
    counts = np.zeros(comm.size, int)
    counts[active[::4]] = np.diff(ends[active[::4]], append=ends[-1])
    rows = sp.eye_array(matrix.local_size[0], ends[-1], k=ends[comm.rank], format="csr")
    return sparse.owned_rows(rows, counts[comm.rank], comm)


def _coarsen(
    matrix: PETSc.Mat, method: Coarsening = coarsening.classical
) -> tuple[PETSc.Mat, PETSc.Mat] | None:
    """The next level and the interpolation from it, or None if coarsening has stalled."""
    comm, (first, last) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
    block, outside = sparse.local_rows(matrix), sp.csr_array((last - first, matrix.size[1]))
    if comm.size > 1:
        block, outside = split_columns(block, first, last)
    local = method(block, outside)
    start, count = comm.exscan(local.shape[1]) or 0, comm.allreduce(local.shape[1])
    if count > _SLOW * matrix.size[0] and (merging := _merging(matrix)):
        level = _coarsen(matrix.ptap(merging), method)
        return level and (level[0], merging.matMult(level[1]))
    if not 0 < count < _STALLED * matrix.size[0]:
        return None

    def numbered(part: sp.csr_array) -> sp.csr_array:
        return sp.csr_array((part.data, part.indices + start, part.indptr), (part.shape[0], count))

    # PETSc's product is far slower, so it takes only the couplings between ranks.
    coarse = numbered(triple_product(local.T.tocsr(), block, local))
    del block
    interpolation = sparse.owned_rows(numbered(local), local.shape[1], comm)
    if comm.size > 1:
        leaving = sparse.owned_rows(outside, last - first, comm)
        across = leaving.ptap(interpolation)
        coarse.sum_duplicates()
        coarse = coarse + sparse.local_rows(across)
        across.destroy()
        leaving.destroy()
    return sparse.owned_rows(coarse, local.shape[1], comm), interpolation


def _truncated(interpolation: PETSc.Mat) -> PETSc.Mat:
    """Without each row's small weights, whose sum goes to the others."""
    rows = sparse.local_rows(interpolation)
    lengths, sums = np.diff(rows.indptr), rows.sum(axis=1)
    if rows.nnz:
        rows.data[
            rows.data < _SMALLEST_WEIGHT * np.repeat(rows.max(axis=1).toarray().ravel(), lengths)
        ] = 0
    kept = rows.sum(axis=1)
    rows.data *= np.repeat(sums / np.where(kept > 0, kept, 1), lengths)
    rows.eliminate_zeros()
    return sparse.owned_rows(rows, interpolation.local_size[1], interpolation.comm.tompi4py())


def guided_levels(matrix: PETSc.Mat, guide: PETSc.Mat) -> tuple[list[PETSc.Mat], list[PETSc.Mat]]:
    """Galerkin levels of a wide matrix, with the interpolations of a graph Laplacian like it.

    Two steps of coarsening make one level, since the products fill in.
    """
    steps = []
    while guide.size[0] > _COARSEST * guide.comm.size and (level := _coarsen(guide)):
        guide, step = level
        steps.append(step)
    matrices, interpolations = [matrix], []
    for first in range(0, len(steps), 2):
        interpolations.append(
            _truncated(functools.reduce(PETSc.Mat.matMult, steps[first : first + 2]))
        )
        matrices.append(matrices[-1].ptap(interpolations[-1]))
    return matrices, interpolations


def paired_levels(matrix: PETSc.Mat, twice: bool) -> tuple[list[PETSc.Mat], list[PETSc.Mat]]:
    """A graph Laplacian, and below it the level of `coarsening.paired` if it needs one.

    Ruge and Stüben's levels together hold four times their first, so it pays to start them lower.
    """
    method = functools.partial(coarsening.paired, twice=twice)
    if matrix.size[0] > _COARSEST * matrix.comm.size and (level := _coarsen(matrix, method)):
        return [matrix, level[0]], [level[1]]
    return [matrix], []


def set_levels(
    pc: PETSc.PC, matrices: Sequence[PETSc.Mat], interpolations: Sequence[PETSc.Mat]
) -> None:
    """Make ``pc`` a V-cycle on these levels, given from fine to coarse."""
    pc.setType("mg")
    pc.setMGLevels(len(matrices))
    for level, matrix in enumerate(reversed(matrices)):
        pc.getMGSmoother(level).setOperators(matrix)
        if level:
            pc.setMGInterpolation(level, interpolations[-level])


def _default_smoothers(options: Options, prefix: str, counts: dict[int, int], rough: bool) -> None:
    """So many sweeps on each level: forwards before the coarse correction, and backwards after it.

    A user's option would reach only the first half, and CG needs both alike. So given one that
    does not name the second half, a single symmetric smoother serves both.
    """
    stem, halves = f"{prefix}mg_levels_", {"": "forward", "up_": "backward"}
    upward = (f"{stem}{level}up_" for level in ["", *(f"{n}_" for n in range(1, max(counts) + 1))])
    if options.chosen(stem) and not options.chosen(*upward):
        halves = {"": "symmetric"}
    else:
        options.default(prefix, pc_mg_distinct_smoothup=True)
    for half, direction in halves.items():
        if options.get(f"{stem}{half}ksp_max_it") is None:
            for number, count in counts.items():
                options.default(f"{stem}{number}_{half}", ksp_max_it=count)
        options.default(stem + half, **_SOR, **{f"pc_sor_local_{direction}": True})
        if not rough:
            options.default(stem + half, pc_sor_omega=_OVERRELAXATION)


def _guard_smoothers(pc: PETSc.PC, options: Options, prefix: str) -> None:
    """Raise the smoothers' diagonal in the rows where couplings to other ranks outweigh it.

    Those couplings lag by a sweep, which could then diverge. A graph Laplacian has no such row.
    """
    for level in range(1, pc.getMGLevels()):
        smoother = pc.getMGSmoother(level)
        matrix = smoother.getOperators()[0]
        outside = split_columns(sparse.local_rows(matrix), *matrix.getOwnershipRange())[1]
        lagging, diagonal = abs(outside).sum(axis=1), matrix.getDiagonal()
        if anywhere(options.comm, lagging > 1.01 * diagonal.array):
            diagonal.array += np.maximum(1.2 * lagging - diagonal.array, 0) / 2
            raised = matrix.copy()
            raised.setDiagonal(diagonal)
            smoother.setOperators(matrix, raised)
            # At a scale of one, PETSc takes a short cut that has the raised matrix in the residual.
            for half in "", "up_":
                options.default(f"{prefix}mg_levels_{level}_{half}", ksp_richardson_scale=1 - 1e-9)


def configure(
    pc: PETSc.PC,
    options: Options,
    matrices: list[PETSc.Mat],
    interpolations: list[PETSc.Mat],
    rough: bool,
    sweeps: tuple[int, int] = (1, 1),
    symmetric: bool = True,
    prefix: str = "",
    signed: bool = False,
) -> None:
    """Continue these first levels down to a direct solve.

    Args:
        rough: Whether the weights jump, or differ much between directions.
        sweeps: The least of Gauss–Seidel before and after the coarse correction: on the finest
            level, and on the others.
        prefix: That of the PC, after the options' own.
        signed: Whether couplings may have either sign, as they do not in a graph Laplacian.
    """
    comm = matrices[0].comm
    given = len(interpolations)
    by_gamg = not rough and options.chosen(f"{prefix}pc_gamg_", f"{prefix}mg_coarse_")
    method = coarsening.classical if rough else coarsening.aggregated
    while not by_gamg and matrices[-1].size[0] > _COARSEST * comm.size:
        if (level := _coarsen(matrices[-1], method)) is None:
            break
        matrices, interpolations = [*matrices, level[0]], [*interpolations, level[1]]
    options.default(prefix, pc_use_amat=False)
    if top := len(interpolations):
        set_levels(pc, matrices, interpolations)
        # Aggregates coarsen fast, so their levels need two sweeps.
        counts = {
            level: max(sweeps[level < top], 1 if rough or level > top - given else 2)
            for level in range(1, top + 1)
        }
        _default_smoothers(options, prefix, counts, rough)
        if signed and comm.size > 1:
            _guard_smoothers(pc, options, prefix)
        prefix += "mg_coarse_"
    if matrices[-1].size[0] <= (_COARSEST if by_gamg else _LARGEST_FACTORED):
        direct.factor_on_each_rank(options, prefix, matrices[-1].size[0], symmetric)
    else:
        matrices[-1].setOption(PETSc.Mat.Option.SPD, symmetric)
        options.default(prefix, pc_type="gamg")
        if not signed:  # else its own polynomial smoother is the safe one
            options.default(f"{prefix}mg_levels_", **_SOR)


class Cycle:
    """One V-cycle on a matrix, as a function of a vector's owned entries.

    Args:
        matrix: It is scaled in place, since PETSc's factorisations have absolute thresholds.
        guide: For `guided_levels`.
        rough, sweeps, signed: As in `configure`.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        options: Options,
        prefix: str,
        guide: PETSc.Mat | None = None,
        rough: bool = True,
        sweeps: tuple[int, int] = (1, 1),
        signed: bool = False,
    ) -> None:
        self._vectors, diagonal = matrix.createVecs(), matrix.getDiagonal().array
        self._scale = 1 / geometric_mean(options.comm, diagonal[diagonal > 0])
        matrix.scale(self._scale)
        self._pc = PETSc.PC().create(options.comm)
        self._pc.setOptionsPrefix(options.prefix + prefix)
        self._pc.setOperators(matrix)
        levels = guided_levels(matrix, guide) if guide else ([matrix], [])
        configure(self._pc, options, *levels, rough, sweeps, prefix=prefix, signed=signed)
        self._pc.setFromOptions()
        self._pc.setUp()

    def __call__(self, load: np.ndarray) -> np.ndarray:
        x, y = self._vectors
        x.array_w[:] = load
        self._pc.apply(x, y)
        return self._scale * y.array_r
