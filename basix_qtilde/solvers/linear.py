"""Solving with the condensed operator, by one method after another until one converges."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from basix_qtilde.operators.null_space import HarmonicForms
from basix_qtilde.parallel.collective import anywhere, largest, warn
from basix_qtilde.solvers import difficulty, selection
from basix_qtilde.solvers.convergence import ConvergenceError, converge, warn_of_accuracy
from basix_qtilde.solvers.difficulty import Difficulty
from basix_qtilde.solvers.krylov import Krylov
from basix_qtilde.solvers.methods import USERS_METHOD, SolverParts
from basix_qtilde.solvers.preconditioners.incomplete_factor import IncompleteFactor
from basix_qtilde.solvers.refinement import refined_solve, tolerance
from basix_qtilde.solvers.saddle.passes import SaddlePointSolver
from basix_qtilde.solvers.selection import Attempt
from basix_qtilde.solvers.shell import context_of, shell_matrix
from basix_qtilde.solvers.system import System

TINY_SHIFT = 1e-5  # of the lowest eigenvalue: regular, yet nearly exact


class Solved(NamedTuple):
    """The owned entries of u, and the local vector of σ if the method gave one."""

    u: np.ndarray
    sigma: np.ndarray | None = None


def _saddle_in(part: PETSc.KSP | PETSc.PC) -> SaddlePointSolver | None:
    context = context_of(part)
    return context if isinstance(context, SaddlePointSolver) else None


class LinearSolver:
    """Solves with a `System`, and raises unless it converges.

    Args:
        lowest_eigenvalue: Above zero, for a system that harmonic forms may make singular; else 0.
            The preconditioner is then shifted, and so is the system until `deflate` is called.

    Attributes:
        guess: Owned entries from which the next solve may start, at any scale.
        is_quiet: Whether the caller judges the accuracy of what it makes of the solutions.
    """

    def __init__(self, system: System, krylov: Krylov, lowest_eigenvalue: float = 0.0) -> None:
        self.system = replace(system, shift=TINY_SHIFT * lowest_eigenvalue)
        self.krylov, self.ksp, self.lowest_eigenvalue = krylov, krylov.ksp, lowest_eigenvalue
        self._harmonic: HarmonicForms | None = None
        self.guess: np.ndarray | None = None
        self.is_quiet = False
        self._start_over()

    @property
    def iterations(self) -> int:
        """The iterations of all solves and methods so far, inner ones included."""
        return self.krylov.progress.iterations

    @property
    def given_up(self) -> list[str]:
        """The methods that it has tried before the present one, in words."""
        return self._given_up

    @functools.cached_property
    def _difficulty(self) -> Difficulty:
        return difficulty.measure(self.system.operator)

    @functools.cached_property
    def _rounding_error(self) -> float:
        operator = self.system.operator
        return difficulty.rounding_error(operator) if operator.space.m > 1 else 0.0

    @property
    def is_doubtful(self) -> bool:
        """Whether rounding may cost a solution more digits than a warning allows."""
        return not self.is_quiet and self._rounding_error > max(100 * self.ksp.rtol, 1e-9)

    def _start_over(self) -> None:
        """Choose the methods anew, and set the first one up."""
        options = self.krylov.options
        self.krylov.needs_set_up()  # which takes in what the user has set on the KSP
        self._attempts = [Attempt(USERS_METHOD)]
        if not options.chosen("pc_type"):
            self._attempts = selection.plan(self.system, self._difficulty, options)
        self._given_up: list[str] = []
        self._factors: list[IncompleteFactor] = []
        self._set_up()

    def _set_up(self) -> None:
        krylov, system, (method, patience) = self.krylov, self.system, self._attempts[0]
        operator, options, singular = system.operator, krylov.options, self.lowest_eigenvalue > 0
        # Whether the preconditioner is that of an earlier system, and whether it has grown slow.
        self._made_for, self._is_kept, self._is_worn = system, False, False
        self._cost: float | None = None  # iterations for each digit, while it was new
        is_exact = method.needs_entries and options.get("pc_type") not in ("none", "jacobi")
        self._shift = self.lowest_eigenvalue * (TINY_SHIFT if is_exact else 1)
        self._matrix = shell_matrix(system, operator.halo.owned, operator.comm)

        def configure() -> None:
            assemble = options.get("mat_type") not in (None, "matfree", "shell", "python")
            if not (assemble and singular):
                options.use("mat_type")
            matrix = system.assembled(0.0) if assemble and not singular else self._matrix
            krylov.ksp.setOperators(matrix, matrix)
            method.configure(SolverParts(krylov, system, self._shift, self._factors))

        ksp_type = krylov.for_users_pc if method is USERS_METHOD else method.ksp_type
        if ksp_type == "cg" and not operator.laplacian.symmetric:
            ksp_type = "gmres"
        krylov.note_given_up(self._given_up)
        krylov.progress.patience = patience
        krylov.set_up(method.name, ksp_type, configure)
        self._vectors = self._matrix.createVecs()
        if self._harmonic:
            self.deflate(self._harmonic)

    def _give_up(self, iterations: int) -> None:
        """Go on to the next method, or renew a preconditioner that an earlier system left."""
        if self._is_kept:
            self._start_over()
            return
        self._given_up.append(f"{self._attempts.pop(0).method.name} after {iterations} iterations")
        if self._attempts[0].method.name == "direct":
            self._factors.clear()
        self._set_up()
        if self._attempts[0].method.name == "direct":
            warn(
                f"No default iteration converged, so the matrix is now factored. "
                f"{self._difficulty.describe()} To factor it at once, give the option "
                "qtilde_method direct."
            )

    def deflate(self, harmonic: HarmonicForms) -> None:
        """Deflate the harmonic forms in all later solves.

        Their eigenvalue becomes the one that they have in the preconditioner.
        """
        self._harmonic, deflation = harmonic, np.sqrt(self._shift) * harmonic.loads
        self.system = replace(self.system, shift=0.0, deflation=deflation)
        self._matrix.setPythonContext(self.system)
        if saddle := _saddle_in(self.ksp.getPC()):
            saddle.harmonic = harmonic

    def renew(self, system: System, lowest_eigenvalue: float = 0.0) -> None:
        """Turn to a system on the same DOFs, and keep the preconditioner while it serves."""
        old, regular = self._made_for, not (lowest_eigenvalue or self.lowest_eigenvalue)
        self.system = replace(system, shift=TINY_SHIFT * lowest_eigenvalue, deflation=None)
        self.lowest_eigenvalue, self._harmonic = lowest_eigenvalue, None
        for name in "_difficulty", "_rounding_error":
            vars(self).pop(name, None)
        serves = not (self._is_worn or self.krylov.needs_set_up())
        method = self._attempts[0].method
        has_levels = not method.needs_entries and method.ksp_type != "python"
        if regular and has_levels and serves and (kept := system.in_place_of(old)):
            self.system, self._is_kept, operator = kept, True, system.operator
            self._matrix = shell_matrix(kept, operator.halo.owned, operator.comm)
            self.ksp.getPC().setReusePreconditioner(True)
            self.ksp.setOperators(self._matrix, self.ksp.getOperators()[1])
            self.krylov.progress.patience = 20 + 20 * (self._cost or 2)
        else:
            self._start_over()

    def _note_cost(self, iterations: int, from_zero: bool) -> None:
        if self.ksp.rtol < 1e-4:  # a looser solve is too short to tell
            cost = iterations / -math.log10(max(self.ksp.rtol, 1e-16))
            self._cost = self._cost or (cost if from_zero else None)
            self._is_worn = self._is_kept and cost > 1.5 * (self._cost or 2)

    def follow_user(self) -> None:
        """Set the KSP up again if the user has changed it, or if an error has broken it."""
        if self.krylov.needs_set_up():
            self._start_over()

    def precondition(self, load: np.ndarray) -> np.ndarray:
        """One application of the preconditioner, as an approximation of S⁻¹."""
        self.follow_user()
        x, rhs = self._vectors
        rhs.array_w[:] = load
        self.ksp.getPC().apply(rhs, x)
        return self.system.scale * x.array_r

    def solve(
        self, load: np.ndarray, rtol: float | None = None, lift: np.ndarray | None = None
    ) -> Solved:
        """Solve for a load that is balanced against the harmonic forms.

        Args:
            rtol: In place of the KSP's, from a caller that checks the result itself. Otherwise
                the true residual is checked here, since a Krylov method tests only its estimate.
            lift: The local σ of the boundary data, if the caller is to add one.
        """
        operator, usual = self.system.operator, self.ksp.rtol
        if anywhere(operator.comm, ~np.isfinite(load * self.system.scale)):
            raise ValueError("The right-hand side overflowed, or has NaN entries.")
        if (size := largest(operator.comm, load)) == 0:
            return Solved(np.zeros_like(load))
        self.follow_user()
        added = 0.0 if lift is None else lift[: operator.inverse.layout.halo.owned] / size
        with self.krylov.solving(), tolerance(self.ksp, rtol or usual):
            (u, sigma), error = self._try_methods(load / size, rtol is None, added)
        if rtol is None and not self.is_quiet and error > max(100 * usual, 1e-11):
            hedge = "As far as can be confirmed, the" if self.is_doubtful else "The"
            warn_of_accuracy(f"{hedge} solution", error, usual)
        u[operator.fixed] = 0  # S ignores these, so a caller could not correct them
        return Solved(size * u, None if sigma is None else size * sigma)

    def _try_methods(
        self, load: np.ndarray, checked: bool, lift: np.ndarray | float
    ) -> tuple[Solved, float]:
        ksp, guess, self.guess = self.ksp, self.guess, None
        is_doubtful = checked and self.is_doubtful
        while True:
            before = self.iterations
            try:
                if _saddle_in(ksp):
                    return self._by_passes(ksp.getPythonContext(), load, checked, lift)
                progress = self.krylov.progress
                u, error = refined_solve(
                    ksp,
                    self._vectors,
                    load,
                    checked=checked,
                    progress=progress,
                    guess=guess,
                    is_doubtful=is_doubtful,
                )
                self._note_cost(self.iterations - before, guess is None)
                return Solved(self.system.scale * u), error
            except ConvergenceError as failure:
                # A limit that the user has set is no reason to try something else.
                is_at_limit = self.krylov.is_limited and ksp.its >= ksp.max_it
                if is_at_limit or not (self._attempts[1:] or self._is_kept):
                    raise ConvergenceError(f"{failure} {self._difficulty.describe()}") from None
            self._give_up(self.iterations - before)

    def _by_passes(
        self, saddle: SaddlePointSolver, load: np.ndarray, checked: bool, lift: np.ndarray | float
    ) -> tuple[Solved, float]:
        x, rhs = self._vectors
        rhs.array_w[:], saddle.lift = load, lift
        saddle.is_doubtful = checked and self.is_doubtful
        converge(self.ksp, rhs, x)
        if checked and not self.ksp.norm < max(1e-3, 10 * self.ksp.rtol, 10 * self.ksp.atol):
            raise ConvergenceError(
                f"The linear solver did not converge: its error stays at {self.ksp.norm:.1e}."
            )
        error = min(max(self.ksp.norm, saddle.rounding * saddle.is_doubtful), 1)
        sigma = self.system.operator.inverse.layout.halo.extend(saddle.sigma)
        return Solved(self.system.scale * x.array_r, sigma), error
