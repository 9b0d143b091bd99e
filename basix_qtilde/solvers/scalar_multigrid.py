"""Algebraic multigrid for a matrix like a graph Laplacian, however rough its weights.

BoomerAMG does this where PETSc has it. GAMG's aggregation does not cope with fields like SPE10,
so otherwise PyAMG's Ruge–Stüben coarsening runs on each rank's own rows, and PETSc forms the
coarse matrices and runs the cycle.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.operators.sparse import owned_rows
from basix_qtilde.solvers.options import Options

_STRENGTH = 0.5
_COARSEST = 400  # rows for each rank
_LARGEST_FACTORED = 20_000


def _interpolation(matrix: PETSc.Mat) -> PETSc.Mat:
    from pyamg.classical import interpolate, split  # slow to import, and not always needed
    from pyamg.strength import classical_strength_of_connection

    comm, size = matrix.comm.tompi4py(), matrix.local_size[0]
    starts, columns, values = matrix.getDiagonalBlock().getValuesCSR()
    block = sp.csr_array((values, columns.astype(np.int32), starts.astype(np.int32)), (size, size))
    remote = np.zeros(size, bool)
    if comm.size > 1:
        sums = matrix.getRowSum().array
        all_starts, _, all_values = matrix.getValuesCSR()
        if size:
            # Couplings to other ranks go to the diagonal, so that constants stay interpolated.
            # A row whose strong couplings all lead there cannot be interpolated, and is kept.
            block.setdiag(block.diagonal() + sums - block @ np.ones(size))
            strongest = np.minimum.reduceat(all_values, all_starts[:-1])
            remote = np.minimum.reduceat(block.data, starts[:-1]) > _STRENGTH * strongest
            remote &= strongest < 0
    local = sp.csr_array((size, 0))
    if size:
        strength = classical_strength_of_connection(block, _STRENGTH, norm="min")
        coarse = split.RS(strength, second_pass=True)
        coarse[remote] = 1
        if coarse.any():
            local = interpolate.classical_interpolation(block, strength, coarse)
            local.data[~np.isfinite(local.data)] = 0
    start, count = comm.exscan(local.shape[1]) or 0, comm.allreduce(local.shape[1])
    rows = sp.csr_array((local.data, local.indices + start, local.indptr), (size, count))
    return owned_rows(rows, local.shape[1], comm)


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


def configure(
    pc: PETSc.PC,
    options: Options,
    prefix: str,
    matrices: list[PETSc.Mat],
    interpolations: list[PETSc.Mat],
) -> None:
    """Continue these first levels down to a direct solve. ``prefix`` leads to the pc's options."""
    comm = matrices[0].comm
    boomer = PETSc.Sys.hasExternalPackage("hypre")
    while not boomer and matrices[-1].size[0] > _COARSEST * comm.size:
        interpolation = _interpolation(matrices[-1])
        if not 0 < interpolation.size[1] < 0.85 * interpolation.size[0]:
            break  # what is left lies along the ranks' borders
        matrices = [*matrices, matrices[-1].ptap(interpolation)]
        interpolations = [*interpolations, interpolation]
    if interpolations:
        set_levels(pc, matrices, interpolations)
        options.default(prefix, pc_use_amat=False, pc_mg_distinct_smoothup=True)
        for name, sweep in (("mg_levels_", "forward"), ("mg_levels_up_", "backward")):
            options.default(prefix + name, ksp_type="richardson", ksp_max_it=1, pc_type="sor")
            options.default(prefix + name, **{f"pc_sor_local_{sweep}": True})
        prefix += "mg_coarse_"
    if boomer:
        options.default(prefix, pc_type="hypre", pc_hypre_boomeramg_strong_threshold=_STRENGTH)
    elif matrices[-1].size[0] > _LARGEST_FACTORED:
        options.default(prefix, pc_type="gamg")
    else:
        options.default_direct(prefix, comm.size > 1)
