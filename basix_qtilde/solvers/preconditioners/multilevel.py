"""The preconditioner for k < n: matrix-free smoothing on S, over multigrid at degree one."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.values import field_shapes
from basix_qtilde.forms import line
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel import sparse
from basix_qtilde.solvers import direct
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners import scalar_multigrid
from basix_qtilde.solvers.preconditioners.subgrid import SubGrid
from basix_qtilde.solvers.system import Sizes, System

_LARGEST_FACTORED = {2: 50_000, 3: 4_000}  # coarse unknowns, by dimension


def attach_constants(matrix: PETSc.Mat, operator: Condensed) -> None:
    """Tell aggregation multigrid that the constant fields have little energy."""
    space = operator.space
    basis: list[PETSc.Vec] = []
    for unit in np.eye(space.m).reshape(space.m, *field_shapes(space.m)[0]):
        field = Field(operator.domain, unit, "constant", field_shapes(space.m))
        values = (
            np.ones(space.halo.size) if space.is_pressure else space.interpolate([(None, field)], 2)
        )
        vector = sparse.wrap(values[: space.halo.owned], space.halo).copy()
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
        eigenvalues = np.linalg.eigvalsh(metric[cells].mean(axis=1))
        stretch = max(stretch, np.max(eigenvalues[:, -1] / eigenvalues[:, 0]))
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
    coarse = Condensed(operator.laplacian, 1, line.lobatto(1))
    matrix = coarse.assemble(System.of(coarse, Sizes(coarse)).ties(), shift)
    matrix.scale(system.scale)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    scalar_multigrid.set_levels(pc, [fine, matrix], [SubGrid.of(operator).refinement()])
    options.default("mg_levels_", ksp_type="chebyshev", pc_type="jacobi", esteig_ksp_type="cg")
    options.default("mg_levels_", ksp_chebyshev_kind="fourth", ksp_max_it=smoother_degree(operator))
    attach_constants(matrix, coarse)
    if matrix.size[0] <= _LARGEST_FACTORED[operator.domain.n]:
        direct.factor_on_each_rank(options, "mg_coarse_", matrix.size[0])
    else:
        options.default("mg_coarse_", pc_type="gamg", pc_gamg_coarse_eq_limit=500)
        options.default("mg_coarse_", pc_gamg_aggressive_coarsening=int(operator.domain.n == 3))
        direct.choose_package(options, "mg_coarse_")
