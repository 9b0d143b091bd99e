"""PETSc's algebraic multigrid for scalar matrices: BoomerAMG where it has hypre, else GAMG."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import geometric_mean
from basix_qtilde.solvers import direct
from basix_qtilde.solvers.options import Options

HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")
_IN_CACHE = 400_000  # rows a rank, beyond which HMIS's sequential pass costs more than it saves


class Tuning(NamedTuple):
    """How to coarsen one kind of matrix.

    Attributes:
        threshold: Of a strong coupling, over the strongest in its row.
        paths: For aggressive coarsening of the first level, the number of strong paths of length
            two that make a strong coupling. Zero for none.
        width: The most entries in a row of an interpolation.
        gamg_threshold: GAMG's only setting: a strong coupling, over the diagonal.
        takes_pmis: Whether a large matrix may have PMIS coarsening in place of HMIS.
    """

    threshold: float
    paths: int
    width: int = 3
    gamg_threshold: float = 0.05
    takes_pmis: bool = True


# Each is the fastest of a sweep, on the hard problems of the benchmark. Some go by the dimension.
TWO_POINT = {2: Tuning(0.5, 2), 3: Tuning(0.5, 1)}  # five or seven points, with any weights
SKEWED = {2: Tuning(0.85, 2, 2, 0.15), 3: Tuning(0.85, 1, 2)}  # couplings of both signs
CELLS = {2: Tuning(0.5, 0), 3: Tuning(0.5, 2)}  # two-point, below a level that has coarsened
VERTICES = Tuning(0.5, 2)  # the stiffness of Q₁
AUXILIARY = Tuning(0.25, 2)  # the scalar Laplacians of the auxiliary spaces
SYSTEMS = Tuning(0.4, 2, takes_pmis=False)  # a user's block, perhaps a nearly incompressible one
COMPONENTS = Tuning(0.25, 2)  # even weights, where an iteration costs several products with S


def tune_boomeramg(options: Options, tuning: Tuning, prefix: str = "") -> None:
    """A symmetric V(1, 1) cycle with sparse coarse levels."""
    prefix += "pc_hypre_boomeramg_"
    options.default(prefix, coarsen_type="HMIS", interp_type="ext+i", p_max=tuning.width)
    options.default(prefix, strong_threshold=tuning.threshold, max_row_sum=1.0)
    if tuning.paths:
        options.default(prefix, agg_nl=1, agg_num_paths=tuning.paths)
    if not options.chosen(f"{prefix}relax_type"):
        options.default(prefix, no_cf=True, relax_type_down="l1-Gauss-Seidel")
        options.default(prefix, relax_type_up="backward-l1-Gauss-Seidel")


def _tune_gamg(options: Options, tuning: Tuning, prefix: str) -> None:
    """Plain aggregates in a W-cycle. Under anisotropy, smoothed ones fill the coarse levels in."""
    options.default(prefix, pc_gamg_agg_nsmooths=0, pc_mg_cycle_type="w", pc_use_amat=False)
    options.default(prefix, pc_gamg_threshold=tuning.gamg_threshold)
    options.default(prefix, pc_gamg_aggressive_coarsening=20)  # on every level
    options.default(prefix, pc_gamg_coarse_eq_limit=200, mg_levels_pc_type="sor")
    if options.chosen(f"{prefix}mg_levels_up_"):
        options.default(prefix, pc_mg_distinct_smoothup=True, mg_levels_up_pc_type="sor")
    direct.choose_package(options, f"{prefix}mg_coarse_")


def configure(
    pc: PETSc.PC, options: Options, matrix: PETSc.Mat, tuning: Tuning, prefix: str = ""
) -> None:
    """Make it one cycle on the matrix. Options for the levels of a PCMG choose GAMG.

    Args:
        prefix: That of the PC, after the options' own.
    """
    pc.setOperators(pc.getOperators()[0], matrix)
    has_levels = options.chosen(*(prefix + stem for stem in ("mg_", "pc_mg_", "pc_gamg_")))
    options.default(prefix, pc_type="hypre" if HAS_HYPRE and not has_levels else "gamg")
    if options.get(f"{prefix}pc_type") == "hypre":
        is_large = matrix.size[0] > _IN_CACHE * options.comm.size
        if tuning.paths and is_large and tuning.takes_pmis:
            options.default(f"{prefix}pc_hypre_boomeramg_", coarsen_type="PMIS", truncfactor=0.3)
        tune_boomeramg(options, tuning, prefix)
    elif options.get(f"{prefix}pc_type") == "gamg":
        _tune_gamg(options, tuning, prefix)


class Cycle:
    """One cycle on a matrix, as a function of a vector's owned entries.

    The matrix is scaled in place, since PETSc's factorisations have absolute thresholds.
    """

    def __init__(self, matrix: PETSc.Mat, options: Options, prefix: str, tuning: Tuning) -> None:
        diagonal = matrix.getDiagonal().array
        self._scale = 1 / geometric_mean(options.comm, diagonal[diagonal > 0])
        matrix.scale(self._scale)
        pc = PETSc.PC().create(options.comm)
        pc.setOptionsPrefix(options.prefix + prefix)
        pc.setOperators(matrix)
        configure(pc, options, matrix, tuning, prefix)
        pc.setFromOptions()
        pc.setUp()
        self._apply = sparse.on_arrays(pc.apply, *matrix.createVecs())

    def __call__(self, load: np.ndarray) -> np.ndarray:
        x = self._apply(load)
        x *= self._scale
        return x
