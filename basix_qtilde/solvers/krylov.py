"""A PETSc KSP for the condensed operator, which changes its method until one converges."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc

from basix_qtilde.operators.null_space import HarmonicForms
from basix_qtilde.parallel.collective import anywhere, largest, warn
from basix_qtilde.parallel.lifetimes import free_dropped
from basix_qtilde.solvers import difficulty, direct, methods
from basix_qtilde.solvers.convergence import ConvergenceError, warn_of_accuracy
from basix_qtilde.solvers.difficulty import Difficulty
from basix_qtilde.solvers.methods import Method, SolverParts
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners import multilevel
from basix_qtilde.solvers.progress import Progress
from basix_qtilde.solvers.refinement import refined_solve, tolerance
from basix_qtilde.solvers.saddle.passes import SaddlePointSolver
from basix_qtilde.solvers.shell import Shell, shell_matrix
from basix_qtilde.solvers.system import System

TINY_SHIFT = 1e-5  # of the lowest eigenvalue: regular, yet nearly exact

_MOST = 2000  # iterations
_LARGEST_FACTORED = {2: 500_000, 3: 50_000}  # unknowns, for a last resort
_FACTORED = Method("factorisation", None)
_CHOSEN = Method("from_the_options", None)


class Solved(NamedTuple):
    """The owned entries of u, and the local vector of σ if the method gave one."""

    u: np.ndarray
    sigma: np.ndarray | None = None


class LinearSolver:
    """Solves with a `System`, and raises unless it converges.

    Args:
        lowest_eigenvalue: Above zero, for a system that harmonic forms may make singular; else 0.
            The preconditioner is then shifted, and so is the system until `deflate` is called.

    Attributes:
        guess: Owned entries from which the next solve may start, at any scale.
    """

    def __init__(self, system: System, options: Options, lowest_eigenvalue: float = 0.0) -> None:
        operator = system.operator
        self.system = replace(system, shift=TINY_SHIFT * lowest_eigenvalue)
        self._options, self.lowest_eigenvalue = options, lowest_eigenvalue
        self._preconditioner_shift = lowest_eigenvalue
        self._harmonic: HarmonicForms | None = None
        self._saddle: SaddlePointSolver | None = None
        self._progress = Progress(operator.comm)
        self.ksp = PETSc.KSP().create(operator.comm)
        self.ksp.setName("basix_qtilde")
        self.ksp.setOptionsPrefix(options.prefix)
        self.ksp.addConvergenceTest(self._progress, prepend=True)
        self._vectors = shell_matrix(system, operator.halo.owned, operator.comm).createVecs()
        # Whether the preconditioner is that of an earlier system, and whether it has grown slow.
        self._is_kept = self._is_worn = False
        self._cost: float | None = None  # iterations for each digit, while it was new
        self.guess: np.ndarray | None = None
        self._methods = self._plan()
        self._set_up()

    @property
    def iterations(self) -> int:
        """Of all solves and methods so far, inner ones included."""
        return self._progress.iterations

    @functools.cached_property
    def _difficulty(self) -> Difficulty:
        return difficulty.measure(self.system.operator)

    def _plan(self) -> list[Method]:
        """The methods to try, as far as the options leave a choice."""
        operator, options = self.system.operator, self._options
        if options.get("pc_type") is not None:
            return [_CHOSEN]
        if options.chosen("mg_", "pc_mg_", "pc_gamg_", "mat_type"):  # of the first method's levels
            return methods.default_methods(operator, Difficulty(1, 1, 1, 1))[:1]
        plan = methods.default_methods(operator, self._difficulty)
        if kind := options.get("ksp_type"):
            usable = [m for m in plan if m.configure and m.ksp_type in ("cg", kind)]
            return usable or methods.default_methods(operator, Difficulty(1, 1, 1, 1))[:1]
        small = operator.halo.index_map.size_global <= _LARGEST_FACTORED[operator.domain.n]
        if small and not options.chosen("ksp_max_it"):
            return [*(plan if operator.space.is_pressure else plan[:-1] or plan), _FACTORED]
        return plan

    def _set_up(self) -> None:
        """For the first of the methods."""
        ksp, options, method = self.ksp, self._options, self._methods[0]
        symmetric = self.system.operator.laplacian.symmetric
        ksp.getPC().setName(method.name)
        self._made_for = self.system
        self._progress.patience = method.patience if self._methods[1:] else math.inf
        with Timer("qtilde: preconditioner"), options.active():
            if method is _FACTORED:
                options.default(pc_type=direct.best_kind(symmetric))
            options.default(ksp_type=method.ksp_type if symmetric else "gmres")
            options.default(ksp_rtol=1e-10, ksp_max_it=_MOST)
            if options.get("ksp_type") in ("gmres", "fgmres"):
                options.default(ksp_gmres_restart=60)
            if options.get("pc_type") == "cholesky" and not symmetric:
                raise ValueError("The non-symmetric rule cannot use pc_type cholesky. Use lu.")
            self._configure(method)
            if direct.choose_package(options):
                ksp.setFromOptions()
            else:
                direct.factor_whole_matrix(ksp, options)
            # With ksp_type preonly PETSc skips the tolerance, which our refinement needs.
            ksp.rtol = float(options.use("ksp_rtol") or ksp.rtol)
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
        self._pc_type = ksp.getPC().getType()

    def _configure(self, method: Method) -> None:
        system, options, singular = self.system, self._options, self.lowest_eigenvalue > 0
        operator, chosen = system.operator, options.get("pc_type")
        self._matrix = matrix = shell_matrix(system, operator.halo.owned, operator.comm)
        assemble = options.get("mat_type") not in (None, "matfree", "shell", "python")
        if not (assemble and singular):
            options.use("mat_type")
        if assemble and not singular:
            matrix = system.assembled(0.0)
        self.ksp.setOperators(matrix, matrix)
        if method.configure:
            method.configure(
                SolverParts(self.ksp, options, system, matrix, self._preconditioner_shift)
            )
        elif chosen is None:
            self._saddle = saddle = SaddlePointSolver(system, options, self._progress)
            scale = system.scale
            Shell(
                lambda x: saddle.solve(x / scale, 1e-10, _MOST, None)[1], saddle.description
            ).precondition(self.ksp.getPC())
        elif chosen not in ("none", "jacobi"):
            assembled = matrix
            if singular or not assemble:
                self._preconditioner_shift = TINY_SHIFT * self.lowest_eigenvalue
                assembled = system.assembled(self._preconditioner_shift)
            self._give_entries(assembled)

    def _give_entries(self, assembled: PETSc.Mat) -> None:
        """For a PC that the user has chosen to be built from."""
        multilevel.attach_constants(assembled, self.system.operator)
        self.ksp.setOperators(self.ksp.getOperators()[0], assembled)

    def _adopt_changed_pc(self) -> None:
        """If the user has given the KSP's PC another type, keep that, and give it entries."""
        pc, entries = self.ksp.getPC(), self.ksp.getOperators()[1]
        if pc.getType() == self._pc_type:
            return
        self._pc_type, self._methods, self._saddle = pc.getType(), [_CHOSEN], None
        self._progress.patience, self._is_kept = math.inf, False
        self._options.forget_defaults()
        pc.setName(_CHOSEN.name)
        pc.setUseAmat(False)  # which multigrid leaves on
        if entries.getType() == "python" and self._pc_type not in ("none", "jacobi", "python"):
            self._give_entries(self.system.assembled(self._preconditioner_shift))

    def _change_method(self) -> None:
        if self._is_kept:
            self._options.forget_defaults()
            self._methods = self._plan()
        else:
            del self._methods[0]
        if self._methods[0] is _FACTORED:
            warn(
                f"No default iteration converged, so the matrix is now factored. "
                f"{self._difficulty.describe()} To factor it at once, give the option pc_type lu."
            )
        self._start_over()

    def _start_over(self) -> None:
        self._is_kept, self._is_worn, self._cost = False, False, None
        self._preconditioner_shift = self.lowest_eigenvalue
        ksp, comm, tolerances = self.ksp, self._options.comm, self.ksp.getTolerances()
        pc, self._saddle = PETSc.PC().create(comm), None
        pc.setOptionsPrefix(ksp.prefix)
        ksp.reset()
        ksp.setPC(pc)
        free_dropped(comm)
        self._options.forget_defaults()
        self._set_up()
        ksp.setTolerances(*tolerances)
        if self._harmonic:
            self.deflate(self._harmonic)

    def deflate(self, harmonic: HarmonicForms) -> None:
        """From now on, solve beside these forms.

        Their eigenvalue becomes the one that they have in the preconditioner.
        """
        self._harmonic, deflation = harmonic, np.sqrt(self._preconditioner_shift) * harmonic.loads
        self.system = replace(self.system, shift=0.0, deflation=deflation)
        self._matrix.setPythonContext(self.system)

    def renew(self, system: System, lowest_eigenvalue: float = 0.0) -> None:
        """Turn to a system on the same DOFs, and keep the preconditioner while it serves."""
        old, regular = self._made_for, not (lowest_eigenvalue or self.lowest_eigenvalue)
        self.system = replace(system, shift=TINY_SHIFT * lowest_eigenvalue, deflation=None)
        self.lowest_eigenvalue, self._harmonic = lowest_eigenvalue, None
        vars(self).pop("_difficulty", None)
        has_levels = self._methods[0].configure is not None
        if regular and has_levels and not self._is_worn and (kept := system.in_place_of(old)):
            self.system, self._is_kept, operator = kept, True, system.operator
            self._matrix = shell_matrix(kept, operator.halo.owned, operator.comm)
            self.ksp.getPC().setReusePreconditioner(True)
            self.ksp.setOperators(self._matrix, self.ksp.getOperators()[1])
            self._progress.patience = 20 + 20 * (self._cost or 2)
        else:
            self._options.forget_defaults()
            self._methods = self._plan()
            self._start_over()

    def _note_cost(self, iterations: int, from_zero: bool) -> None:
        if self.ksp.rtol < 1e-4:  # a looser solve is too short to tell
            cost = iterations / -math.log10(max(self.ksp.rtol, 1e-16))
            self._cost = self._cost or (cost if from_zero else None)
            self._is_worn = self._is_kept and cost > 1.5 * (self._cost or 2)

    def precondition(self, load: np.ndarray) -> np.ndarray:
        """One application of the preconditioner, as an approximation of S⁻¹."""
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
        ksp, usual, comm = self.ksp, self.ksp.rtol, self._options.comm
        if anywhere(comm, ~np.isfinite(load * self.system.scale)):
            raise ValueError("The right-hand side overflowed, or has NaN entries.")
        if (size := largest(comm, load)) == 0:
            return Solved(np.zeros_like(load))
        self._adopt_changed_pc()
        added = (
            0.0 if lift is None else lift[: self.system.operator.inverse.layout.halo.owned] / size
        )
        with (
            Timer("qtilde: solve"),
            self._options.active(),
            self._progress.shown(),
            tolerance(ksp, rtol or usual),
        ):
            (u, sigma), error = self._try_methods(load / size, rtol is None, added)
        if rtol is None and error > max(100 * usual, 1e-11):
            warn_of_accuracy("The solution", error, usual)
        u[self.system.operator.fixed] = 0  # S ignores these, so a caller could not correct them
        return Solved(size * u, None if sigma is None else size * sigma)

    def _try_methods(
        self, load: np.ndarray, checked: bool, lift: np.ndarray | float
    ) -> tuple[Solved, float]:
        guess, self.guess = self.guess, None
        while True:
            try:
                if self._saddle:
                    return self._by_passes(self._saddle, load, checked, lift)
                before = self.iterations
                u, error = refined_solve(
                    self.ksp, self._vectors, load, checked, self._progress, guess
                )
                self._note_cost(self.iterations - before, guess is None)
                return Solved(self.system.scale * u), error
            except ConvergenceError as failure:
                # A limit that the user has set is no reason to try something else.
                if not (self._methods[1:] or self._is_kept) or self.ksp.its >= self.ksp.max_it:
                    raise ConvergenceError(f"{failure} {self._difficulty.describe()}") from None
            self._change_method()

    def _by_passes(
        self, saddle: SaddlePointSolver, load: np.ndarray, checked: bool, lift: np.ndarray | float
    ) -> tuple[Solved, float]:
        ksp, before = self.ksp, self.iterations
        ksp.its = 0
        sigma, u, error = saddle.solve(load, ksp.rtol, ksp.max_it, self._harmonic, lift)
        if checked and not error < 1e-3:
            raise ConvergenceError(
                f"The linear solver did not converge: its error stays at {error:.1e}."
            )
        ksp.its, ksp.reason = self.iterations - before, ksp.ConvergedReason.CONVERGED_RTOL
        return Solved(u, self.system.operator.inverse.layout.halo.extend(sigma)), error
