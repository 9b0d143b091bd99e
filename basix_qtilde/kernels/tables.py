"""The loop of tables.c."""

import numpy as np
import scipy.sparse as sp

from basix_qtilde.kernels import build
from basix_qtilde.kernels.build import LANES, Argument
from basix_qtilde.kernels.indices import narrow
from basix_qtilde.kernels.signed_indices import SignedIndices

_CELLS = 4 * LANES  # as in tables.c


def _compressed(table: np.ndarray, copies: int) -> list[Argument]:
    rows = sp.csr_array(table * (np.abs(table) > 1e-15 * np.abs(table).max()))
    return [copies, *rows.shape, narrow(rows.indptr), narrow(rows.indices), rows.data]


class TableProduct:
    """The product with the cells' matrices testᵀ metric trial, which it never forms.

    Args:
        test, trial: Tables of shape (components, points, DOFs).
        copies: How many times each of them repeats in a cell.
    """

    def __init__(self, test: np.ndarray, trial: np.ndarray, copies: tuple[int, int]) -> None:
        left, right = (each.reshape(-1, each.shape[2]) for each in (test, trial))
        room = max(copies[0] * max(left.shape), copies[1] * max(right.shape))
        spare = np.zeros((2 * room + 1) * _CELLS)
        work = spare[-spare.ctypes.data % 64 // 8 :]  # from the start of a cache line
        tables = *_compressed(left.T, copies[0]), *_compressed(right, copies[1])
        self._first = *tables, test.shape[1], room, work
        self._call = build.load("tables.c").call

    def add(
        self, y: np.ndarray, metric: np.ndarray, dofs: tuple[SignedIndices, ...], x: np.ndarray
    ) -> None:
        """Add to y, for a metric (cells, test's, trial's, points or 1) and both fields' DOFs."""
        cells = len(metric), metric.shape[3], metric, *(narrow(each.packed) for each in dofs)
        self._call("apply", *self._first, *cells, np.ascontiguousarray(x, float), y)
