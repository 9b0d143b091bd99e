"""The kernel of S, and a solver that works on its complement."""

import functools

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx.common import Timer

from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.inclusions import Inclusions, find_inclusions
from basix_qtilde.operators.null_space import HarmonicForms, harmonic_count, loose_constants
from basix_qtilde.parallel.collective import largest, total
from basix_qtilde.solvers.convergence import ConvergenceError, warn_of_accuracy
from basix_qtilde.solvers.krylov import Krylov
from basix_qtilde.solvers.linear import LinearSolver, Solved
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.refinement import scrambled
from basix_qtilde.solvers.sealed import SealedSolver
from basix_qtilde.solvers.system import Sizes, System

_FEW = 4  # deeply sealed inclusions, whose levels take fewer iterations than a second set-up costs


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
        pins = (
            self._best_connected(self.pieces)
            if self.pieces.shape[1] and self._pins_pieces
            else None
        )
        if (inclusions := self._inclusions) and inclusions.is_lost.any():
            lost = self._best_connected(
                inclusions.indicators[:, np.flatnonzero(inclusions.is_lost)]
            )
            pins = lost if pins is None else np.union1d(pins, lost)
        if pins is not None or not self.forms.basis.shape[1]:
            return self._solver_for(System.of(operator, sizes, pins))
        linear = self._shifted_solver()
        linear.deflate(self.forms)
        return linear

    @functools.cached_property
    def _inclusions(self) -> Inclusions | None:
        held = functools.partial(self._best_connected, self.pieces)
        return find_inclusions(self.operator, self.sizes.diagonal, held)

    @property
    def _pins_pieces(self) -> bool:
        """Whether each closed piece is tied down at one DOF. Otherwise its constant is deflated."""
        return self.operator.space.is_pressure or self._inclusions is not None

    @functools.cached_property
    def sealed(self) -> SealedSolver | None:
        """What stands in for `linear` where the coefficients have a high contrast."""
        if not (inclusions := self._inclusions):
            return None
        levels = None
        if np.count_nonzero(inclusions.is_lost) > _FEW:
            options = Options(self.operator.comm, None, f"{self.options.prefix}levels_")
            levels = HarmonicSolver(inclusions.softened(self.operator), Krylov(options)).linear
        return SealedSolver(self.linear, inclusions, self.pieces, levels)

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
        if not constants.shape[1]:
            return np.empty(0, int)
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

    def projected(self, load: np.ndarray) -> np.ndarray:
        """The load less that of its harmonic part. With none, it is the same array."""
        if self.sealed and self.pieces.shape[1]:  # Mere rounding must not reach a sealed inclusion.
            sums, gross = total(self.operator.comm, np.array([load, abs(load)]) @ self.pieces)
            if (abs(sums) <= 1e-14 * gross).all():
                return load
        return self.forms.balanced(load)

    def note_flows(self, flows: np.ndarray) -> None:
        """Say how large the terms in each row are, for `balanced`."""
        if self.sealed:
            self.sealed.note_flows(flows)

    def balanced(self, residual: np.ndarray) -> np.ndarray:
        """The residual less its harmonic part, which is only an error."""
        return (self.sealed or self.forms).balanced(residual)

    def _solve(self, load: np.ndarray, rtol: float | None, lift: np.ndarray | None) -> Solved:
        if rtol is None and self.sealed:
            self.note_flows(load := self.projected(load))
        load = self.balanced(load)
        if self.sealed:
            return Solved(self.forms.remove(self.sealed.solve(load, rtol)))
        u, sigma = self.linear.solve(load, rtol, lift)
        return Solved(self.forms.remove(u), sigma)

    def solve(self, load: np.ndarray, rtol: float | None = None) -> np.ndarray:
        """The owned entries of the u that is orthogonal to the harmonic forms.

        Args:
            rtol: In place of the KSP's, from a caller that refines the result itself, and has
                called `note_flows`.
        """
        return self._solve(load, rtol, None).u

    def solve_mixed(
        self, load: np.ndarray, lift: np.ndarray | None = None, rtol: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve for σ plus the lift, as a local vector, and for u as in `solve`; k > 0."""
        u, sigma = self._solve(load, rtol, lift)
        if sigma is None:
            sigma = self.operator.sigma(self.operator.halo.extend(u))
            if rtol is None and self.linear.is_doubtful:
                self._warn_of_cancellation(u, sigma if lift is None else sigma + lift)
        return sigma if lift is None else sigma + lift, u

    def _warn_of_cancellation(self, u: np.ndarray, sigma: np.ndarray) -> None:
        """Where σ is derived from u, it takes on the rounding of each term."""
        operator, rtol = self.operator, self.linear.ksp.rtol
        noise = operator.sigma(operator.halo.extend(scrambled(u)))
        error = np.finfo(float).eps * largest(operator.comm, noise)
        if error > max(100 * rtol, 1e-11) * (size := largest(operator.comm, sigma)) > 0:
            warn_of_accuracy("σ", min(error / size, 1), rtol)
