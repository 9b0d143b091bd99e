"""The sweeps on one triangle, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp

from basix_qtilde.kernels.gauss_seidel import GaussSeidel


def graph_laplacian(rng, size=40):
    weights = np.triu(rng.random((size, size)) * (rng.random((size, size)) < 0.2), 1)
    weights += weights.T + np.eye(size, k=1) + np.eye(size, k=-1)
    return np.diag(weights.sum(axis=1)) - weights


@pytest.mark.parametrize(("scale", "accuracy"), [(1, 1e-6), (1e-60, 1e-13), (1e60, 1e-13)])
def test_the_sweeps_are_triangular_solves(scale, accuracy):
    rng = np.random.default_rng(0)
    A = scale * (graph_laplacian(rng) + 0.1 * np.eye(40))
    steps, b = 1.2 / A.diagonal(), scale * rng.standard_normal(40)
    smoother, lower = GaussSeidel(sp.csr_array(A), 1.2), np.tril(A, -1) + np.diag(1 / steps)
    x, residual = np.full(40, np.nan), b.copy()
    smoother.forward(residual, x, residual)
    np.testing.assert_allclose(x, np.linalg.solve(lower, b), rtol=0, atol=accuracy)
    np.testing.assert_allclose(residual, b - A @ x, rtol=0, atol=scale * accuracy)
    expected = x + np.linalg.solve(lower.T, b - A @ x)
    smoother.backward(b, x)
    np.testing.assert_allclose(x, expected, rtol=0, atol=accuracy)


def test_a_constant_keeps_all_its_digits():
    A, x = graph_laplacian(np.random.default_rng(0)), np.ones(40)
    GaussSeidel(sp.csr_array(A), 1.0).backward(np.zeros(40), x)
    np.testing.assert_allclose(x, 1, rtol=1e-14)
