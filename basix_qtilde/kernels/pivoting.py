"""Inverses of many small dense matrices, with pivoting."""

import numpy as np


def inverses_of(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of a stack (count, m, m), and a mask of the matrices that are singular up to rounding.

    Rows and columns are scaled first, so the verdict does not depend on their units.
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
    singular |= np.abs(inverses).sum(axis=2).max(axis=1) * np.finfo(matrices.dtype).eps > 0.01
    return columns[:, :, None] * inverses * rows[:, None, :], singular
