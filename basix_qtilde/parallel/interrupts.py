"""Ctrl-C, taken at a point where all ranks can stop together and nothing is half done."""

import functools
import signal
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from mpi4py import MPI

import numpy as np

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_pressed = np.zeros(1, bool)
# For each deferring call under way, the ranks of its last check, who check again at its end.
_checked: list[MPI.Comm | None] = [None]


def _note(*_: object) -> None:
    if _pressed[0]:  # a second press does not wait
        _pressed[0] = False
        raise KeyboardInterrupt
    _pressed[0] = True


def deferring(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make Ctrl-C wait for a `check` in this function, or for its end.

    A handler that the program has installed for SIGINT is left alone.
    """

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        takes_over = (
            signal.getsignal(signal.SIGINT) is signal.default_int_handler
            and threading.current_thread() is threading.main_thread()
        )
        _checked.append(None)
        try:
            if takes_over:
                signal.signal(signal.SIGINT, _note)
            result = function(*arguments, **keywords)
            if (comm := _checked[-1]) is not None:
                check(comm)
            return result
        finally:
            _checked.pop()
            if takes_over:
                signal.signal(signal.SIGINT, signal.default_int_handler)
                if _pressed[0]:
                    _pressed[0] = False
                    raise KeyboardInterrupt

    return call


def check(comm: MPI.Comm) -> None:
    """Raise KeyboardInterrupt on all ranks if any has had Ctrl-C. Collective."""
    _checked[-1], anywhere = comm, _pressed.copy()
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, anywhere, MPI.LOR)
    if anywhere[0]:
        _pressed[0] = False
        raise KeyboardInterrupt
