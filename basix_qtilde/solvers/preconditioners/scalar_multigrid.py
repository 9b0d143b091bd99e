"""Algebraic multigrid for a matrix like a graph Laplacian, however rough its weights.

Smoothed aggregation is the fastest on even weights, and fields like SPE10 need Ruge and Stüben's
method. Should the coarsening stall, what is left goes to GAMG. The cycle is a `VCycle`, or PETSc's
if options tune it or the matrix is not symmetric.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from basix_qtilde.parallel.collective import geometric_mean
from basix_qtilde.parallel.split_matrix import SplitMatrix
from basix_qtilde.solvers import direct
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners import coarsening, hierarchy, petsc_cycle
from basix_qtilde.solvers.preconditioners.hierarchy import Step
from basix_qtilde.solvers.preconditioners.v_cycle import Level, Smoothing, VCycle
from basix_qtilde.solvers.shell import shell_matrix

_OVERRELAXATION = 1.2
_LARGEST_FACTORED = 20_000


def configure(
    pc: PETSc.PC,
    options: Options,
    matrix: SplitMatrix,
    first: Sequence[Step] = (),
    rough: bool = True,
    sweeps: tuple[int, int] = (1, 1),
    symmetric: bool = True,
    prefix: str = "",
    signed: bool = False,
) -> None:
    """Take the ``first`` steps, and coarsen on down to a direct solve. The PC has its operator.

    Args:
        rough: Whether the weights jump, or differ much between directions.
        sweeps: The least of Gauss–Seidel before and after the coarse correction: on the finest
            level, and on the others.
        prefix: That of the PC, after the options' own.
        signed: As in `Smoothing`.
    """

    def smoothing(depth: int) -> Smoothing:
        least = 1 if rough or depth < len(first) else 2  # since aggregates coarsen fast
        return Smoothing(max(sweeps[depth > 0], least), 1 if rough else _OVERRELAXATION, signed)

    by_gamg = not rough and options.chosen(f"{prefix}pc_gamg_", f"{prefix}mg_coarse_")
    method = coarsening.classical if rough else None if by_gamg else coarsening.aggregated
    levels, coarse = hierarchy.levels(matrix, first, method), f"{prefix}mg_coarse_"
    if not symmetric or options.chosen(f"{prefix}mg_", f"{prefix}pc_"):
        matrices, interpolations = zip(*levels, strict=True)
        pc.setOperators(pc.getOperators()[0], matrix.petsc)
        options.default(prefix, pc_use_amat=False)
        if top := len(matrices) - 1:
            petsc_cycle.set_levels(pc, [each.petsc for each in matrices], interpolations[:-1])
            petsc_cycle.smooth(pc, options, prefix, matrices, [*map(smoothing, range(top))])
        largest = hierarchy.COARSEST if by_gamg else _LARGEST_FACTORED
        _solve_coarsest(
            options, coarse if top else prefix, matrices[-1], largest, symmetric, signed
        )
        return
    finer: list[Level] = []
    for matrix, interpolation in levels:  # which frees each matrix in turn
        if interpolation:
            finer.append(Level(matrix, interpolation, smoothing(len(finer))))
    _solve_coarsest(options, coarse, matrix, _LARGEST_FACTORED, symmetric, signed)
    coarsest = _new_pc(options, coarse, matrix.petsc)
    coarsest.setFromOptions()
    coarsest.setUp()
    pc.setType("python")
    pc.setPythonContext(VCycle(finer, coarsest))


def _solve_coarsest(
    options: Options, prefix: str, matrix: SplitMatrix, largest: int, symmetric: bool, signed: bool
) -> None:
    """The defaults for that: a factorisation up to the ``largest`` size, and else GAMG."""
    if matrix.width <= largest:
        direct.factor_on_each_rank(options, prefix, matrix.width, symmetric)
        return
    matrix.petsc.setOption(PETSc.Mat.Option.SPD, symmetric)
    options.default(prefix, pc_type="gamg")
    if not signed:  # else its own polynomial smoother is the safe one
        options.default(f"{prefix}mg_levels_", **petsc_cycle.SOR)


def _new_pc(options: Options, prefix: str, operator: PETSc.Mat) -> PETSc.PC:
    pc = PETSc.PC().create(options.comm)
    pc.setOptionsPrefix(options.prefix + prefix)
    pc.setOperators(operator)
    return pc


class Cycle:
    """One V-cycle on a matrix, as a function of a vector's owned entries.

    Args:
        matrix: It is scaled in place, since PETSc's factorisations have absolute thresholds.
        first, rough, sweeps, signed: As in `configure`.
    """

    def __init__(
        self,
        matrix: SplitMatrix,
        options: Options,
        prefix: str,
        first: Sequence[Step] = (),
        rough: bool = True,
        sweeps: tuple[int, int] = (1, 1),
        signed: bool = False,
    ) -> None:
        diagonal = matrix.block.diagonal()
        self._scale = 1 / geometric_mean(options.comm, diagonal[diagonal > 0])
        for part in matrix.block, matrix.outside:
            part.data *= self._scale
        # A PC must have an operator. This one has only a shape, so the matrix can be freed.
        shape = shell_matrix(object(), len(diagonal), options.comm)
        self._vectors, self._pc = shape.createVecs(), _new_pc(options, prefix, shape)
        configure(self._pc, options, matrix, first, rough, sweeps, prefix=prefix, signed=signed)
        self._pc.setFromOptions()
        self._pc.setUp()

    def __call__(self, load: np.ndarray) -> np.ndarray:
        x, y = self._vectors
        x.array_w[:] = load
        self._pc.apply(x, y)
        return self._scale * y.array_r
