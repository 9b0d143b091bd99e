"""The results of Lee's paper (arXiv:1910.13059), in exact arithmetic for n up to 4."""

from fractions import Fraction
from functools import cache
from itertools import permutations, product
from math import comb

import numpy as np
import pytest
import scipy.linalg

from basix_qtilde.forms import Form, ReferenceElement, components, shape_functions, trimmed_space
from basix_qtilde.forms.cube import sign
from exact_forms import (
    Span,
    cdeg,
    complement_monomials,
    exponents,
    inner,
    lobatto_interpolant,
    lumped_inner,
    moments,
    monomials_of,
    ncdeg,
    nodal_projection,
    traces,
    trimmed_monomials,
)

HIGHEST_DEGREE = {1: 3, 2: 4, 3: 3, 4: 2}
SPACES = [
    (n, k, r) for n, top in HIGHEST_DEGREE.items() for k in range(n + 1) for r in range(1, top + 1)
]


def for_spaces(condition=lambda n, k, r: True):
    return pytest.mark.parametrize(("n", "k", "r"), [s for s in SPACES if condition(*s)])


basis = cache(shape_functions)


@cache
def space(n, k, r):
    return Span(basis(n, k, r))


def dilated(u, scales):
    for axis, scale in enumerate(scales):
        u = u.pullback(axis, scale, 0)
    return u


# Section 3: the space


@for_spaces()
def test_shape_functions_span_the_papers_definition(n, k, r):
    printed = trimmed_monomials(n, k, r) + [m.koszul().d() for m in complement_monomials(n, k, r)]
    assert all(u in space(n, k, r) for u in printed)
    assert len(Span(printed)) == len(space(n, k, r))

    trimmed = Span(trimmed_space(n, k, r))
    assert all(u in trimmed for u in trimmed_monomials(n, k, r))
    assert len(trimmed) == len(trimmed_monomials(n, k, r))


@for_spaces()
def test_dimension(n, k, r):
    assert len(space(n, k, r)) == len(basis(n, k, r)) == comb(n, k) * (r + 1) ** n


@for_spaces(lambda n, k, r: k in (0, n))
def test_scalars_are_the_tensor_product_space(n, k, r):
    assert all(Form.monomial(a, s) in space(n, k, r) for s, a in exponents(n, k, r))


@for_spaces(lambda n, k, r: 0 < k < n and r == HIGHEST_DEGREE[n])
def test_degrees_under_d_and_koszul(n, k, r):
    for m in exponents(n, k, r):
        sigma, alpha = m
        u = Form.monomial(alpha, sigma)
        for image, s in product(monomials_of(u.d()), range(1, r + 2)):
            (i,) = set(image[0]) - set(sigma)
            assert ncdeg(s, *image) == ncdeg(s, *m) - (alpha[i] == s)
            assert ncdeg(s + 1, *image) + cdeg(s, *image) == ncdeg(s + 1, *m) + cdeg(s, *m)
            assert cdeg(s, *image) >= cdeg(s, *m)
        for image, s in product(monomials_of(u.koszul()), range(1, r + 2)):
            (j,) = set(sigma) - set(image[0])
            assert ncdeg(s, *image) == ncdeg(s, *m) + (alpha[j] == s - 1) >= ncdeg(s, *m)
            assert ncdeg(s + 1, *image) + cdeg(s, *image) == ncdeg(s + 1, *m) + cdeg(s, *m)


@for_spaces(lambda n, k, r: k < n)
def test_inclusions_under_d(n, k, r):
    complement = complement_monomials(n, k + 1, r)
    targets = Span(complement), Span(m.koszul().d() for m in complement)
    for du in (m.d() for m in complement_monomials(n, k, r)):
        assert all(du in target for target in targets)
    assert all(Form.legendre(a, s).d() in space(n, k + 1, r) for s, a in exponents(n, k, r))

    trimmed = Span(trimmed_space(n, k + 1, r))
    assert all(u.d() in trimmed for u in basis(n, k, r))


@for_spaces(lambda n, k, r: k > 0)
def test_inclusions_under_koszul(n, k, r):
    trimmed = Span(trimmed_space(n, k - 1, r))
    assert all(u.koszul() in trimmed for u in trimmed_monomials(n, k, r))
    assert all(Form.legendre(a, s).koszul().d() in space(n, k, r) for s, a in exponents(n, k, r))


