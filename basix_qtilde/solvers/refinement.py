"""Iterative refinement, until each field of a system is accurate in its own norm."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from basix_qtilde.parallel.collective import norms
from basix_qtilde.solvers.callbacks import calling_back
from basix_qtilde.solvers.convergence import ConvergenceError, converge
from basix_qtilde.solvers.progress import Progress

_MOST_PASSES = 30  # each of which halves an error
_DRAWS = np.random.default_rng(0).uniform(-1, 1, 8191)
_NOISE = (_DRAWS + np.sign(_DRAWS) / 2).astype(np.float32)


class Pass(NamedTuple):
    """What one pass of refinement found, with an entry for each field.

    Attributes:
        corrections: The norm of what the pass added.
        sizes: The norm of the field, or a larger one against which its error counts.
        bounds: The relative error that the new residual allows, where that tells anything.
    """

    corrections: ArrayLike
    sizes: ArrayLike
    bounds: ArrayLike = np.inf


def ratio(top: ArrayLike, bottom: ArrayLike) -> np.ndarray:
    """The quotient, in which zero over anything is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.equal(top, 0), 0.0, np.divide(top, bottom))


def scrambled(x: np.ndarray) -> np.ndarray:
    """x times numbers near ±1, the same at each call. A product then cancels as rounding does."""
    return x * np.resize(_NOISE, len(x))


def refine(
    correct: Callable[[float], Pass],
    rtol: float,
    *,
    first: float | None = None,
    loosest: float = 1e-4,
    is_doubtful: bool = False,
) -> np.ndarray:
    """Repeat a solve on what it leaves, and return an estimate of each field's relative error.

    That is within ten times rtol, unless the corrections have stopped shrinking.

    Args:
        correct: Solves for the residual to the given tolerance, and adds the result.
        first: The tolerance of the first pass, and the tightest of any; rtol by default.
        loosest: That of a pass which has little left to do, but whose size must tell the error.
        is_doubtful: Whether any correction may be all rounding. Otherwise only a large one may.
    """
    goal = first = first or rtol
    earlier = np.zeros(1)
    for count in range(1, _MOST_PASSES + 1):
        corrections, sizes, errors = np.broadcast_arrays(*map(np.atleast_1d, correct(goal)))
        changes, rates = ratio(corrections, sizes), ratio(corrections, earlier)
        expected = errors
        if earlier.any():  # or else the solver may be one that does nothing
            shares = np.where(changes > 1e3 * first, 1, np.clip(rates, goal, 1))
            expected = np.minimum(errors, shares * changes)
            errors = np.minimum(errors, changes) if is_doubtful else expected
        unmet = ~(errors <= 10 * rtol)
        if not unmet.any() or (count > 2 and not ((rates > 0) & (rates < 0.5))[unmet].any()):
            break
        worst = expected[np.isfinite(expected)].max(initial=rtol)
        earlier, goal = corrections, max(min(rtol / worst / 3, loosest), first)
    return errors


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
    *,
    checked: bool,
    progress: Progress,
    guess: np.ndarray | None = None,
    is_doubtful: bool = False,
) -> tuple[np.ndarray, float]:
    """A KSP's solution and its estimated error, refined if the KSP tests nothing or fails a check.

    Args:
        vectors: Two to work in.
        checked: Whether to check the true residual of a KSP that claims to have converged.
        guess: A solution of a like problem. The best multiple of it is the starting point.
        is_doubtful: Whether a small residual proves nothing, so that only corrections count.
    """
    (x, rhs), matrix, comm = vectors, ksp.getOperators()[0], ksp.comm.tompi4py()
    untested = ksp.getType() == "preonly" or ksp.getNormType() == ksp.NormType.NONE
    u, residual, share = np.empty(0), load, 0.0

    def correct(rtol: float) -> Pass:
        nonlocal u, residual, share
        rhs.array_w[:], x.array_w[:], before = residual, 0, progress.iterations
        with tolerance(ksp, rtol):
            if residual is load and guess is not None and not untested:
                _solve_from(guess, ksp, rhs, x)
            else:
                converge(ksp, rhs, x)
        progress.iterations, change = before + ksp.its, x.array_r.copy()
        u = change if residual is load else u + change
        if not (untested or checked):
            return Pass(1, 1, 0)
        x.array_w[:] = u
        with calling_back():
            matrix.mult(x, rhs)
        residual = load - rhs.array_r
        correction, size, left, whole = norms(comm, change, u, residual, load)
        share = float(ratio(left, whole))
        # This norm differs from the preconditioned one, so it gets a wide margin.
        margin = 0 if untested or is_doubtful else 1e3 * ksp.rtol
        return Pass(correction, size, 0 if share <= margin else np.inf)

    (error,) = refine(correct, ksp.rtol, is_doubtful=is_doubtful)
    if is_doubtful:  # a factorisation that rounding has ruined may find nothing to correct
        error = max(error, share)
    if not error < max(1e-3, 10 * ksp.rtol):
        raise ConvergenceError(
            f"The linear solver did not converge: ksp_type {ksp.getType()} with pc_type "
            f"{ksp.getPC().getType()} leaves a relative error of {error:.3g}."
        )
    return u, error
