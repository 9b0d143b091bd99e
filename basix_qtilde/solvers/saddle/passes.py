"""Iterative refinement on the mixed system, with σ as an unknown of its own.

Where the two halves of S differ by orders of magnitude, S u and M⁻¹ Dᵀ W u lose as many digits.
The residuals of the two equations do not. The first is Dᵀ W_b u - M σ, and the second is the load
less the left side.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from basix_qtilde.operators.mixed import MixedSystem
from basix_qtilde.operators.null_space import HarmonicForms
from basix_qtilde.parallel.collective import geometric_mean, largest, norms, total
from basix_qtilde.parallel.lifetimes import PythonContext
from basix_qtilde.solvers.callbacks import guarded
from basix_qtilde.solvers.krylov import MOST
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.progress import Progress
from basix_qtilde.solvers.refinement import Pass, ratio, refine, scrambled
from basix_qtilde.solvers.saddle.hodge_splitting import HodgeSplitting
from basix_qtilde.solvers.saddle.minres import Minres
from basix_qtilde.solvers.saddle.riesz_maps import LaplacianWeights
from basix_qtilde.solvers.system import System

_PASS = 2e-6  # the tolerance of one pass, so that two reach the default
_ROUGH = 1e-2  # that of a pass whose size matters more than its digits
_SIGMA = 1e-2  # the weight of σ's error, which as a derivative of u may be larger


class SaddlePointSolver(PythonContext):
    """Solves S u = load to a relative error in u and σ, which it estimates from its corrections.

    It is the context of a KSP of type "python", whose residual norm is that estimate, and of
    its PC.

    Attributes:
        harmonic: The forms beside which to solve.
        lift: What the caller adds to σ. The two may nearly cancel, and the sum is what counts.
        is_doubtful: Whether the coefficients differ so much that rounding may rival the tolerance.
        rounding: If so, the relative error that it may have caused in the last solve.
        sigma: The owned entries of the last solve's.
    """

    def __init__(self, system: System, options: Options, progress: Progress) -> None:
        operator, comm = system.operator, system.operator.comm
        self._system, weights = MixedSystem(operator), LaplacianWeights.of(operator)
        highest = largest(comm, weights.reaction)
        lowest = comm.allreduce(weights.reaction.min(initial=np.inf), MPI.MIN)
        self._method: HodgeSplitting | Minres
        if lowest >= (1 - 1e-6) * highest:
            self._method = HodgeSplitting(self._system, weights, highest, options, progress)
        else:
            self._method = Minres(self._system, weights, options, progress)
        self._progress = progress
        self.harmonic: HarmonicForms | None = None
        self.lift: np.ndarray | float = 0.0
        self.is_doubtful, self.rounding = False, 0.0
        self.sigma, self._scale, self._error = np.empty(0), system.scale, 1.0
        # The square of the least σ that an exact load of norm one causes.
        self._mass, stiffness = operator.mass_diagonal(), next(operator.diagonals())
        self._response = geometric_mean(comm, self._mass[stiffness > 0] / stiffness[stiffness > 0])

    @guarded
    def solve(self, ksp: PETSc.KSP, load: PETSc.Vec, x: PETSc.Vec) -> None:
        """A monitor sees each inner iteration, its relative residual times the error so far."""

        def report(share: float) -> None:
            ksp.its, ksp.norm = ksp.its + 1, self._error * share
            ksp.logConvergenceHistory(ksp.norm)
            ksp.monitor(ksp.its, ksp.norm)

        ksp.norm = self._error = 1.0
        ksp.reason = ksp.ConvergedReason.DIVERGED_BREAKDOWN  # unless this ends
        ksp.logConvergenceHistory(1.0)
        ksp.monitor(0, 1.0)
        self._progress.relay = report
        try:
            u = self._refine(load.array_r, max(ksp.rtol, ksp.atol), ksp.max_it)
        finally:
            self._progress.relay = None
        x.array_w[:] = u / self._scale
        ksp.norm, ksp.reason = self._error, ksp.ConvergedReason.CONVERGED_RTOL

    @guarded
    def apply(self, _: PETSc.PC, load: PETSc.Vec, x: PETSc.Vec) -> None:
        """A whole solve, as the preconditioner of another Krylov method."""
        free = self.harmonic.balanced(load.array_r) if self.harmonic else load.array_r
        x.array_w[:] = self._refine(free / self._scale, 1e-10, MOST)

    def view(self, owner: PETSc.KSP | PETSc.PC, viewer: PETSc.Viewer) -> None:
        if isinstance(owner, PETSc.PC) and viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"  {self._method.description}\n")

    def _refine(self, load: np.ndarray, rtol: float, most: int) -> np.ndarray:
        harmonic, lift = self.harmonic, self.lift
        system, operator, comm = self._system, self._system.operator, self._system.operator.comm

        def size_of(sigma: np.ndarray) -> float:
            return float(np.sqrt(total(comm, sigma @ system.mass(sigma))))

        # A coexact load has no σ, so its error needs another scale, well above rounding.
        least_sigma = 1e-4 * np.sqrt(self._response * total(comm, load @ (load / self._mass)))
        sigma, u = np.zeros(system.halo.owned), np.zeros_like(load)
        self._error = 1.0
        changes: list[float] = []

        def correct(goal: float) -> Pass:
            nonlocal sigma, u
            first, second = np.zeros_like(sigma), load
            if changes:
                first = system.adjoint(u) - system.mass(sigma)
                second = load - system.balance(sigma, u)
                second = harmonic.balanced(second) if harmonic else second
            new_sigma, new_u = self._method.correct(first, second, goal, most)
            new_u = harmonic.remove(new_u) if harmonic else new_u
            changes.append(judge(new_sigma, new_u, sigma + new_sigma, u + new_u))
            if self.is_doubtful and len(changes) > 2 and changes[-1] > changes[-2]:
                return Pass(changes[-2], 1)  # The residual was rounding, and would spoil u.
            sigma, u, self._error = sigma + new_sigma, u + new_u, self._error * goal
            bound = max(10 * _PASS, 100 * rtol) if self.is_doubtful else _PASS
            return Pass(changes[-1], 1, bound if len(changes) == 1 else np.inf)

        def judge(
            new_sigma: np.ndarray, new_u: np.ndarray, sigma: np.ndarray, u: np.ndarray
        ) -> float:
            """The largest relative change."""
            sizes = [operator.norm(u) or 1.0, (size_of(sigma + lift) + least_sigma) / _SIGMA]
            corrections = [operator.norm(new_u), size_of(new_sigma)]
            if self.is_doubtful:  # A weighted norm misses the cells where its weight is small.
                plain = norms(comm, new_u, new_sigma, u, sigma + lift)
                term, whole = norms(comm, system.balance(sigma + lift, None), load)
                least = float(ratio(1e-4 * whole * plain[3], term))  # a coexact load has no σ
                corrections += [*plain[:2]]
                sizes += [plain[2], max(plain[3], least)]
            return float(ratio(corrections, sizes).max())

        errors = refine(correct, rtol, first=_PASS, loosest=_ROUGH, is_doubtful=self.is_doubtful)
        if self.is_doubtful:  # Passes that round alike agree, so solve for other rounding too.
            noise = np.finfo(float).eps * scrambled(system.adjoint(scrambled(u)))
            new_sigma, new_u = self._method.correct(noise, np.zeros_like(u), _ROUGH, most)
            self.rounding = judge(
                new_sigma, harmonic.remove(new_u) if harmonic else new_u, sigma, u
            )
        self._error, self.sigma = float(errors.max()), sigma
        return u
