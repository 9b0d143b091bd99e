"""The loop of jacobians.c."""

import numpy as np

from basix_qtilde.kernels import build


def cofactors_of(jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """det(J) J⁻ᵀ, det(J), and whether J is regular beyond rounding, for J of shape (n, n, ...)."""
    jacobians = np.ascontiguousarray(jacobians, float)
    cofactors, determinants = np.empty_like(jacobians), np.empty(jacobians.shape[2:])
    regular, call = np.empty(determinants.shape, bool), build.load("jacobians.c").call
    call("invert", len(jacobians), determinants.size, jacobians, cofactors, determinants, regular)
    return cofactors, determinants, regular
