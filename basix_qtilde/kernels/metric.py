"""Coefficients on the reference cell, as the cell loops store them."""

import copy
import itertools

import numpy as np

from basix_qtilde.kernels import build
from basix_qtilde.kernels.batches import Batches
from basix_qtilde.kernels.build import LANES

_DIAGONAL, _CONSTANT, _POINTWISE = range(3)


def _is_rounding(values: np.ndarray, metric: np.ndarray, i: int, j: int) -> bool:
    """Whether values are tiny beside two diagonal entries. Their squares might be out of range."""
    if not values.any():
        return True
    first, second = (np.sqrt(np.abs(metric[..., each, each])) for each in (i, j))
    return bool((np.abs(values) <= 1e-13 * first * second).all())


def is_diagonal(metric: np.ndarray) -> bool:
    """Whether matrices of shape (..., m, m) are diagonal, up to the rounding of a Jacobian."""
    pairs = itertools.permutations(range(metric.shape[-1]), 2)
    return all(_is_rounding(metric[..., i, j], metric, i, j) for i, j in pairs)


def is_nearly_symmetric(metric: np.ndarray) -> bool:
    """Whether matrices of shape (..., m, m) are symmetric up to rounding."""
    pairs = itertools.combinations(range(metric.shape[-1]), 2)
    return all(_is_rounding(metric[..., i, j] - metric[..., j, i], metric, i, j) for i, j in pairs)


class Metric:
    """A symmetric m × m matrix for each cell, or for each point in it, packed across cells."""

    def __init__(self, batches: Batches, points: int, m: int) -> None:
        self.batches, self._triangle, self._m = batches, np.tril_indices(m), m
        self.values = build.aligned(batches.count, points, len(self._triangle[0]), LANES)
        self.kind = _DIAGONAL if points == 1 else _POINTWISE

    def __setitem__(self, cells: np.ndarray, matrices: np.ndarray) -> None:
        batch, lane = self.batches.locate(cells)
        self.values[batch, :, :, lane] = matrices[:, :, *self._triangle]
        if self.kind == _DIAGONAL and not is_diagonal(matrices):
            self.kind = _CONSTANT

    def __getitem__(self, cells: np.ndarray) -> np.ndarray:
        batch, lane = self.batches.locate(cells)
        packed = self.values[batch, :, :, lane]
        matrices = np.empty((*packed.shape[:2], self._m, self._m))
        matrices[:, :, *self._triangle] = matrices[:, :, *self._triangle[::-1]] = packed
        return matrices * np.eye(self._m) if self.kind == _DIAGONAL else matrices

    @property
    def is_diagonal(self) -> bool:
        """Whether this rank's cells each have one diagonal matrix."""
        return self.kind == _DIAGONAL

    def diagonals(self) -> np.ndarray:
        """The diagonals of all cells' matrices; shape (cells, points or 1, m)."""
        entries = self.values[:, :, np.flatnonzero(self._triangle[0] == self._triangle[1])]
        batch, lane = self.batches.locate(np.arange(len(self.batches.order)))
        return entries[batch, :, :, lane]

    def times(self, factor: float) -> "Metric":
        scaled = copy.copy(self)
        scaled.values = factor * self.values
        return scaled
