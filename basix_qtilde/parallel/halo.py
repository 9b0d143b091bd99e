"""The exchange of values between the owners of indices and their ghosts."""

import functools

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap

from basix_qtilde.parallel.delivery import Delivery
from basix_qtilde.parallel.lifetimes import lasting


class Halo:
    """An index map with its exchanges. A local vector holds the owned entries, then the ghosts."""

    def __init__(self, comm: MPI.Comm, index_map: IndexMap) -> None:
        self.comm, self.index_map = lasting(comm), index_map
        self.owned: int = index_map.size_local
        self.size: int = self.owned + index_map.num_ghosts
        self.start: int = index_map.local_range[0]

    @classmethod
    def create(cls, comm: MPI.Comm, owned: int, ghosts: np.ndarray, owners: np.ndarray) -> "Halo":
        ghosts, owners = ghosts.astype(np.int64), owners.astype(np.int32)
        return cls(comm, IndexMap(comm, int(owned), ghosts, owners, 1729))

    @classmethod
    def of_places(
        cls, comm: MPI.Comm, owned: int, owners: np.ndarray, places: np.ndarray
    ) -> "Halo":
        """A halo from each ghost's owner, and its local index on that rank."""
        delivery = Delivery(comm, owners)
        ghosts = delivery.reply(delivery.send(places.astype(np.int64)) + (comm.exscan(owned) or 0))
        return cls.create(comm, owned, ghosts, owners)

    def widened(self, width: int) -> "Halo":
        """The halo of vectors that have ``width`` successive entries for each index."""
        ghosts = (width * self.index_map.ghosts[:, None] + np.arange(width)).ravel()
        return Halo.create(
            self.comm, width * self.owned, ghosts, np.repeat(self.index_map.owners, width)
        )

    def renumbered(self, positions: np.ndarray) -> "Halo":
        """The halo of vectors whose owned entries have moved to ``positions``. Collective."""
        if self.comm.size == 1:
            return self
        owners, delivery = self.index_map.owners, Delivery(self.comm, self.index_map.owners)
        moved = positions[delivery.send(self.index_map.ghosts) - self.start].astype(np.int64)
        return Halo.create(self.comm, self.owned, delivery.reply(self.start + moved), owners)

    @functools.cached_property
    def _exchange(self) -> tuple[la.Vector, np.ndarray]:
        """A DOLFINx vector of just the shared entries, and where the owned ones are in ours."""
        owners, ghosts = self.index_map.owners, self.index_map.ghosts
        delivery = Delivery(self.comm, owners)
        shared, places = np.unique(delivery.send(ghosts) - self.start, return_inverse=True)
        numbers = delivery.reply(places + (self.comm.exscan(len(shared)) or 0))
        border = Halo.create(self.comm, len(shared), numbers, owners)
        return la.vector(border.index_map, dtype=np.float64), shared

    @functools.cached_property
    def _complex_buffer(self) -> la.Vector:
        return la.vector(self._exchange[0].index_map, dtype=np.complex128)

    def _exchange_for(self, x: np.ndarray) -> tuple[la.Vector, np.ndarray]:
        return (self._complex_buffer, self._exchange[1]) if np.iscomplexobj(x) else self._exchange

    @property
    def border(self) -> np.ndarray:
        """The local indices that other ranks have too. Collective."""
        if self.comm.size == 1:
            return np.empty(0, int)
        return np.append(self._exchange[1], np.arange(self.owned, self.size))

    def global_indices(self) -> np.ndarray:
        return np.concatenate([self.start + np.arange(self.owned), self.index_map.ghosts])

    def to_global(self, indices: np.ndarray) -> np.ndarray:
        """The global numbers of some local indices, in the same shape."""
        local = np.ascontiguousarray(indices, np.int32)
        return self.index_map.local_to_global(local.ravel()).reshape(local.shape)

    def owners(self, ghosts: np.ndarray) -> np.ndarray:
        """The ranks that own these local ghost indices."""
        return self.index_map.owners[ghosts - self.owned]

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Copy the owners' entries to the ghosts, in place."""
        if self.comm.size > 1:
            buffer, shared = self._exchange_for(x)
            buffer.array[: len(shared)] = x[shared]
            buffer.scatter_forward()
            x[self.owned :] = buffer.array[len(shared) :]
        return x

    def reverse(self, x: np.ndarray) -> np.ndarray:
        """Add the ghosts' entries to the owners', in place."""
        if self.comm.size > 1:
            buffer, shared = self._exchange_for(x)
            np.concatenate([x[shared], x[self.owned :]], out=buffer.array)
            buffer.scatter_reverse(la.InsertMode.add)
            x[shared] = buffer.array[: len(shared)]
        return x

    def sum(self, x: np.ndarray) -> np.ndarray:
        """Give every copy of an entry the sum of all its copies, in place."""
        return self.forward(self.reverse(x))

    def sum_on_border(self, values: np.ndarray) -> np.ndarray:
        """`sum` for the entries at `border` alone, as a new array."""
        buffer = self._exchange[0]
        buffer.array[:] = values
        buffer.scatter_reverse(la.InsertMode.add)
        buffer.scatter_forward()
        return buffer.array.copy()

    def extend(self, owned: np.ndarray) -> np.ndarray:
        """A new local vector from its owned entries."""
        return self.forward(np.concatenate([owned, np.zeros(self.size - self.owned, owned.dtype)]))

    def mark(self, indices: np.ndarray) -> np.ndarray:
        """A local mask of the indices that any rank names."""
        marks = np.zeros(self.size, bool)
        marks[indices] = True
        if self.comm.size > 1:
            marks[self.border] = self.sum_on_border(marks[self.border]) > 0
        return marks
