"""Inverses of many small dense matrices, with pivoting."""

import numpy as np


def inverses_of(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverses of a stack (count, m, m), and a mask of those singular up to rounding.

    Neither depends on the units of the rows and columns.
    """
    scaled, (rows, columns) = matrices.copy(), np.ones((2, *matrices.shape[:2]))
    for _ in range(6):  # Ruiz's equilibration
        sizes = np.abs(scaled)
        left, right = (np.where(x > 0, x, 1) ** -0.5 for x in (sizes.max(2), sizes.max(1)))
        scaled *= left[:, :, None] * right[:, None, :]
        rows, columns = rows * left, columns * right
    singular = ~np.isfinite(np.linalg.slogdet(scaled)[1])
    scaled[singular] = np.eye(matrices.shape[1])
    inverses = np.linalg.inv(scaled)
    # The spectral radius of |A⁻¹| |A| is the least condition number that any scaling gives.
    growth, x = np.abs(inverses) @ np.abs(scaled), np.ones((*rows.shape, 1))
    for _ in range(5):
        x = growth @ (x / x.max(axis=1, keepdims=True))
    singular |= ~(x.max(axis=(1, 2)) * np.finfo(matrices.dtype).eps < 0.01)
    return columns[:, :, None] * inverses * rows[:, None, :], singular
