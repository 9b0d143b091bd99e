"""Solving at a high contrast, until the error is small in each cell and each sealed inclusion."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.operators.inclusions import Inclusions
from basix_qtilde.parallel.collective import largest, norms, total
from basix_qtilde.solvers.callbacks import calling_back
from basix_qtilde.solvers.convergence import warn_of_accuracy
from basix_qtilde.solvers.linear import LinearSolver
from basix_qtilde.solvers.refinement import Pass, ratio, refine
from basix_qtilde.solvers.shell import Shell, shell_matrix

_EPS = np.finfo(float).eps
_INNER = 1e-2  # the tolerance of the usual solver, where it is only a preconditioner
_MOST = 60  # outer iterations in one pass of refinement


class SealedSolver:
    """FGMRES on S, in a norm that measures the error that a residual stands for.

    That is each DOF's residual over its diagonal, and each inclusion's net residual over the
    conductance of its seal. The preconditioner shifts each inclusion's level, and then runs the
    usual solver, in whose system the most deeply sealed inclusions are tied down.

    Args:
        pieces: The indicators of the closed pieces, in each of which the loads must balance.
        softened: The solver of `Inclusions.softened`, which then finds the levels. Without it each
            is shifted by itself, and the iterations grow with the number of inclusions.
    """

    def __init__(
        self,
        linear: LinearSolver,
        inclusions: Inclusions,
        pieces: sp.csc_array,
        softened: LinearSolver | None,
    ) -> None:
        self._linear, self._softened = linear, softened
        self._inclusions, self._pieces = inclusions, pieces
        self._operator = operator = linear.system.operator
        self._comm, count = operator.comm, operator.halo.index_map.size_global
        # Rounding limits how much more the rows of a cell with a jump inside can count.
        self._emphasis = np.minimum(inclusions.hidden, max(linear.ksp.rtol / (100 * _EPS), 1))
        self._weights = self._emphasis / linear.system.sizes.diagonal()
        self._level_weight = np.sqrt(count)  # a level counts as if all DOFs had that error
        self._width = count ** (1 / operator.domain.n)
        # CG minimises an energy, in which the seals count for nothing. Its norm may grow there.
        linear.ksp.divtol = max(linear.ksp.divtol, 1e30)
        self._flows = np.zeros(operator.halo.owned)

    @property
    def has_inclusions(self) -> bool:
        return len(self._inclusions.conductances) > 0

    def note_flows(self, flows: np.ndarray) -> None:
        """Say how large the terms in each row are, and so where rounding comes from."""
        self._flows = abs(flows)

    def balanced(self, load: np.ndarray) -> np.ndarray:
        """The load with each closed piece's imbalance taken off where the flows are."""
        if not self._pieces.shape[1]:
            return load
        sums, gross = total(self._comm, np.array([load, self._flows]) @ self._pieces)
        return load - self._flows * (self._pieces @ (sums / np.where(gross > 0, gross, np.inf)))

    def _rounding(self) -> np.ndarray:
        """The rounding of each level. In a closed piece it gains what the rest loses."""
        pieces, comm, squares = self._pieces, self._comm, self._flows**2
        indicators = self._inclusions.indicators
        own = total(comm, squares @ indicators)
        if pieces.shape[1]:
            homes = total(comm, (indicators.T @ pieces).toarray()) > 0
            has_most = homes.any(axis=1) & (2 * own > homes @ total(comm, squares @ pieces))
            for inclusion in np.flatnonzero(has_most):
                rest = pieces @ homes[inclusion] - indicators[:, [inclusion]].toarray().ravel()
                own[inclusion] = total(comm, squares @ rest)
        return _EPS * np.sqrt(own) / self._inclusions.conductances

    def _scaled(self, residual: np.ndarray) -> np.ndarray:
        """The DOFs' entries, followed on the first rank by those of the inclusions."""
        nets = total(self._comm, residual @ self._inclusions.indicators)
        levels = nets / self._inclusions.conductances
        return np.append(self._weights * residual, self._level_weight * levels[: self._extra])

    @property
    def _extra(self) -> int:
        return 0 if self._comm.rank else len(self._inclusions.conductances)

    def error(self, residual: np.ndarray) -> float:
        """An estimate of the norm of the error that leaves this residual."""
        ksp = self._linear.ksp
        (size,) = norms(self._comm, self._scaled(residual))
        # A smooth error leaves less of a residual. Only a preconditioned norm has seen that.
        has_seen = ksp.getNormType() == ksp.NormType.PRECONDITIONED
        return size if has_seen and not self._inclusions.is_lost.any() else size * self._width

    def _precondition(self, scaled: np.ndarray) -> np.ndarray:
        operator, inclusions, owned = self._operator, self._inclusions, len(self._weights)
        levels = self._comm.bcast(scaled[owned:]) / self._level_weight
        residual = scaled[:owned] / self._weights
        if self._softened:
            x = self._shifts(self._softened, residual, levels * inclusions.conductances)
        else:
            x = inclusions.indicators @ levels
        rest = residual - operator.apply(x)
        x += self._linear.solve(rest * operator.free(), _INNER).u
        return np.append(x, np.zeros(self._extra))

    def _shifts(self, softened: LinearSolver, residual: np.ndarray, nets: np.ndarray) -> np.ndarray:
        """The levels of the tied inclusions, from the residual outside them and its sum in each."""
        indicators, linear = self._inclusions.indicators, self._linear
        counts = total(self._comm, indicators.sum(axis=0))
        # Of nested inclusions, the last is the outermost.
        numbers = self._inclusions.is_lost * (1 + np.arange(len(nets)))
        outermost = np.rint((indicators * numbers).max(axis=1).toarray().ravel()).astype(int) - 1
        load = np.where(outermost < 0, residual, (nets / counts)[outermost])
        before = softened.iterations
        y = softened.solve(load * self._operator.free(), _INNER).u
        linear.krylov.progress.iterations += softened.iterations - before
        return np.where(outermost < 0, 0, (total(self._comm, y @ indicators) / counts)[outermost])

    def _iterate(self, residual: np.ndarray, rtol: float) -> np.ndarray:
        comm, owned = self._comm, len(residual)
        product = Shell(lambda x: self._scaled(self._operator.apply(x[:owned])))
        matrix, ksp = shell_matrix(product, owned + self._extra, comm), PETSc.KSP().create(comm)
        ksp.setOperators(matrix)
        ksp.setType("fgmres")
        ksp.setGMRESRestart(_MOST)
        ksp.setTolerances(rtol=max(rtol, 1e-13), atol=0, max_it=_MOST)
        Shell(self._precondition).precondition(ksp.getPC())
        x, rhs = matrix.createVecs()
        rhs.array_w[:] = self._scaled(residual)
        with calling_back():
            ksp.solve(rhs, x)
        # The caller judges the result by its true residual, so it need not have converged.
        solution = x.array_r[:owned].copy()
        for each in ksp, matrix, x, rhs:
            each.destroy()
        return solution

    def solve(self, load: np.ndarray, rtol: float | None = None) -> np.ndarray:
        """Solve for the owned entries of u, with the arguments of `LinearSolver.solve`."""
        linear, comm, x, residual = self._linear, self._comm, np.zeros_like(load), load
        if not np.isfinite(size := largest(comm, load)):
            raise ValueError("The right-hand side overflowed, or has NaN entries.")
        if size == 0:
            return x

        def correct(goal: float) -> Pass:
            nonlocal residual
            is_plain = residual is load and not self._inclusions.is_lost.any()
            change = linear.solve(load, goal).u if is_plain else self._iterate(residual, goal)
            np.add(x, change, out=x)
            residual = self.balanced(load - self._operator.apply(x))
            correction, size = norms(comm, change, x)
            return Pass(correction, size, ratio(self.error(residual), size))

        (error,) = refine(correct, rtol or linear.ksp.rtol, loosest=0.1)
        if rtol is None:
            self.warn_if_inaccurate("The solution", largest(comm, x), error)
        return x

    def warn_if_inaccurate(self, subject: str, size: float, error: float) -> None:
        """Warn of lost accuracy, given the solution's ``size`` and the ``error`` left in it."""
        inclusions, rtol, comm = self._inclusions, self._linear.ksp.rtol, self._comm
        rounding = float(ratio(self._rounding().max(initial=0), size))
        if error < 1e3 * rounding:  # which then explains it
            error, rounding = 0.0, max(error, rounding)
        if self._linear.is_quiet:  # Deflation may leave so little that rounding shows.
            error, rounding = error * (error > 1e-6), 0.0
        least = max(100 * rtol, 1e-11)
        if (hidden := rtol * largest(comm, np.asarray(inclusions.hidden / self._emphasis))) > least:
            # It also hides from the estimate, so a refinement that has stalled vouches for nothing.
            cause = (
                "a coefficient jumps by a large factor inside a cell. Make it constant on each "
                "cell, or let the mesh follow the jump"
            )
            size = max(hidden, rounding) if error <= least else 1
            warn_of_accuracy(subject, min(size, 1), rtol, cause)
        elif not error <= max(least, rounding):
            cause = "the coefficients differ too much for double precision"
            warn_of_accuracy(subject, min(error, 1), rtol, cause)
        elif not rounding <= least:
            cause = (
                "the flows inside a sealed inclusion are so large that their rounding rivals the "
                "flow through its seal"
            )
            warn_of_accuracy(subject, min(rounding, 1), rtol, cause)
