"""Watching a solve: its count of iterations, a line on the terminal, and whether it is too slow."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from petsc4py import PETSc

from basix_qtilde.parallel import interrupts
from basix_qtilde.solvers.callbacks import guarded

_QUIET_SECONDS, _BETWEEN_LINES = 2.0, 0.25


def _is_shown(comm: MPI.Comm) -> bool:
    """mpiexec hides the terminal from its ranks, so the environment has the last word."""
    wish = os.environ.get("BASIX_QTILDE_PROGRESS")
    return comm.rank == 0 and (wish != "0" if wish else bool(sys.stderr and sys.stderr.isatty()))


class Progress:
    """A KSP's extra convergence test. It holds no PETSc object, so a KSP may hold it.

    Attributes:
        iterations: Of every KSP that it has watched.
        patience: How many more iterations a solve may seem to need, before it is stopped.
        grace: How many iterations it takes before that is judged.
        method, remark: For the line.
        relay: Is told of each iteration, with the residual norm over the first of its solve.
        interrupted: Whether it has stopped the last solve for Ctrl-C.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.iterations, self.patience, self._shown = 0, math.inf, _is_shown(comm)
        self._comm, self.method, self.remark, self.interrupted = comm, "", "", False
        self.grace = 10
        self.relay: Callable[[float], None] | None = None
        self._norms: list[float] = []
        self._next_line, self._width = math.inf, 0

    def watch(self, ksp: PETSc.KSP) -> None:
        stop = PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN
        ksp.addConvergenceTest(guarded(lambda *state: self(*state), stop), prepend=True)

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Around one solve. Its line appears only if it takes long, and goes when it ends."""
        self.interrupted = False
        self._next_line = time.monotonic() + _QUIET_SECONDS if self._shown else math.inf
        try:
            yield
        finally:
            if self._width:
                self._write("")
            self._next_line, self._width = math.inf, 0

    def _write(self, line: str) -> None:
        print(line.ljust(self._width), end="\r", file=sys.stderr, flush=True)
        self._width = len(line)

    def __call__(self, ksp: PETSc.KSP, step: int, norm: float) -> int:
        is_new = step > 0 and step >= len(self._norms)  # a restart repeats a step
        self.iterations += is_new
        self._norms[step:] = [norm]
        first = self._norms[0]
        if self.relay and is_new:
            self.relay(norm / first)
        self.interrupted = True  # if this raises
        interrupts.check(self._comm)
        self.interrupted = False
        if time.monotonic() > self._next_line and first > 0:
            self._next_line = time.monotonic() + _BETWEEN_LINES
            state = f"residual {norm / first:.1e}, wanted {ksp.rtol:.0e}"
            line = f"{self.method}: iteration {self.iterations}, {state}"
            self._write(f"{line}; {self.remark}" if self.remark else line)
        if step >= self.grace and 0 < ksp.rtol * first < norm:
            half = step // 2  # CG's residual does not fall steadily, so take the best so far
            gain = math.log(min(self._norms[: half + 1]) / min(self._norms)) / (step - half)
            missing = math.log(min(self._norms) / (ksp.rtol * first))
            if missing > gain * self.patience or step > 2 * self.patience + self.grace:
                return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        return PETSc.KSP.ConvergedReason.ITERATING