@for_spaces(lambda n, k, r: k > 0)
def test_d_koszul_is_injective_on_the_complement(n, k, r):
    images = [m.koszul() for m in complement_monomials(n, k, r)]
    assert all(any(ncdeg(r + 1, *m) == 1 for m in monomials_of(u)) for u in images)
    assert len(Span(u.d() for u in images)) == len(images)


@for_spaces()
def test_invariance_under_dilation_and_translation(n, k, r):
    for u, axis in product(basis(n, k, r), range(n)):
        assert u.pullback(axis, Fraction(-3, 2), Fraction(1, 5)) in space(n, k, r)


@for_spaces(lambda n, k, r: n > 1)
def test_invariance_under_exchange_of_axes(n, k, r):
    """Not in the paper, but cells of an unstructured mesh meet in any orientation."""

    def exchanged(term, c, i):
        sigma, alpha = term
        swap = {i: i + 1, i + 1: i}
        sigma_new = tuple(sorted(swap.get(axis, axis) for axis in sigma))
        alpha_new = tuple(alpha[swap.get(axis, axis)] for axis in range(n))
        return (sigma_new, alpha_new), -c if swap.keys() <= set(sigma) else c

    for u, i in product(basis(n, k, r), range(n - 1)):
        assert Form(exchanged(term, c, i) for term, c in u) in space(n, k, r)


@for_spaces(lambda n, k, r: k < n and n > 1)
def test_trace_property(n, k, r):
    on_facet = space(n - 1, k, r)
    for axis, position in product(range(n), (1, Fraction(-2, 7))):
        restricted = [u.trace(axis, position) for u in basis(n, k, r)]
        assert all(u in on_facet for u in restricted)
        assert len(Span(restricted)) == len(on_facet)


def test_sign_identity():
    for k in (1, 2, 3):
        for sigma, other in permutations(components(4, k), 2):
            shared = tuple(axis for axis in sigma if axis in other)
            if len(shared) == k - 1:
                (i,), (j,) = set(other) - set(sigma), set(sigma) - set(other)
                assert sign(i, sigma) * sign(i, shared) != sign(j, other) * sign(j, shared)


# Section 3: the degrees of freedom


@for_spaces()
@pytest.mark.parametrize("dofs", ["nodal", "moments"])
def test_number_of_dofs(n, k, r, dofs):
    functionals = ReferenceElement(n, k, r, dofs).functionals
    for dimension, row in enumerate(functionals):
        count = comb(dimension, k) * (r + 1) ** k * (r - 1) ** max(dimension - k, 0)
        assert [len(f.weights) for f in row] == [count] * comb(n, dimension) * 2 ** (n - dimension)
    assert sum(len(f.weights) for row in functionals for f in row) == comb(n, k) * (r + 1) ** n


@for_spaces()
def test_unisolvence_of_moment_dofs(n, k, r):
    values = [moments(u, n, along=r, across=r - 2) for u in basis(n, k, r)]
    assert len(Span(values)) == len(set().union(*values)) == comb(n, k) * (r + 1) ** n


@for_spaces()
def test_unisolvence_of_nodal_dofs(n, k, r):
    values = [lobatto_interpolant(u, r) for u in basis(n, k, r)]
    assert len(Span(values)) == comb(n, k) * (r + 1) ** n


# Section 4: conditions (A) and (B)


@for_spaces(lambda n, k, r: comb(n, k) * (r + 1) ** n <= 100)
def test_condition_a(n, k, r):
    """The two norms are equivalent, with the same constants on cubes of any size."""

    def spectrum(size):
        forms = [dilated(u, [size] * n) for u in basis(n, k, r)]
        nodal = [lobatto_interpolant(u, r) for u in forms]
        lumped, exact = np.zeros((2, len(forms), len(forms)))
        for i, j in zip(*np.tril_indices(len(forms)), strict=True):
            exact[i, j] = inner(forms[i], forms[j])
            if nodal[i].terms.keys() & nodal[j].terms.keys():
                lumped[i, j] = lumped_inner(forms[i], forms[j], r)
        return scipy.linalg.eigvalsh(lumped, exact, lower=True)

    ratios = spectrum(1)
    assert ratios[0] > 0.6
    assert ratios[-1] < 1.001 * (2 + 1 / r) ** n
    np.testing.assert_allclose(spectrum(Fraction(1, 2)), ratios, rtol=1e-6)


