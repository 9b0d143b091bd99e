"""Coefficients pulled back to the reference cell, and their storage for the cell loops."""

import copy

import numpy as np

from basix_qtilde.kernels import build
from basix_qtilde.kernels.batches import Batches
from basix_qtilde.kernels.build import LANES

_DIAGONAL, _CONSTANT, _POINTWISE = range(3)


def pull_back(
    test: np.ndarray,
    coefficient: np.ndarray,
    trial: np.ndarray,
    invert: bool = False,
    definite: bool = True,
) -> tuple[np.ndarray, int]:
    """testᵀ C trial, where C is the coefficient or its inverse.

    All three have leading shape (cells, points or 1). The frames end in (m, m), and the coefficient
    in (), (m,) or (m, m). If it need not be ``definite``, it is any (m, m), and is not inverted.

    Returns:
        The product, and the flat index of the first point where the coefficient is not symmetric
        positive definite, or -1.
    """
    test, coefficient, trial = (np.ascontiguousarray(a, float) for a in (test, coefficient, trial))
    cells, m = len(trial), trial.shape[-1]
    points = max(a.shape[1] for a in (test, coefficient, trial))
    out = np.empty((cells, points, m, m))
    operands = [item for a in (test, trial, coefficient) for item in (a, a.shape[1])]
    size = int(np.prod(coefficient.shape[2:]))
    call = build.load("metric.c").call
    return out, call("pull_back", m, cells, points, *operands, size, invert if definite else 2, out)


def is_diagonal(metric: np.ndarray) -> bool:
    """Whether matrices of shape (..., m, m) are diagonal, up to the rounding of a Jacobian."""
    return all(
        (metric[..., i, j] ** 2 <= 1e-26 * metric[..., i, i] * metric[..., j, j]).all()
        for i, j in np.ndindex(metric.shape[-2:])
        if i != j
    )


def is_nearly_symmetric(metric: np.ndarray) -> bool:
    """The same for symmetry."""
    return all(
        (
            (metric[..., i, j] - metric[..., j, i]) ** 2
            <= 1e-26 * abs(metric[..., i, i] * metric[..., j, j])
        ).all()
        for i, j in zip(*np.tril_indices(metric.shape[-1], -1), strict=True)
    )


class Metric:
    """A symmetric m × m matrix for each cell, or for each point in it, packed across cells."""

    def __init__(self, batches: Batches, points: int, m: int) -> None:
        self.batches, self._triangle, self._m = batches, np.tril_indices(m), m
        self.values = np.zeros((batches.count, points, len(self._triangle[0]), LANES))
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
        """Those of all cells; shape (cells, points or 1, m)."""
        entries = self.values[:, :, np.flatnonzero(self._triangle[0] == self._triangle[1])]
        batch, lane = self.batches.locate(np.arange(len(self.batches.order)))
        return entries[batch, :, :, lane]

    def times(self, factor: float) -> "Metric":
        scaled = copy.copy(self)
        scaled.values = factor * self.values
        return scaled
