"""Where each cell's DOFs lie in a distributed vector, and with which signs."""

import functools

import numpy as np

from basix_qtilde.parallel.halo import Halo

Cells = np.ndarray | slice


class Layout:
    """A signed map from the DOFs of the owned cells to a local vector.

    Attributes:
        codes: Twice the index, plus one for a minus sign; shape (cells, DOFs in reference order).
    """

    def __init__(self, halo: Halo, codes: np.ndarray) -> None:
        self.halo, self.codes = halo, np.ascontiguousarray(codes, np.int32)

    def zeros(self) -> np.ndarray:
        return np.zeros(self.halo.size)

    def gather(self, x: np.ndarray, cells: Cells = slice(None)) -> np.ndarray:
        """Each cell's own view of x; shape (cells, DOFs)."""
        codes = self.codes[cells]
        return x[codes >> 1] * signs(codes)

    def add(self, x: np.ndarray, cells: Cells, values: np.ndarray) -> None:
        """Add cell vectors to this rank's x."""
        codes = self.codes[cells]
        np.add.at(x, (codes >> 1).ravel(), (values * signs(codes)).ravel())

    def put(self, x: np.ndarray, cells: Cells, values: np.ndarray) -> None:
        """Store cell vectors that agree where cells meet. Call `settle` after the last."""
        codes = self.codes[cells]
        x[codes >> 1] = values * signs(codes)

    def settle(self, x: np.ndarray) -> np.ndarray:
        """Complete a vector that is right on each rank's own cells, in place."""
        if self.halo.comm.size > 1:
            x *= self.share
        return self.halo.sum(x)

    @functools.cached_property
    def share(self) -> np.ndarray:
        """One over the number of ranks whose cells hold a DOF, or zero if ours do not.

        On a submesh the owner need not be among those ranks.
        """
        held = self.zeros()
        held[self.codes >> 1] = 1
        return held / np.maximum(self.halo.sum(held.copy()), 1)


class Mean:
    """Builds a vector from values on some cells' DOFs. Where cells disagree it takes their mean."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._sum, self._count = layout, layout.zeros(), layout.zeros()

    def add(self, cells: np.ndarray, dofs: np.ndarray, values: np.ndarray) -> None:
        codes = self._layout.codes[cells[:, None], dofs]
        np.add.at(self._sum, (codes >> 1).ravel(), (values * signs(codes)).ravel())
        np.add.at(self._count, (codes >> 1).ravel(), 1.0)

    def result(self) -> np.ndarray:
        halo = self._layout.halo
        return halo.sum(self._sum) / np.maximum(halo.sum(self._count), 1)


def signs(codes: np.ndarray) -> np.ndarray:
    return 1 - 2 * (codes & 1)
