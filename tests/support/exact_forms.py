"""The paper's definitions on [-1, 1]^n in rational arithmetic, for the tests of its theorems."""

from fractions import Fraction
from functools import cache
from itertools import product
from math import prod

import sympy

from basix_qtilde.forms import Form, components


class Span:
    """The span of sparse rational vectors, each given as pairs (index, value)."""

    def __init__(self, vectors):
        self.rows = {}  # in echelon form, by their largest index
        for vector in vectors:
            if rest := self._reduce(vector):
                self.rows[max(rest)] = rest

    def _reduce(self, vector):
        rest = dict(vector)
        while rest and (pivot := max(rest)) in self.rows:
            factor = Fraction(rest[pivot]) / self.rows[pivot][pivot]
            for index, value in self.rows[pivot].items():
                rest[index] = rest.get(index, 0) - factor * value
                if not rest[index]:
                    del rest[index]
        return rest

    def __len__(self):
        return len(self.rows)

    def __contains__(self, vector):
        return not self._reduce(vector)


def cdeg(s, sigma, alpha):
    """The conforming s-degree of x^α dx_σ."""
    return sum(degree == s for axis, degree in enumerate(alpha) if axis in sigma)


def ncdeg(s, sigma, alpha):
    """The nonconforming s-degree of x^α dx_σ."""
    return sum(degree == s for axis, degree in enumerate(alpha) if axis not in sigma)


def exponents(n, k, r):
    """The (σ, α) of Q_r Λ^k."""
    return list(product(components(n, k), product(range(r + 1), repeat=n)))


@cache
def trimmed_monomials(n, k, r):
    """Q_r^- Λ^k, as the paper spans it."""
    return [Form.monomial(a, s) for s, a in exponents(n, k, r) if cdeg(r, s, a) == 0]


@cache
def complement_monomials(n, k, r):
    """B_r Λ^k, as the paper spans it."""
    return [Form.monomial(a, s) for s, a in exponents(n, k, r) if cdeg(r, s, a) > 0]


@cache
def _powers_of_legendre(degree):
    terms = sympy.legendre_poly(degree, polys=True).terms()
    return [(power, Fraction(c.p, c.q)) for (power,), c in terms]


def monomials_of(u):
    """The (σ, α) of the form monomials x^α dx_σ in u."""
    expansion = Form(
        ((sigma, tuple(power for power, _ in factors)), c * prod(f for _, f in factors))
        for (sigma, alpha), c in u
        for factors in product(*map(_powers_of_legendre, alpha))
    )
    return list(expansion.terms)


def traces(u, n):
    """Pairs (f, tr_f u) where the trace is not zero. f has ±1 on a fixed axis, 0 on a free one."""
    found = [((), u)]
    for axis in reversed(range(n)):
        found = [
            ((side, *face), trace)
            for face, form in found
            for side in (-1, 0, 1)
            if (trace := form.trace(axis, side) if side else form)
        ]
    return found


def moments(u, n, along, across):
    """The non-zero ∫_f tr u ∧ v, up to sign, on every sub-entity f.

    v runs over the L_α dx_τ of degree at most ``across`` on the axes of τ and ``along`` on the
    others. By orthogonality each picks out one term of the trace.
    """
    return {
        (face, sigma, alpha): c * prod(Fraction(2, 2 * degree + 1) for degree in alpha)
        for face, trace in traces(u, n)
        for (sigma, alpha), c in trace
        if all(degree <= (along if i in sigma else across) for i, degree in enumerate(alpha))
    }


def lobatto_interpolant(u, r):
    """The form in Q_r Λ^k with the same nodal values as u, whose degree is at most r + 1.

    The nodes are irrational, but they are the roots of L_(r+1) - L_(r-1), so this is rational.
    """
    assert all(max(alpha) <= r + 1 for (_, alpha), _ in u)
    return Form(
        ((sigma, tuple(r - 1 if degree == r + 1 else degree for degree in alpha)), c)
        for (sigma, alpha), c in u
    )


def nodal_projection(u, r):
    """Π: read the nodal values as Q_r Λ^k, and drop the Legendre mode r along each axis of σ."""
    return Form((term, c) for term, c in lobatto_interpolant(u, r) if cdeg(r, *term) == 0)


def inner(u, v):
    """The L2 inner product."""
    return sum(
        c * v.terms[sigma, alpha] * prod(Fraction(2, 2 * degree + 1) for degree in alpha)
        for (sigma, alpha), c in u
        if (sigma, alpha) in v.terms
    )


def lumped_inner(u, v, r):
    """The Gauss–Lobatto inner product. On Q_r it errs only in L_r², which it takes as 2 / r."""
    u, v = lobatto_interpolant(u, r), lobatto_interpolant(v, r)
    return sum(
        c * v.terms[sigma, alpha] * prod(Fraction(2, r if j == r else 2 * j + 1) for j in alpha)
        for (sigma, alpha), c in u
        if (sigma, alpha) in v.terms
    )