@for_spaces()
def test_pi_h_is_the_nodal_projection(n, k, r):
    """Π u is in Q_r^- Λ^k and has the canonical DOFs of u, and these are unisolvent."""
    trimmed = trimmed_space(n, k, r)
    assert len(Span(moments(u, n, along=r - 1, across=r - 2) for u in trimmed)) == len(trimmed)
    target = Span(trimmed)
    for u in basis(n, k, r):
        assert nodal_projection(u, r) in target
        assert not moments(u - nodal_projection(u, r), n, along=r - 1, across=r - 2)


@for_spaces(lambda n, k, r: k < n)
def test_pi_h_keeps_the_derivative(n, k, r):
    assert all(nodal_projection(u, r).d() == u.d() for u in basis(n, k, r))


@for_spaces(lambda n, k, r: k > 0)
def test_form_of_the_interpolation_error(n, k, r):
    for u in basis(n, k, r):
        rest = Form((term, c) for term, c in u - nodal_projection(u, r) if cdeg(r, *term) == 0)
        for (sigma, alpha), c in list(rest):
            if r + 1 in alpha:
                assert (ncdeg(r + 1, sigma, alpha), cdeg(r + 1, sigma, alpha)) == (1, 0)
                lowered = [r - 1 if degree == r + 1 else degree for degree in alpha]
                rest -= c * (Form.legendre(alpha, sigma) - Form.legendre(lowered, sigma))
        assert not rest


@for_spaces()
def test_condition_b(n, k, r):
    tests = {(s, a): Form.legendre(a, s) for s, a in exponents(n, k, r - 1)}
    for u in basis(n, k, r):
        projection = nodal_projection(u, r)
        # Against any other Legendre product, all three vanish by orthogonality.
        met = lobatto_interpolant(u, r).terms.keys() | projection.terms.keys()
        for w in (tests[term] for term in met if term in tests):
            assert lumped_inner(u, w, r) == lumped_inner(projection, w, r) == inner(projection, w)


# Statements that do not hold as they are printed, each in its smallest case


def test_d_can_lower_the_nonconforming_degree():
    """The second half of Corollary 3.2 holds for κ, and not for d."""
    (image,) = monomials_of(Form.monomial((0, 1), (0,)).d())
    assert ncdeg(1, *image) < ncdeg(1, (0,), (0, 1))


def test_enrichment_has_monomials_of_conforming_degree_zero():
    """The proof of Theorem 3.6 says it has none. What is positive is cdeg_r + ncdeg_(r+1)."""
    u = Form.monomial((1, 1), (0,)).koszul().d()
    assert u == 2 * Form.monomial((1, 1), (0,)) + Form.monomial((2, 0), (1,))
    assert sorted(cdeg(1, *m) for m in monomials_of(u)) == [0, 1]


def test_zero_trace_leaves_a_component_free_on_its_own_faces():
    """The proof of Proposition 3.10 has i in σ where it needs i not in σ."""
    u = Form.monomial((0, 0), (0,)) - Form.monomial((0, 2), (0,))
    assert u in space(2, 1, 2)
    assert [face for face, _ in traces(u, 2)] == [(0, 0)]
    coefficient = Form((((), alpha), c) for (_, alpha), c in u)
    assert coefficient.trace(0, 1)
    assert not coefficient.trace(1, 1)


def test_nodal_lemma_needs_a_shape_function():
    """(1 - y²) dx meets every hypothesis of Lemma 3.12 with r = 1, and is not zero."""
    u = Form.monomial((0, 0), (0,)) - Form.monomial((0, 2), (0,))
    assert all(ncdeg(2, *m) <= 1 for m in monomials_of(u))
    assert not lobatto_interpolant(u, 1)
    assert u not in space(2, 1, 1)


def test_condition_a_depends_on_the_aspect_ratio():
    """On [-a, a] × [-1, 1], the form d(x (1 - y²)) has a lumped norm that vanishes with a."""
    u = (Form.monomial((1, 0)) - Form.monomial((1, 2))).d()
    assert u in space(2, 1, 1)
    for a in (Fraction(1), Fraction(1, 10), Fraction(1, 1000)):
        # The components of u itself as functions on the reference square, not of its pullback.
        values = Form(((s, alpha), c / a if 0 in s else c) for (s, alpha), c in dilated(u, [a]))
        assert lumped_inner(values, values, 1) / inner(values, values) == 45 * a**2 / (6 + 5 * a**2)
