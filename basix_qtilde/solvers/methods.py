"""The default solvers of each kind of problem, in the order in which they are tried."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from basix_qtilde.domain.patch import Patch
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.pressure_matrix import PressureMatrix
from basix_qtilde.parallel.split_matrix import SplitMatrix
from basix_qtilde.solvers.difficulty import Difficulty
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners import hierarchy, multilevel, scalar_multigrid, two_point
from basix_qtilde.solvers.preconditioners.continuous_pressures import ContinuousPressures
from basix_qtilde.solvers.preconditioners.incomplete_factor import IncompleteFactor
from basix_qtilde.solvers.preconditioners.scalar_multigrid import Cycle
from basix_qtilde.solvers.preconditioners.subgrid import SubGrid
from basix_qtilde.solvers.preconditioners.two_point import TwoPointMatrix
from basix_qtilde.solvers.shell import Shell
from basix_qtilde.solvers.system import System

_LARGEST_BLOCK = 64  # pressures in a cell, beyond which an incomplete factor costs too much


class SolverParts(NamedTuple):
    """What a method is set up with.

    Attributes:
        matrix: The system, as the KSP's operator.
        shift: The multiple of W that makes the preconditioner regular, or zero if S is.
    """

    ksp: PETSc.KSP
    options: Options
    system: System
    matrix: PETSc.Mat
    shift: float


class Method(NamedTuple):
    """A preconditioner.

    Attributes:
        configure: Sets up the KSP's PC. It is None for the `SaddlePointSolver`, which needs no KSP.
        patience: How many more iterations cost as much as starting over with the next method.
        ksp_type: CG, unless it is not symmetric. Any other Krylov method can take one that is.
    """

    name: str
    configure: Callable[[SolverParts], None] | None
    patience: float = 400
    ksp_type: str = "cg"


def default_methods(operator: Condensed, difficulty: Difficulty) -> list[Method]:
    """Cheapest first, less those that the difficulty rules out."""
    if operator.space.is_pressure:
        return _for_pressures(operator, difficulty)
    patience = max((25 + 30 * operator.k) / difficulty.stretch**0.3, 35)
    multigrid = Method("multigrid_in_the_degree", _multilevel, patience)
    if operator.k == 0:
        robust, hard = Method("subgrid_multigrid", _subgrid), difficulty.stretch > 100
    else:
        robust, hard = (
            Method("saddle_point", None, math.inf),
            difficulty.stretch > 100 or difficulty.imbalance > 30,
        )
    if not operator.laplacian.symmetric:
        return [multigrid._replace(patience=400)]
    # The sub-grid sees no skew. Where that is the trouble, the first method may be best after all.
    return [multigrid] * (not hard) + [robust, multigrid._replace(patience=400)]


def _for_pressures(operator: Condensed, difficulty: Difficulty) -> list[Method]:
    first = Method("two_point_multigrid", _two_point, 45 if difficulty.skew > 4 else 100)
    if operator.space.cell_size > _LARGEST_BLOCK:
        return [first._replace(patience=400)]
    if operator.r == 1:
        others = [
            Method("multipoint_multigrid", functools.partial(_multipoint, guided=True), 100),
            Method(
                "multipoint_multigrid_by_its_own_couplings",
                functools.partial(_multipoint, guided=False),
                100,
            ),
        ]
        if difficulty.contrast > 1e3 or (operator.domain.n == 2 and difficulty.stretch < 30):
            others.reverse()
    else:
        factors: list[IncompleteFactor] = []
        alone, joined = (
            functools.partial(_incomplete, with_two_point=both, factors=factors)
            for both in (False, True)
        )
        others = [
            Method("incomplete_factor", alone, 100, "fgmres"),
            Method("incomplete_factor_and_two_point_multigrid", joined, ksp_type="fgmres"),
        ]
    plan = [first] * (difficulty.skew < 30) + others
    return [*plan[:-1], plan[-1]._replace(patience=400)]


def _multilevel(parts: SolverParts) -> None:
    ksp, options, system, matrix, shift = parts
    multilevel.configure(ksp.getPC(), options, system, matrix, shift)


def _subgrid(parts: SolverParts) -> None:
    """For k = 0: classical multigrid on the Laplacian of the sub-grid."""
    ksp, options, system, _, shift = parts
    operator = system.operator
    assert operator.c is not None
    stiffness = operator.du_space().cell_diagonals(operator.c, operator.rule)
    mass = shift * operator.space.cell_diagonals(operator.b, operator.rule)
    if operator.reaction:
        mass += operator.space.cell_diagonals(operator.reaction, operator.rule)
    laplacian = SubGrid.of(operator).sheet_matrix(system.scale * stiffness, system.scale * mass)
    scalar_multigrid.configure(ksp.getPC(), options, laplacian)


def _two_point(parts: SolverParts) -> None:
    two_point.configure(*parts[:3])


def _two_point_matrix(system: System) -> SplitMatrix:
    diagonal = system.scale * two_point.lumped_diagonal(system)
    return TwoPointMatrix(system.operator).assemble(diagonal, system.scale)


def _multipoint(parts: SolverParts, guided: bool) -> None:
    """For k = n and r = 1: classical multigrid on S, which is also the cheaper operator.

    The two-point matrix guides the coarsening at less cost, but not where skew meets large jumps.
    """
    ksp, options, system, _, _ = parts
    operator = system.operator
    matrix = PressureMatrix(operator, Patch(operator.domain, 1), system.ties()).lowest_order(
        system.scale
    )
    ksp.setOperators(matrix.petsc)
    first = hierarchy.guided(_two_point_matrix(system)) if guided else []
    scalar_multigrid.configure(
        ksp.getPC(), options, matrix, first, symmetric=operator.laplacian.symmetric, signed=True
    )


def _incomplete(parts: SolverParts, with_two_point: bool, factors: list[IncompleteFactor]) -> None:
    """For k = n and r > 1. Thin cells and jumps need the two-point matrix as well.

    Args:
        factors: Holds the factor once it is made, for the next method on the same system.
    """
    ksp, options, system, _, _ = parts
    operator, ties, scale = system.operator, system.ties(), system.scale
    sinks = np.maximum(operator.apply(np.ones(len(ties))), 0) + ties
    if not factors:
        factors.append(IncompleteFactor(system))
    factor, coarse = factors[0], ContinuousPressures(operator, sinks, options)
    cycle = Cycle(_two_point_matrix(system), options, "two_point_") if with_two_point else None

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
    Shell(precondition, description).precondition(ksp.getPC())
