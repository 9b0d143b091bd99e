"""The loops of batches.c: which cells share a vector register, and how they reach a vector."""

import functools

import numpy as np

from basix_qtilde.kernels import build
from basix_qtilde.kernels.build import LANES
from basix_qtilde.kernels.indices import narrow
from basix_qtilde.kernels.signed_indices import SignedIndices


class Batches:
    """An order of the cells, in which each LANES of them make a batch.

    A chain is a row of cells that are turned alike. Where a batch lies in one, and a vector is
    numbered by `first_seen`, the same DOF of all its cells is one run of entries. One instruction
    then moves it. Any other DOF is moved entry by entry.

    Attributes:
        order: The cell in each lane of each batch.
    """

    def __init__(self, order: np.ndarray, ends: np.ndarray) -> None:
        self.order, self._ends = narrow(order), narrow(ends)
        self.count = -(-len(order) // LANES)

    @classmethod
    def plain(cls, cells: int) -> "Batches":
        """The cells as they come."""
        return cls(np.arange(cells), np.array([cells]))

    @classmethod
    def along_chains(cls, low: np.ndarray, high: np.ndarray) -> "Batches":
        """Order the cells along chains, given each axis's two end facets as (cells, axes).

        The chains follow the axis along which most cells join.
        """
        cells, size = len(low), max(low.max(initial=0), high.max(initial=0)) + 1

        def beyond(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            holders = np.full(size, -1, np.int32)
            holders[theirs] = np.arange(cells, dtype=np.int32)
            return holders.take(ours)

        links = [beyond(*pair) for pair in zip(high.T, low.T, strict=True)]
        axis = np.argmax([np.count_nonzero(each >= 0) for each in links])
        order, ends = np.empty(cells, np.int32), np.empty(cells // LANES + 1, np.int32)
        chains = links[axis], beyond(low[:, axis], high[:, axis]), np.zeros(cells, np.uint8)
        count = build.load("batches.c").call("follow_chains", cells, *chains, order, ends)
        return cls(order, ends[:count])

    @functools.cached_property
    def _places(self) -> np.ndarray:
        places = np.empty_like(self.order)
        places[self.order] = np.arange(len(places))
        return places

    def locate(self, cells: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """The batch and the lane of these cells."""
        return np.divmod(self._places[cells], LANES)

    def first_seen(self, dofs: SignedIndices, size: int) -> np.ndarray:
        """New numbers for the indices below ``size``, in the order in which cells reach them."""
        out, cells = np.full(size, -1, np.int32), (len(self._ends), self._ends, self.order)
        build.load("batches.c").call(
            "first_seen", *cells, dofs.shape[1], narrow(dofs.packed), size, out
        )
        return out

    def pack(self, dofs: SignedIndices) -> np.ndarray:
        """The cells' DOFs as the map that vector.h describes."""
        cells, width = dofs.shape
        packed = np.empty(self.count * (3 + (LANES + 1) * (width + 1)), np.int32)
        length = build.load("batches.c").call(
            "pack", cells, self.order, width, narrow(dofs.packed), packed
        )
        packed.resize(length, refcheck=False)
        return packed
