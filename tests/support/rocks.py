"""Where the sand lies, and where the seal."""

import numpy as np


def tightness(kind, counts, x):
    """For each point, the power of the contrast by which its rock is tighter than sand."""
    i, j = (np.floor(counts[axis] * x[axis]) for axis in (0, 1))
    is_inner = (i > 0) & (i < counts[0] - 1) & (j > 1)
    if kind == "many":
        return 1.0 * ~((j < 1) | (is_inner & (i % 2 == 1) & (j % 2 == 0)))
    if kind == "nested":
        return np.where(j < 1, 0, np.where(is_inner, 0.5 * ((i % 2 == 0) | (j % 2 == 0)), 1))
    if kind == "cell":
        return 1.0 * ((i == 0) & (j == 0))
    if kind == "graded":
        return np.sin(37 * i + 11 * j**2) ** 2
    return 1.0 * ~((j < 1) | (is_inner & (i < counts[0] / 2 + 1) & (j > counts[1] / 2 - 1)))
