"""The preconditioner for k < n: matrix-free smoothing on S, over multigrid at degree one."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.finite_differences import assemble_lumped, lumped
from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import anywhere
from basix_qtilde.solvers import direct
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners import algebraic
from basix_qtilde.solvers.preconditioners.components import decoupled
from basix_qtilde.solvers.preconditioners.subgrid import SubGrid
from basix_qtilde.solvers.system import Sizes, System

_LARGEST_FACTORED = {2: 50_000, 3: 4_000}  # coarse unknowns, by dimension
_COARSE = "mg_coarse_"


def attach_constants(
    matrix: PETSc.Mat, operator: Condensed, constants: np.ndarray | None = None
) -> None:
    """Tell aggregation multigrid that the constant fields have little energy."""
    basis: list[PETSc.Vec] = []
    for values in operator.space.constants() if constants is None else constants:
        vector = sparse.wrap(values, operator.halo).copy()
        for other in basis:
            vector.axpy(-vector.dot(other), other)
        vector.normalize()
        basis.append(vector)
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=basis, comm=operator.comm))


def smoother_degree(operator: Condensed) -> int:
    """The smoother's degree, which grows with the range of energies within a cell.

    Time depends little on it, since the iterations fall as it rises.
    """
    metric, stretch = operator.pairing if operator.k else operator.c, 1.0
    assert metric is not None
    for cells in operator.domain.chunks(metric.values.shape[1]):
        means = metric[cells].mean(axis=1)
        values = np.einsum("cii->ic", means) if metric.is_diagonal else np.linalg.eigvalsh(means).T
        stretch = max(stretch, np.max(values.max(axis=0) / values.min(axis=0)))
    factor = min(operator.comm.allreduce(stretch, MPI.MAX) ** 0.3, 4)
    return round(factor * (max(2 * operator.r, 3) if operator.k else operator.r + 1))


def configure(
    pc: PETSc.PC, options: Options, system: System, fine: PETSc.Mat, shift: float
) -> None:
    """``shift`` times W is added on the coarse level, where harmonic forms would make it singular.

    That level lumps all its masses, which keeps it as sparse as a finite difference matrix on
    a box mesh. It understates only the modes that the smoother removes.
    """
    operator = system.operator
    coarse = lumped(operator)
    ties = np.zeros(coarse.halo.owned)
    if anywhere(coarse.comm, len(coarse.fixed) > 0):
        ties = System.of(coarse, Sizes(coarse)).ties()
    matrix = assemble_lumped(coarse, ties, shift)
    matrix.scale(system.scale)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    refinement = SubGrid.of(operator).refinement()
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.getMGSmoother(1).setOperators(fine)
    pc.getMGCoarseSolve().setOperators(matrix)
    pc.setMGInterpolation(1, refinement)
    options.default("mg_levels_", ksp_type="chebyshev", pc_type="jacobi", esteig_ksp_type="cg")
    options.default("mg_levels_", ksp_chebyshev_kind="fourth", ksp_max_it=smoother_degree(operator))
    _configure_coarse(pc.getMGCoarseSolve(), options, coarse, refinement)


def _configure_coarse(
    ksp: PETSc.KSP, options: Options, coarse: Condensed, refinement: PETSc.Mat
) -> None:
    """A factorisation if the level is small, else scalar multigrid if that applies, else GAMG."""
    matrix, n, is_tuned = ksp.getOperators()[0], coarse.domain.n, options.chosen(_COARSE)
    if matrix.size[0] <= _LARGEST_FACTORED[n]:
        if is_tuned:
            attach_constants(matrix, coarse)
        direct.factor_on_each_rank(options, _COARSE, matrix.size[0])
        return
    constants = coarse.space.constants()
    if not is_tuned and (apart := decoupled(matrix, constants, coarse.halo)):
        scalars, scales = apart
        refinement.diagonalScale(None, scales)
        ksp.setOperators(scalars)
        tuning = algebraic.COMPONENTS
        if coarse.comm.size > 1:  # where aggressive coarsening adds up to half of the iterations
            tuning = tuning._replace(paths=0, width=4)
        algebraic.configure(ksp.getPC(), options, scalars, tuning, _COARSE)
        return
    attach_constants(matrix, coarse, constants)
    options.default(_COARSE, pc_type="gamg", pc_gamg_coarse_eq_limit=500)
    options.default(_COARSE, pc_gamg_aggressive_coarsening=int(n == 3))
    direct.choose_package(options, _COARSE)
