"""The methods that solve with S, each of which ``qtilde_method`` can name."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.multipoint import Multipoint
from basix_qtilde.parallel import sparse
from basix_qtilde.solvers import direct
from basix_qtilde.solvers.krylov import USERS_PC, Krylov
from basix_qtilde.solvers.preconditioners import algebraic, multilevel
from basix_qtilde.solvers.preconditioners.algebraic import Cycle
from basix_qtilde.solvers.preconditioners.continuous_pressures import ContinuousPressures
from basix_qtilde.solvers.preconditioners.incomplete_factor import IncompleteFactor
from basix_qtilde.solvers.preconditioners.sub_cell_cycle import SubCellCycle
from basix_qtilde.solvers.preconditioners.subgrid import SubGrid
from basix_qtilde.solvers.preconditioners.two_point import TwoPointMatrix
from basix_qtilde.solvers.saddle.passes import SaddlePointSolver
from basix_qtilde.solvers.shell import Shell
from basix_qtilde.solvers.system import System

_LARGEST_BLOCK = 64  # pressures in a cell, beyond which an incomplete factor costs too much


class SolverParts(NamedTuple):
    """What a method is set up with. The KSP has its operator already.

    Attributes:
        shift: The multiple of W that makes the preconditioner regular, or zero if S is.
        factors: Holds an incomplete factor once it is made, for the next method on this system.
    """

    krylov: Krylov
    system: System
    shift: float
    factors: list[IncompleteFactor]


class Method(NamedTuple):
    """A preconditioner, and the Krylov method that it goes with on a symmetric system.

    Attributes:
        configure: Sets up the KSP's PC.
        scope: The problems to which it `applies`, in words.
        needs_entries: Whether it is built from the assembled S.
    """

    name: str
    configure: Callable[[SolverParts], None]
    scope: str = "any problem"
    applies: Callable[[Condensed], bool] = lambda _: True
    ksp_type: str = "cg"
    needs_entries: bool = False


def _tpfa_multigrid(parts: SolverParts) -> None:
    """At r > 1 the sub-grid has a smoother of its own, unless options tune that level."""
    ksp, options, system = parts.krylov.ksp, parts.krylov.options, parts.system
    operator, tuning = system.operator, algebraic.TWO_POINT[system.operator.domain.n]
    if isinstance(operator, Multipoint) and operator.inverse.is_diagonal:
        ksp.setOperators(matrix := system.assembled(0.0))  # which has only two points
        algebraic.configure(ksp.getPC(), options, matrix, tuning)
        return
    network = TwoPointMatrix(system)
    if operator.r > 1 and network.fits_single_precision() and not options.chosen("mg_", "pc_"):
        groups, matrix = network.semicoarsened()
        coarse = Cycle(matrix, options, "cell_", algebraic.CELLS[operator.domain.n])
        cycle = SubCellCycle(network, groups, coarse)
        description = "Gauss–Seidel on the sub-grid, over algebraic multigrid on the cells"
        Shell(cycle, description).precondition(ksp.getPC())
        return
    matrix = network.assemble()
    if operator.r == 1 and operator.inverse.is_diagonal:
        ksp.setOperators(matrix)  # which is S itself
    algebraic.configure(ksp.getPC(), options, matrix, tuning)


def _mpfa_multigrid(parts: SolverParts) -> None:
    matrix = parts.system.assembled(0.0, keep_zeros=False)
    parts.krylov.ksp.setOperators(matrix)  # which is also the cheaper operator
    tuning = algebraic.SKEWED[parts.system.operator.domain.n]
    algebraic.configure(parts.krylov.ksp.getPC(), parts.krylov.options, matrix, tuning)


def _block_icc(parts: SolverParts, with_tpfa: bool = False) -> None:
    """Thin cells and jumps need the two-point matrix as well."""
    options, system = parts.krylov.options, parts.system
    operator, ties, scale = system.operator, system.ties(), system.scale
    sinks = np.maximum(operator.apply(np.ones(len(ties))), 0) + ties
    if not parts.factors:
        parts.factors.append(IncompleteFactor(system))
    factor, coarse, cycle = parts.factors[0], ContinuousPressures(operator, sinks, options), None
    if with_tpfa:
        matrix = TwoPointMatrix(system).assemble()
        cycle = Cycle(matrix, options, "two_point_", algebraic.TWO_POINT[operator.domain.n])

    def precondition(load: np.ndarray) -> np.ndarray:
        x = coarse(load)
        if cycle:
            x += scale * cycle(load)
        remainder = load - operator.apply(x)
        remainder[system.tied] -= system.tie_values * x[system.tied]
        x += factor(remainder)
        x /= scale
        return x

    description = "Multigrid on continuous pressures, then an incomplete factor of S in cell blocks"
    Shell(precondition, description).precondition(parts.krylov.ksp.getPC())


def _p_multigrid(parts: SolverParts) -> None:
    ksp, options = parts.krylov.ksp, parts.krylov.options
    multilevel.configure(ksp.getPC(), options, parts.system, ksp.getOperators()[0], parts.shift)


def _lor_multigrid(parts: SolverParts) -> None:
    operator, scale = parts.system.operator, parts.system.scale
    assert operator.c is not None
    stiffness = operator.du_space().cell_diagonals(operator.c, operator.rule)
    mass = parts.shift * operator.space.cell_diagonals(operator.b, operator.rule)
    if operator.reaction:
        mass += operator.space.cell_diagonals(operator.reaction, operator.rule)
    matrix = SubGrid.of(operator).sheet_matrix(scale * stiffness, scale * mass)
    sparse.add_to_diagonal(matrix, scale * parts.system.ties() * operator.free(), operator.halo)
    tuning = algebraic.TWO_POINT[operator.domain.n]
    algebraic.configure(parts.krylov.ksp.getPC(), parts.krylov.options, matrix, tuning)


def _auxiliary_space(parts: SolverParts) -> None:
    """Set up the saddle-point solver as the KSP itself, unless the user has chosen a type."""
    ksp, options = parts.krylov.ksp, parts.krylov.options
    solver = SaddlePointSolver(parts.system, options, parts.krylov.progress)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(solver)
    if not options.chosen("ksp_type"):
        ksp.setPythonContext(solver)


def _direct(parts: SolverParts) -> None:
    symmetric = parts.system.operator.laplacian.symmetric
    parts.krylov.options.default(pc_type=direct.best_kind(symmetric))
    _give_entries(parts)


def _give_entries(parts: SolverParts) -> None:
    """Give one of PETSc's own preconditioners the assembled matrix that it needs."""
    ksp, options, operator = parts.krylov.ksp, parts.krylov.options, parts.system.operator
    kind, matrix = options.get("pc_type"), ksp.getOperators()[0]
    if kind == "cholesky" and not operator.laplacian.symmetric:
        raise ValueError("The non-symmetric rule cannot use pc_type cholesky. Use lu.")
    if kind in ("none", "jacobi"):
        return
    entries = matrix
    if matrix.getType() == PETSc.Mat.Type.PYTHON:
        entries = parts.system.assembled(parts.shift, keep_zeros=kind != "hypre")
    if kind == "hypre" and operator.space.is_pressure and operator.r == 1:
        tunings = algebraic.TWO_POINT if operator.inverse.is_diagonal else algebraic.SKEWED
        algebraic.tune_boomeramg(options, tunings[operator.domain.n])
    multilevel.attach_constants(entries, operator)
    ksp.setOperators(matrix, entries)


