"""Q̃_r Λ^k as a finite element on [0, 1]^n, in floating point and in any dimension."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from basix_qtilde.forms.cube import components
from basix_qtilde.forms.dofs import DOF_SETS
from basix_qtilde.forms.line import Array
from basix_qtilde.forms.spaces import enrichment, is_trimmed, trimmed_space


class ReferenceElement:
    """The shape functions of Q̃_r Λ^k on [0, 1]^n, and one of its two sets of DOFs.

    Args:
        n: The dimension.
        k: The form degree, from 0 to n.
        r: The polynomial degree, at least 1.
        dofs: ``"nodal"`` or ``"moments"``.

    Raises:
        ValueError: An argument is out of range.

    Attributes:
        components: The axes σ of each component.
        degree: The highest degree in any one variable.
        span: A basis of the space, as coefficients of the products of orthonormal Legendre
            polynomials with the last axis fastest; shape (dim, components, (degree + 1)^n).
        functionals: The DOFs, as ``functionals[entity dimension][entity]``.
    """

    def __init__(self, n: int, k: int, r: int, dofs: str = "nodal") -> None:
        if dofs not in list(DOF_SETS):
            raise ValueError(f'dofs must be "nodal" or "moments", but it is {dofs!r}.')
        self.n, self.k, self.r = n, k, r
        self.span, self.degree = _span(n, k, r)
        self.dim = len(self.span)
        self.components = components(n, k)
        self.functionals = DOF_SETS[dofs](n, k, r)

    def tabulate(self, points: ArrayLike, derivative: Sequence[int] | None = None) -> Array:
        """Evaluate the basis that is dual to the DOFs, or one of its derivatives.

        Args:
            points: Shape (points, n).
            derivative: How many times to differentiate along each axis. None gives values.

        Returns:
            The table; shape (points, dim, components).

        Raises:
            ValueError: An argument has the wrong shape.
        """
        points = np.asarray(points, dtype=np.float64)
        orders = [0] * self.n if derivative is None else list(derivative)
        if points.ndim != 2 or points.shape[1] != self.n:
            raise ValueError(f"points must have shape (count, {self.n}), not {points.shape}.")
        if len(orders) != self.n or min(orders) < 0:
            raise ValueError(f"derivative must be {self.n} orders of 0 or more, not {derivative}.")
        return np.tensordot(self._polynomials(points, orders), self._dual_basis, (1, 2))

    @cached_property
    def _dual_basis(self) -> Array:
        """Like `span`, for the basis on which the DOFs are the identity."""
        span = self.span.reshape(self.dim, -1)
        on_polynomials = np.concatenate(
            [
                weights @ self._polynomials(points, [0] * self.n)
                for of_one_dimension in self.functionals
                for points, weights in of_one_dimension
            ]
        ).reshape(span.shape)
        return np.linalg.solve(span @ on_polynomials.T, span).reshape(self.span.shape)

    def _polynomials(self, points: Array, orders: Sequence[int]) -> Array:
        """A derivative of the orthonormal Legendre products; shape (points, (degree + 1)^n)."""
        legendre = np.polynomial.legendre
        orthonormal = np.diag(np.sqrt(2 * np.arange(self.degree + 1) + 1))
        table = np.ones((len(points), 1))
        for x, order in zip(points.T, orders, strict=True):
            line = legendre.legval(2 * x - 1, legendre.legder(orthonormal, order, scl=2)).T
            table = np.repeat(table, self.degree + 1, axis=1) * np.tile(line, table.shape[1])
        return table


def _span(n: int, k: int, r: int) -> tuple[Array, int]:
    """Round the exact shape functions, and give their degree in one variable.

    The space is invariant under dilation and translation, so the Legendre coefficients on
    [-1, 1]^n serve on [0, 1]^n.
    """
    rows = [list(form) for form in trimmed_space(n, k, r)]
    # Taking out its part in Q_r^- leaves the enrichment orthogonal to it, and well conditioned.
    rows += [[(t, c) for t, c in form if not is_trimmed(t, r)] for form in enrichment(n, k, r)]
    degree = max(max(alpha) for row in rows for (_, alpha), _ in row)

    sigmas = components(n, k)
    span = np.zeros((len(rows), len(sigmas), *[degree + 1] * n))
    for index, row in enumerate(rows):
        for (sigma, alpha), coefficient in row:
            span[index, sigmas.index(sigma), *alpha] = coefficient
    span /= np.sqrt(np.prod(2 * np.indices(span.shape[2:]) + 1, axis=0))
    span = span.reshape(len(rows), len(sigmas), -1)
    return span / np.abs(span).max(axis=(1, 2), keepdims=True), degree
