"""The numbers by which files refer to nodes and elements, which may be sparse and large."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from basix_qtilde.io.contents import Indices
from basix_qtilde.io.errors import DamagedError, UnusableMeshError
from basix_qtilde.io.limits import LARGEST_LABEL


class Labels:
    """Finds the positions of labels, in memory that follows their count."""

    def __init__(self, labels: ArrayLike) -> None:
        labels = np.asarray(labels, dtype=np.int64)
        self._positions = np.argsort(labels, kind="stable")
        self._sorted = labels[self._positions]

    def positions(self, labels: ArrayLike) -> Indices:
        """Where each label was last defined, or -1."""
        labels = np.asarray(labels, dtype=np.int64)
        if not len(self._sorted):
            return np.full(labels.shape, -1)
        found = np.searchsorted(self._sorted, labels, side="right") - 1
        return np.where(self._sorted[found] == labels, self._positions[found], -1)

    def in_range(self, first: int, last: int, step: int) -> Indices:
        """The positions of those of first, first + step, ... last that are defined."""
        start, stop = np.searchsorted(self._sorted, [first, last + 1])
        if (last - first) // step < stop - start:
            found = self.positions(np.arange(first, last + 1, step))
            return found[found >= 0]
        return self._positions[start:stop][(self._sorted[start:stop] - first) % step == 0]


def integers(values: NDArray, where: str) -> Indices:
    """Labels, counts or indices, from numbers of any type."""
    if values.dtype.kind not in "iuf" or (
        values.dtype.kind == "f" and not np.all(values == np.floor(values))
    ):
        raise DamagedError(f"{where} has something else in place of an integer")
    if values.size and max(values.max(), -float(values.min())) >= LARGEST_LABEL:
        raise UnusableMeshError(f"{where} has an integer beyond the limit of 2⁵³")
    return values.astype(np.int64)


def run_of_rows(values: NDArray, start: int, width: int, key: slice, most: int) -> NDArray:
    """The run of records from `start` on that agree in `key`, among some of varying width."""
    most = min(most, (len(values) - start) // width)
    if most < 1:
        raise DamagedError("it ends within an element")
    rows = values[start : start + most * width].reshape(most, width)
    count = 1
    while count < most:  # in growing steps, so that a short run costs little
        same = (rows[count : 8 * count, key] == rows[0, key]).all(axis=1)
        if not same.all():
            return rows[: count + int(np.argmin(same))]
        count += len(same)
    return rows
