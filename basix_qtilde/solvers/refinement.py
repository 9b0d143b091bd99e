"""A KSP's solve, with iterative refinement where it tests nothing or its result fails a check."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from basix_qtilde.parallel.collective import total
from basix_qtilde.solvers.callbacks import calling_back
from basix_qtilde.solvers.convergence import ConvergenceError, converge
from basix_qtilde.solvers.progress import Progress

_LOOSEST = 1e-4  # tolerance of a correction, whose size must still tell the error


@contextmanager
def tolerance(ksp: PETSc.KSP, rtol: float) -> Iterator[None]:
    """Give the KSP this relative tolerance for a while."""
    usual, ksp.rtol = ksp.rtol, rtol
    try:
        yield
    finally:
        ksp.rtol = usual


def _solve_from(guess: np.ndarray, ksp: PETSc.KSP, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
    x.array_w[:], usual = guess, ksp.getInitialGuessNonzero()
    with calling_back():
        energy = x.dot(ksp.getOperators()[0] @ x)
    x.scale(x.dot(rhs) / energy if energy > 0 else 0)
    ksp.setInitialGuessNonzero(True)
    try:
        converge(ksp, rhs, x)
    finally:
        ksp.setInitialGuessNonzero(usual)


def refined_solve(
    ksp: PETSc.KSP,
    vectors: tuple[PETSc.Vec, PETSc.Vec],
    load: np.ndarray,
    checked: bool,
    progress: Progress,
    guess: np.ndarray | None = None,
    fields: Sequence[slice] = (),
) -> tuple[np.ndarray, float]:
    """The solution, and the relative size of the last correction; zero if none was needed.

    Args:
        vectors: Two to work in.
        checked: Whether to check the true residual of a KSP that claims to have converged.
        guess: A solution of a like problem. The best multiple of it is the starting point.
        fields: Parts of the vectors, each with a diagonal near one, that are checked alone too.
    """
    (x, rhs), matrix, comm = vectors, ksp.getOperators()[0], ksp.comm.tompi4py()
    untested = ksp.getType() == "preonly" or ksp.getNormType() == ksp.NormType.NONE
    u, residual, last = np.empty(0), load, np.inf

    def norm(vector: np.ndarray) -> float:
        return float(np.sqrt(total(comm, vector @ vector)))

    for step in range(11):
        rhs.array_w[:], x.array_w[:], before = residual, 0, progress.iterations
        if step and not untested:
            enough = min(10 * ksp.rtol * norm(load) / norm(residual), _LOOSEST)
            with tolerance(ksp, max(enough, ksp.rtol)):
                converge(ksp, rhs, x)
        elif untested or guess is None:
            converge(ksp, rhs, x)
        else:
            _solve_from(guess, ksp, rhs, x)
        progress.iterations = before + ksp.its
        u = u + x.array_r if step else x.array_r.copy()
        change = norm(x.array_r) / (norm(u) or np.nan)
        if step and (change <= ksp.rtol or last / 2 < change < 1e-3):  # or down to rounding
            return u, change
        if not (untested or checked):
            return u, 0.0
        x.array_w[:], last = u, change
        with calling_back():
            matrix.mult(x, rhs)
        residual = load - rhs.array_r
        # This norm differs from the preconditioned one, so it gets a wide margin.
        is_met = not untested and norm(residual) <= 1e3 * ksp.rtol * norm(load)
        if is_met and all(
            norm(residual[part]) <= 10 * ksp.rtol * max(norm(load[part]), norm(u[part]))
            for part in fields
        ):
            return u, 0.0
    raise ConvergenceError(
        f"The linear solver did not converge: ksp_type {ksp.getType()} with pc_type "
        f"{ksp.getPC().getType()} leaves a relative error of {change:.3g}."
    )
