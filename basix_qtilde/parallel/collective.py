"""Errors and reductions that all ranks take part in."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the body raises on any. The body must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first == comm.size:
        return
    if comm.rank == first and error is not None:
        comm.bcast(_portable(error), root=first)
        raise error
    raise comm.bcast(None, root=first)


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def total(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """The sum of an array over all ranks."""
    result = np.array(values, dtype=float)
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def anywhere(comm: MPI.Comm, flags: np.ndarray | bool) -> bool:
    """Whether any flag is set on any rank."""
    return bool(comm.allreduce(bool(np.any(flags)), MPI.LOR))


def geometric_mean(comm: MPI.Comm, values: np.ndarray) -> float:
    """Over all ranks; one if there are no values."""
    logarithm, count = total(comm, np.array([np.log(values).sum(), len(values)]))
    return float(np.exp(logarithm / max(count, 1)))
