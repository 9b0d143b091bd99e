"""Solving a user's system: the lumped fields eliminated, and every field accurate."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from basix_qtilde.parallel.collective import anywhere
from basix_qtilde.parallel.lifetimes import free_dropped
from basix_qtilde.problems.variational.accuracy import EPS, RefinedSolution
from basix_qtilde.problems.variational.reduced_solver import ReducedSolver
from basix_qtilde.problems.variational.routes import Routes
from basix_qtilde.problems.variational.user_forms import BilinearForm
from basix_qtilde.solvers.convergence import ConvergenceError, warn_of_accuracy
from basix_qtilde.solvers.krylov import Krylov


class Eliminator:
    """Acts on local arrays like the user's Functions.

    Attributes:
        iterations: Those of the last `solve`, inner ones included.
        remaining: How many fields are left after the elimination.
    """

    def __init__(
        self, a: BilinearForm, bcs: Sequence[fem.DirichletBC] | None, krylov: Krylov
    ) -> None:
        self._unknowns, self._krylov, self.iterations = a.unknowns, krylov, 0
        self._routes = Routes(a, a.unknowns.split(a.unknowns.conditions(bcs)[0]))
        self._system, self._solver = self._routes.system, ReducedSolver(krylov)
        self.remaining = len(self._system.bases) - len(self._system.lumped)
        krylov.ksp.notes = self._routes.describe()

    def refresh(self, fixed: Sequence[np.ndarray]) -> None:
        """Follow the coefficients, the mesh if it has moved, and these masks of fixed DOFs."""
        free_dropped(self._unknowns.comm)
        self._system = self._routes.refresh(self._unknowns.split(fixed))
        self._krylov.ksp.notes = self._routes.describe()

    def multiply(self, x: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The product with the system, as if there were no conditions."""
        system, unknowns = self._system, self._unknowns
        loads = system.multiply(system.from_public(unknowns.split(x)))
        fields = [system.to_public_load(loads, field) for field in range(len(unknowns.spaces))]
        unknowns.join(fields, arrays := unknowns.zeros())
        return arrays

    def solve(
        self,
        loads: Sequence[np.ndarray],
        given: Sequence[np.ndarray],
        around: Sequence[np.ndarray] | None = None,
    ) -> list[np.ndarray]:
        """A local array for each field, from the loads and the values on the fixed DOFs.

        Args:
            around: For a step of Newton's method, the state that it corrects. The step's accuracy
                is then for that method to judge.
        """
        unknowns, solver, ksp = self._unknowns, self._solver, self._krylov.ksp
        if anywhere(unknowns.comm, not all(np.isfinite(each).all() for each in (*loads, *given))):
            raise ValueError("The right-hand side or a boundary value is NaN or infinite.")
        before, given = solver.iterations, unknowns.split(given)
        with self._krylov.options.active():
            found = self._try_ways(unknowns.split(loads), given, around)
        ksp.notes = [*self._routes.describe(), *solver.describe()]
        self.iterations, ksp.its = solver.iterations - before, found.steps
        if ksp.reason == ksp.ConvergedReason.ITERATING:  # nothing was left for it to solve
            ksp.reason = ksp.ConvergedReason.CONVERGED_ATOL
        errors = np.maximum(found.errors, found.rounding)
        if around is None and (errors > (limit := max(100 * ksp.rtol, 5e4 * EPS))).any():
            field, cause = int(errors.argmax()), ""
            if found.rounding[field] > limit:
                cause = (
                    "it is a small difference of large terms, as a flux is under a high pressure "
                    "or beside a seal. Subtract a reference level from the other fields"
                )
            others = ", ".join(
                str(each) for each in np.flatnonzero(errors > limit) if each != field
            )
            subject = f"Field {field}" + f" (and less so {others})" * bool(others)
            warn_of_accuracy(subject, min(errors[field], 1), ksp.rtol, cause)
        fields = self._system.to_public(found.x)
        for values, mask, own in zip(fields, self._system.public_fixed, given, strict=True):
            values[mask] = own[mask]
        return fields

    def _try_ways(
        self,
        loads: Sequence[np.ndarray],
        given: Sequence[np.ndarray],
        around: Sequence[np.ndarray] | None,
    ) -> RefinedSolution:
        """The first solution that is accurate, or else the last."""
        system, solver, ksp = self._system, self._solver, self._krylov.ksp
        has_values = anywhere(system.comm, any(each.any() for each in given))
        start = system.from_public(given) if has_values else None
        own = system.from_public(loads, loads=True)
        while True:
            try:
                solver.follow(system)
                found = RefinedSolution(system, solver, ksp, loads=own, start=start)
                self._require_met(found, around)
            except ConvergenceError as failure:
                if not solver.give_up():
                    failure.args = (f"{failure} The system may also be singular.",)
                    raise
            else:
                is_accurate = around or found.errors.max() <= max(100 * ksp.rtol, 5e8 * EPS)
                if is_accurate or not solver.give_up():
                    return found

    def _require_met(self, found: RefinedSolution, around: Sequence[np.ndarray] | None) -> None:
        unmet = found.unmet()
        if unmet and around:
            unmet = found.unmet(self._system.from_public(self._unknowns.split(around)))
        has_settled = not 1e-3 < found.errors.max() < np.inf
        if unmet and has_settled and (size := self._solver.kernel_size):
            raise ValueError(
                f"The system is singular, with a kernel of dimension {size}, and the right-hand "
                "side does not balance against it. Balance the sources, or add a condition."
            )
        if unmet:
            ksp, field = self._krylov.ksp, unmet[0]
            raise ConvergenceError(
                f"The linear solver did not converge in field {field}: ksp_type {ksp.getType()} "
                f"with pc_type {ksp.getPC().getType()} does not meet that field's equation."
            )
