"""Quadrature rules and polynomial bases on [0, 1], the factors of every tensor product."""

import functools

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

Array = NDArray[np.float64]


def _on_unit_interval(points: Array, weights: Array) -> tuple[Array, Array]:
    """Move a rule from [-1, 1] to [0, 1], and remove the asymmetry that rounding left."""
    points, weights = (2 + points - points[::-1]) / 4, (weights + weights[::-1]) / 4
    points.flags.writeable = weights.flags.writeable = False  # they are cached
    return points, weights


@functools.cache
def gauss(count: int) -> tuple[Array, Array]:
    """Points and weights of the Gauss rule with ``count`` points, exact to degree 2 count - 1."""
    return _on_unit_interval(*legendre.leggauss(count))


@functools.cache
def lobatto(r: int) -> tuple[Array, Array]:
    """Points and weights of the Gauss–Lobatto rule with r + 1 points, exact to degree 2r - 1."""
    top = legendre.Legendre.basis(r)
    points = -np.cos(np.pi * np.arange(r + 1) / r)
    for _ in range(12):  # Newton's method, from the Chebyshev points
        points[1:-1] -= top.deriv()(points[1:-1]) / top.deriv(2)(points[1:-1])
    return _on_unit_interval(points, 2 / (r * (r + 1) * top(points) ** 2))


def lagrange(nodes: Array, points: Array, derivative: int = 0) -> Array:
    """The Lagrange basis on ``nodes``, or a derivative of it; shape (points, nodes)."""
    coefficients = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    coefficients = legendre.legder(coefficients, derivative, scl=2)
    return legendre.legvander(2 * points - 1, len(coefficients) - 1) @ coefficients


def histopolation(r: int, points: Array) -> Array:
    """The basis of degree r - 1 dual to integrals between Lobatto nodes; shape (points, r)."""
    return -np.cumsum(lagrange(lobatto(r)[0], points, 1), axis=1)[:, :-1]


def averaging(r: int, points: Array) -> Array:
    """The basis of degree r - 1 that is L2-dual to `histopolation`; shape (points, r).

    It sums to one, and a coefficient is close to the mean between two Lobatto nodes.
    """
    nodes, weights = gauss(r)
    basis = histopolation(r, nodes)
    return histopolation(r, points) @ np.linalg.inv(basis.T * weights @ basis)


def subinterval_integrals(r: int, count: int) -> Array:
    """Integrals between Lobatto nodes of the interpolant on ``count`` Gauss points; (r, count)."""
    ends, (nodes, weights) = lobatto(r)[0], gauss(count)
    widths = np.diff(ends)
    return np.array(
        [h * weights @ lagrange(nodes, a + h * nodes) for a, h in zip(ends, widths, strict=False)]
    )


def truncation(r: int) -> Array:
    """Π in one dimension: from Lobatto values, drop the Legendre mode r; shape (r, r + 1).

    The result is in the `histopolation` basis. The mode vanishes at the r Gauss points.
    """
    return subinterval_integrals(r, r) @ lagrange(lobatto(r)[0], gauss(r)[0])
