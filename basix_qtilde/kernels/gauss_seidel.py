"""The loops of gauss_seidel.c: a smoother that holds a third of a sparse matrix's bytes."""

import numpy as np
import scipy.sparse as sp

from basix_qtilde.kernels import build
from basix_qtilde.kernels.indices import narrow

_SINGLE_RANGE = 1e25  # of the diagonal, either way from one: it leaves room for weak couplings


class GaussSeidel:
    """Sweeps on a symmetric matrix A, whose couplings are rounded to single precision if they fit.

    Args:
        relaxation: The factor of SOR.
        divisors: What the sweeps divide by, in place of the diagonal.
    """

    def __init__(
        self, matrix: sp.csr_array, relaxation: float, divisors: np.ndarray | None = None
    ) -> None:
        self._call, rows = build.load("gauss_seidel.c").call, matrix.shape[0]
        diagonal = matrix.diagonal()
        divisors = diagonal if divisors is None else divisors
        steps = np.divide(relaxation, divisors, out=np.zeros(rows), where=divisors != 0)
        low, high = diagonal.min(initial=1), diagonal.max(initial=1)
        wide = bool(low < 1 / _SINGLE_RANGE or high > _SINGLE_RANGE)
        ends, columns = np.zeros(rows + 1, np.int32), np.empty(matrix.nnz, np.int32)
        values = np.empty(matrix.nnz, float if wide else np.float32)
        source = narrow(matrix.indptr), narrow(matrix.indices), matrix.data
        count = self._call("lower_triangle", rows, *source, ends, columns, wide, values, diagonal)
        for array in columns, values:
            array.resize(count, refcheck=False)
        self._matrix = rows, ends, columns, wide, values, diagonal, steps

    def forward(self, b: np.ndarray, x: np.ndarray, residual: np.ndarray) -> None:
        """x = one sweep from zero, and residual = b - A x, which may take the place of b."""
        self._call("forward", *self._matrix, b, x, residual)

    def backward(self, b: np.ndarray, x: np.ndarray) -> None:
        """One sweep on x, in the other direction. It overwrites b."""
        self._call("backward", *self._matrix, b, x)
