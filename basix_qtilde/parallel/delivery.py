"""Set-up data on its way between neighbouring ranks."""

from mpi4py import MPI

import numpy as np

from basix_qtilde.parallel.lifetimes import lasting

_COUNTS, _ROWS = 1730, 1731  # tags


def _senders(comm: MPI.Comm, counts: dict[int, int]) -> dict[int, int]:
    """Who has how many rows for this rank, given how many it has for whom.

    This is the NBX algorithm of Hoefler, Siebert and Lumsdaine (2010), whose cost does not depend
    on the ranks that send nothing.
    """
    sends = [comm.issend(count, rank, _COUNTS) for rank, count in counts.items()]
    found, status, barrier = {}, MPI.Status(), None
    while not (barrier and barrier.Test()):
        if message := comm.improbe(MPI.ANY_SOURCE, _COUNTS, status):
            found[status.source] = message.recv()
        elif barrier is None and MPI.Request.Testall(sends):
            barrier = comm.Ibarrier()
    comm.Barrier()  # or a quick rank's next counts could be taken for these
    return dict(sorted(found.items()))


class Delivery:
    """Carries one row of an array to each of the given ranks. Only those ranks get a message."""

    def __init__(self, comm: MPI.Comm, destinations: np.ndarray) -> None:
        self._comm, self._order = lasting(comm), np.argsort(destinations, kind="stable")
        ranks, counts = np.unique(destinations, return_counts=True)
        self._out = dict(zip(ranks.tolist(), counts.tolist(), strict=True))
        self._in = _senders(self._comm, self._out) if comm.size > 1 else self._out

    def _exchange(self, rows: np.ndarray, out: dict[int, int], into: dict[int, int]) -> np.ndarray:
        parts = np.split(rows, np.cumsum(list(out.values()), dtype=int))
        sends = [
            self._comm.isend(part, rank, _ROWS) for rank, part in zip(out, parts, strict=False)
        ]
        arrived = [self._comm.recv(source=rank, tag=_ROWS) for rank in into]
        MPI.Request.Waitall(sends)
        return np.concatenate([rows[:0], *arrived])

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Deliver one row a destination, and return the rows that arrive here. Collective."""
        return self._exchange(rows[self._order], self._out, self._in)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """Answer each row that arrived, and return the answers to ours. Collective."""
        return self._exchange(rows, self._in, self._out)[np.argsort(self._order)]
