"""The kernel of S, and a solver that works on its complement."""

import functools

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx.common import Timer

from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.null_space import HarmonicForms, harmonic_count, loose_constants
from basix_qtilde.solvers.convergence import ConvergenceError
from basix_qtilde.solvers.krylov import Krylov
from basix_qtilde.solvers.linear import LinearSolver
from basix_qtilde.solvers.system import Sizes, System


class HarmonicSolver:
    """Finds the harmonic forms, and solves S u + W p = load with p among them.

    Args:
        earlier: A solver on the same DOFs, with the same KSP, whose preconditioner may serve.

    Attributes:
        forms: The harmonic forms.
        pieces: For k = 0 or n, the indicators of the pieces on which they are constant.
    """

    def __init__(
        self, operator: Condensed, krylov: Krylov, earlier: "HarmonicSolver | None" = None
    ) -> None:
        self._earlier = vars(earlier).get("linear") if earlier else None
        self.operator, self.sizes = operator, Sizes(operator)
        self.krylov, self.options = krylov, krylov.options
        self.pieces = sp.csc_array((operator.halo.owned, 0))
        self.forms = HarmonicForms(operator.comm, *np.empty((2, operator.halo.owned, 0)))
        with Timer("qtilde: harmonic forms"):
            if operator.space.m == 1:
                self.pieces = loose_constants(operator)
                self.forms = HarmonicForms.of_pieces(operator.comm, self.pieces, operator.mass)
            else:
                self._search(harmonic_count(operator))

    @functools.cached_property
    def linear(self) -> LinearSolver:
        """Made when first needed, since known harmonic forms need no solve."""
        operator, sizes = self.operator, self.sizes
        if operator.space.is_pressure:
            pins = self._best_connected(self.pieces) if self.pieces.shape[1] else None
            return self._solver_for(System.of(operator, sizes, pins))
        if not self.forms.basis.shape[1]:
            return self._solver_for(System.of(operator, sizes))
        linear = self._shifted_solver()
        linear.deflate(self.forms)
        return linear

    def renewed(self, operator: Condensed) -> "HarmonicSolver":
        """The solver of another operator on the same DOFs. If that fails, this one still works."""
        linear = self.linear
        system, lowest = linear.system, linear.lowest_eigenvalue
        try:
            solver = HarmonicSolver(operator, self.krylov, self)
            _ = solver.linear
        except BaseException:
            linear.renew(system, lowest)
            if lowest:
                linear.deflate(self.forms)
            raise
        return solver

    def _shifted_solver(self) -> LinearSolver:
        system = System.of(self.operator, self.sizes)
        return self._solver_for(system, self.sizes.lowest_eigenvalue())

    def _solver_for(self, system: System, lowest_eigenvalue: float = 0.0) -> LinearSolver:
        if self._earlier is None:
            return LinearSolver(system, self.krylov, lowest_eigenvalue)
        self._earlier.renew(system, lowest_eigenvalue)
        return self._earlier

    def _best_connected(self, constants: sp.csc_array) -> np.ndarray:
        """The DOF with the largest diagonal in each piece, where this rank owns it.

        Tying it to zero makes S regular, and changes nothing if the data balance.
        """
        comm, diagonal = self.operator.comm, self.sizes.diagonal()
        weighted = sp.csc_array(sp.diags_array(diagonal) @ constants)
        weighted.resize((len(diagonal) + 1, constants.shape[1]))  # never empty
        own = weighted.max(axis=0).toarray().ravel()
        comm.Allreduce(own, best := np.empty_like(own), MPI.MAX)
        winners = np.where(own == best, comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, winners, MPI.MIN)
        return np.ravel(weighted.argmax(axis=0))[winners == comm.rank]

    def _search(self, count: int | None) -> None:
        """Inverse iteration from random vectors, until they are all found or one dies out."""
        operator = self.operator
        if count == 0:
            return
        self.linear = self._shifted_solver()
        random = np.random.default_rng([0, operator.comm.rank])
        while count is None or self.forms.basis.shape[1] < count:
            noise = random.standard_normal(operator.halo.owned) * operator.free()
            form = self._purify(noise / np.sqrt(operator.mass_diagonal()))
            if form is None and count is None:
                break
            if form is None:
                raise ConvergenceError(
                    f"The mesh has {count} harmonic forms, but the solver found only "
                    f"{self.forms.basis.shape[1]}. Try petsc_options with pc_type lu."
                )
            basis = np.column_stack([self.forms.basis, form])
            loads = np.column_stack([self.forms.loads, operator.mass(form)])
            self.forms = HarmonicForms(operator.comm, basis, loads)
        self.linear.deflate(self.forms)

    def _purify(self, x: np.ndarray) -> np.ndarray | None:
        """The harmonic part of x beyond the known forms, normalised; None if there is none.

        x has unit variance along each unit form, so a harmonic part below 1e-9 is as unlikely.
        """
        last = np.inf
        for _ in range(60):
            update = self.linear.solve(self.operator.apply(x), rtol=1e-5).u
            x = self.forms.remove(x - update)
            size = self.operator.norm(x)
            if size < 1e-9:
                return None
            change = self.operator.norm(self.forms.remove(update)) / size
            if change < 1e-9 or last / 2 < change < 1e-6:  # the next change would be rounding
                return x / size
            last = change
        raise ConvergenceError("The search for harmonic forms did not converge.")

    def solve(self, load: np.ndarray, rtol: float | None = None) -> np.ndarray:
        """The owned entries of the u that is orthogonal to the harmonic forms."""
        return self.forms.remove(self.linear.solve(self.forms.balanced(load), rtol).u)

    def solve_mixed(
        self, load: np.ndarray, lift: np.ndarray | None = None, rtol: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For k > 0, σ plus the lift as a local vector, and the same u."""
        u, sigma = self.linear.solve(self.forms.balanced(load), rtol, lift)
        u = self.forms.remove(u)
        if sigma is None:
            sigma = self.operator.sigma(self.operator.halo.extend(u))
        return sigma if lift is None else sigma + lift, u