def _has_blocks(operator: Condensed) -> bool:
    return operator.space.is_pressure and 1 < operator.space.cell_size <= _LARGEST_BLOCK


def _splits(operator: Condensed) -> bool:
    laplacian = operator.laplacian
    is_usual = laplacian.symmetric and laplacian.sigma_essential is None
    return 0 < operator.k < operator.domain.n and is_usual


_IN_BLOCKS = f"k = n and r > 1, with at most {_LARGEST_BLOCK} pressures a cell"

USERS_METHOD = Method(USERS_PC, _give_entries, needs_entries=True)
METHODS = {
    method.name: method
    for method in (
        Method("tpfa_multigrid", _tpfa_multigrid, "k = n", lambda s: s.space.is_pressure),
        Method(
            "mpfa_multigrid",
            _mpfa_multigrid,
            "k = n and r = 1",
            lambda s: s.space.is_pressure and s.r == 1,
        ),
        Method("block_icc", _block_icc, _IN_BLOCKS, _has_blocks, "fgmres"),
        Method(
            "block_icc_tpfa",
            functools.partial(_block_icc, with_tpfa=True),
            _IN_BLOCKS,
            _has_blocks,
            "fgmres",
        ),
        Method("p_multigrid", _p_multigrid, "k < n", lambda s: not s.space.is_pressure),
        Method(
            "lor_multigrid", _lor_multigrid, "k = 0", lambda s: s.k == 0 and s.laplacian.symmetric
        ),
        Method(
            "auxiliary_space",
            _auxiliary_space,
            "0 < k < n, with symmetric coefficients and the same essential facets for σ and u",
            _splits,
            "python",
        ),
        Method("direct", _direct, needs_entries=True),
    )
}
