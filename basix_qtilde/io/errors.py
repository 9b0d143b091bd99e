"""Errors from files: what they say, and that every rank raises them."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI


class UnusableMeshError(ValueError):
    """A cause that we can name, as a clause to follow "Cannot read FILE: "."""


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks what the block raises on any. The block must not communicate."""
    try:
        yield
    except Exception as error:
        comm.allgather(error)
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            raise failure
