"""PETSc's PCMG on levels of ours, for users' options to reach."""

from collections.abc import Sequence

from petsc4py import PETSc

from basix_qtilde.parallel.split_matrix import SplitMatrix
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners.v_cycle import Smoothing

SOR = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}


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


def smooth(
    pc: PETSc.PC,
    options: Options,
    prefix: str,
    matrices: Sequence[SplitMatrix],
    smoothings: Sequence[Smoothing],
) -> None:
    """Make these the default smoothers, from fine to coarse.

    A user's option would reach only the first half of each, and CG needs both alike. So given one
    that does not name the second half, a single symmetric smoother serves both.
    """
    stem, halves = f"{prefix}mg_levels_", {"": "forward", "up_": "backward"}
    numbers = range(len(smoothings), 0, -1)
    upward = (f"{stem}{level}up_" for level in ["", *(f"{number}_" for number in numbers)])
    if options.chosen(stem) and not options.chosen(*upward):
        halves = {"": "symmetric"}
    else:
        options.default(prefix, pc_mg_distinct_smoothup=True)
    for half, direction in halves.items():
        if options.get(f"{stem}{half}ksp_max_it") is None:
            for number, smoothing in zip(numbers, smoothings, strict=True):
                options.default(f"{stem}{number}_{half}", ksp_max_it=smoothing.sweeps)
        options.default(stem + half, **SOR, **{f"pc_sor_local_{direction}": True})
        options.default(stem + half, pc_sor_omega=smoothings[0].relaxation)
    for number, matrix, smoothing in zip(numbers, matrices, smoothings, strict=False):
        if (diagonal := smoothing.raised_diagonal(matrix)) is not None:
            raised = matrix.petsc.copy()
            raised.setDiagonal(PETSc.Vec().createWithArray(diagonal, comm=matrix.comm))
            pc.getMGSmoother(number).setOperators(matrix.petsc, raised)
            # At a scale of one, PETSc takes a short cut that has the raised matrix in the residual.
            for half in halves:
                options.default(f"{stem}{number}_{half}", ksp_richardson_scale=1 - 1e-9)
