"""Errors and reductions that all ranks take part in."""

import os
import pickle
import sys
import warnings
from collections.abc import Hashable
from pathlib import Path

from mpi4py import MPI

import numpy as np


class together:
    """Raise on every rank what the body raises on any. The body must not communicate.

    It keeps no reference to an error, whose traceback would then hold the caller's objects.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        comm = self._comm
        is_ending = error is not None and not isinstance(error, Exception)
        if is_ending or comm.size == 1:
            return
        first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
        if first == comm.rank:
            comm.bcast(_portable(error), root=first)
        elif first < comm.size:
            raise comm.bcast(None, root=first) from None


def _portable(error: BaseException | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def total(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """The sum of an array over all ranks."""
    result = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def norms(comm: MPI.Comm, *vectors: np.ndarray) -> np.ndarray:
    """The Euclidean norm of each vector, from its owned entries."""
    return np.sqrt(total(comm, np.array([np.vdot(each, each).real for each in vectors])))


def anywhere(comm: MPI.Comm, flags: np.ndarray | bool) -> bool:
    """Whether any flag is set on any rank."""
    return bool(comm.allreduce(bool(np.any(flags)), MPI.LOR))


def geometric_mean(comm: MPI.Comm, values: np.ndarray) -> float:
    """Over all ranks; one if there are no values."""
    logarithm, count = total(comm, np.array([np.log(values).sum(), len(values)]))
    return float(np.exp(logarithm / max(count, 1)))


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """The largest absolute value on any rank; zero if there are no values."""
    values = np.abs(values) if np.iscomplexobj(values) else values
    return comm.allreduce(float(max(values.max(initial=0), -values.min(initial=0))), MPI.MAX)


def positive_range(comm: MPI.Comm, values: np.ndarray) -> tuple[float, float]:
    """The least positive value and the largest one, over all ranks."""
    low = comm.allreduce(float(values.min(where=values > 0, initial=np.inf)), MPI.MIN)
    return low, comm.allreduce(float(values.max(initial=0)), MPI.MAX)


def warn(message: str, cause: Hashable = None) -> None:
    """Warn at the user's own line, once for each cause in a call from there.

    Call it on all ranks, as a filter may make it an error.

    Args:
        cause: By default, the line that calls this.
    """
    package, frames = str(Path(__file__).parents[1]) + os.sep, [sys._getframe()]
    while frames[-1].f_back:
        frames.append(frames[-1].f_back)
    entry = max(i for i, each in enumerate(frames) if each.f_code.co_filename.startswith(package))
    # The record lies in the outermost of our frames, so it lasts exactly as long as the call.
    given = frames[entry].f_locals.setdefault("__warnings__", set())
    cause = cause or (frames[1].f_code, frames[1].f_lineno)
    del frames
    if cause not in given:
        given.add(cause)
        warnings.warn(message, stacklevel=entry + 2)
