"""The forms layer: exact forms against SymPy, and the reference element in any dimension."""

from fractions import Fraction
from itertools import product
from math import comb

import basix
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from basix_qtilde.forms import Form, ReferenceElement, components, entities, shape_functions
from basix_qtilde.forms.line import gauss, lobatto
from exact_forms import exponents, inner, lumped_inner, moments

X = sympy.symbols("x y z")
SPACES = [(1, 0, 3), (1, 1, 2), (2, 1, 4), (3, 1, 2), (3, 2, 3), (4, 1, 1), (4, 2, 2), (5, 4, 1)]
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=12)
rationals = st.fractions(-3, 3, max_denominator=5)


def forms(n, k):
    terms = st.tuples(st.sampled_from(components(n, k)), st.tuples(*[st.integers(0, 3)] * n))
    return st.lists(st.tuples(terms, rationals), min_size=1, max_size=3).map(Form)


def symbolic(u, k, variables=X):
    """The components of u, as a column of SymPy polynomials."""
    sigmas = components(len(variables), k)
    column = sympy.zeros(len(sigmas), 1)
    for (sigma, alpha), c in u:
        column[sigmas.index(sigma)] += c * sympy.prod(map(sympy.legendre, alpha, variables))
    return column


def same(left, right):
    return (left - sympy.Matrix(right)).expand().is_zero_matrix


def values(u, k, points):
    """The components of u at points of [0, 1]^n, which stands for the paper's [-1, 1]^n."""
    sigmas = components(points.shape[1], k)
    alphas = np.array([alpha for _, alpha in u.terms])
    legendre = np.polynomial.legendre.legvander(2 * points - 1, alphas.max())
    terms = legendre[:, range(points.shape[1]), alphas].prod(axis=2)
    return terms @ np.array(
        [[c if s == sigma else 0 for s in sigmas] for (sigma, _), c in u], float
    )


def random_shape_function(n, k, r):
    rng = np.random.default_rng(0)
    scaled = [int(rng.integers(1, 10)) * u for u in shape_functions(n, k, r)]
    return Form(term for u in scaled for term in u)


def dofs_of(u, element):
    points, weights = zip(*(f for row in element.functionals for f in row), strict=True)
    tables = np.split(values(u, element.k, np.vstack(points)), np.cumsum(list(map(len, points))))
    return np.concatenate([np.einsum("icp,pc->i", w, tables[i]) for i, w in enumerate(weights)])


@seeded
@given(forms(3, 0), forms(3, 1), forms(3, 2))
def test_d_is_grad_curl_and_div(f, u, w):
    x, y, z = X
    assert same(symbolic(f.d(), 1), symbolic(f, 0).jacobian(X).T)
    a, b, c = symbolic(u, 1)
    curl = [b.diff(x) - a.diff(y), c.diff(x) - a.diff(z), c.diff(y) - b.diff(z)]
    assert same(symbolic(u.d(), 2), curl)
    xy, xz, yz = symbolic(w, 2)
    assert same(symbolic(w.d(), 3), [yz.diff(x) - xz.diff(y) + xy.diff(z)])


@seeded
@given(forms(3, 1), forms(3, 2))
def test_koszul_contracts_with_the_position(u, w):
    x, y, z = X
    assert same(symbolic(u.koszul(), 0), [symbolic(u, 1).dot(X)])
    xy, xz, yz = symbolic(w, 2)
    assert same(symbolic(w.koszul(), 1), [-y * xy - z * xz, x * xy - z * yz, x * xz + y * yz])


@seeded
@given(forms(3, 1), rationals, rationals)
def test_pullback_and_trace_substitute(u, scale, shift):
    x, y, z = X
    a, b, c = symbolic(u, 1).subs(y, scale * y + shift)
    assert same(symbolic(u.pullback(1, scale, shift), 1), [a, scale * b, c])
    a, _, c = symbolic(u, 1).subs(y, shift)
    assert same(symbolic(u.trace(1, shift), 1, (x, z)), [a, c])


def test_monomial():
    x, _, z = X
    assert same(symbolic(Form.monomial((5, 0, 2), (0, 2)), 2), [0, x**5 * z**2, 0])


@pytest.mark.parametrize("k", range(5))
def test_homotopy_formula(k):
    for sigma, alpha in exponents(4, k, 2)[::5]:
        u = Form.monomial(alpha, sigma)
        assert u.d().koszul() + u.koszul().d() == (sum(alpha) + k) * u
        assert not u.d().d()
        assert not u.koszul().koszul()


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "hexahedron"])
def test_entities_are_in_the_order_of_basix(cell):
    vertices, topology = basix.geometry(basix.CellType[cell]), basix.topology(basix.CellType[cell])
    for dimension, row in enumerate(topology):
        for entity, numbers in zip(entities(len(topology) - 1, dimension), row, strict=True):
            assert entity.corner == tuple(vertices[numbers[0]])
            assert entity.axes == tuple(np.flatnonzero(np.ptp(vertices[numbers], axis=0)))


@pytest.mark.parametrize(("n", "k", "r"), SPACES)
@pytest.mark.parametrize("dofs", ["nodal", "moments"])
def test_interpolation_reproduces_shape_functions(n, k, r, dofs):
    element, u = ReferenceElement(n, k, r, dofs), random_shape_function(n, k, r)
    points = np.random.default_rng(1).random((7, n))
    table = element.tabulate(points)
    assert table.shape == (7, comb(n, k) * (r + 1) ** n, comb(n, k))
    np.testing.assert_allclose(dofs_of(u, element) @ table, values(u, k, points), atol=1e-9)


def test_tabulated_derivatives():
    element, u = ReferenceElement(3, 1, 2), random_shape_function(3, 1, 2)
    point = [Fraction(1, 3), Fraction(1, 7), Fraction(4, 5)]
    for orders in [(1, 0, 0), (0, 1, 2), (3, 0, 0), (0, 4, 0)]:
        derivative = symbolic(u, 1).diff(*zip(X, orders, strict=True))
        expected = 2 ** sum(orders) * derivative.subs(zip(X, 2 * np.array(point) - 1, strict=True))
        found = dofs_of(u, element) @ element.tabulate([point], orders)
        np.testing.assert_allclose(found, np.array(expected.T, dtype=float), atol=1e-8)


@pytest.mark.parametrize(("n", "k", "r"), SPACES)
def test_nodal_dofs_are_every_component_at_every_node(n, k, r):
    found = [
        (sigma, *f.points[point])
        for row in ReferenceElement(n, k, r).functionals
        for f in row
        for _, sigma, point in np.argwhere(f.weights == 1)
    ]
    assert sorted(found) == list(product(range(comb(n, k)), *[lobatto(r)[0]] * n))


@pytest.mark.parametrize(("n", "k", "r"), SPACES)
def test_moment_dofs_are_the_exact_integrals(n, k, r):
    u = random_shape_function(n, k, r)
    exact = moments(u, n, along=r, across=r - 2)
    expected = []
    for dimension in range(k, n + 1):
        for (corner, axes), sigma in product(entities(n, dimension), components(dimension, k)):
            face = tuple(0 if axis in axes else 2 * corner[axis] - 1 for axis in range(n))
            ranges = [range(r + 1 if i in sigma else r - 1) for i in range(dimension)]
            for alpha in product(*ranges):
                scale = np.prod(np.sqrt(2 * np.array(alpha) + 1) / 2)
                expected.append(scale * float(exact.get((face, sigma, alpha), 0)))
    np.testing.assert_allclose(
        dofs_of(u, ReferenceElement(n, k, r, "moments")), expected, atol=1e-9
    )


@pytest.mark.parametrize(("n", "k", "r"), [(2, 1, 1), (2, 1, 4), (3, 2, 2)])
def test_rational_inner_products_are_the_quadrature_rules(n, k, r):
    """The theorems are checked with these, and never with the irrational nodes."""
    u = random_shape_function(n, k, r)
    for exact, (nodes, weights) in [
        (lumped_inner(u, u, r), lobatto(r)),
        (inner(u, u), gauss(r + 2)),
    ]:
        squares = (values(u, k, np.array(list(product(nodes, repeat=n)))) ** 2).sum(axis=1)
        total = squares @ np.prod(list(product(2 * weights, repeat=n)), axis=1)
        assert total == pytest.approx(float(exact), rel=1e-12)


@pytest.mark.parametrize(("n", "k", "r"), [(2, 1, 12), (2, 2, 12), (3, 1, 6), (3, 2, 6)])
def test_span_is_well_conditioned_at_the_highest_degree(n, k, r):
    element = ReferenceElement(n, k, r)
    span = element.span.reshape(element.dim, -1)
    eigenvalues = np.linalg.eigvalsh(span @ span.T)
    assert eigenvalues[-1] < 10**2 * eigenvalues[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ReferenceElement(0, 0, 1), "n must be at least 1"),
        (lambda: ReferenceElement(4, 5, 1), "between 0 and n = 4"),
        (lambda: shape_functions(2, 1, 0), "r must be at least 1"),
        (lambda: shape_functions(2.0, 1, 1), "n must be an integer"),
        (lambda: ReferenceElement(2, 1, 1, "points"), '"nodal" or "moments"'),
        (lambda: ReferenceElement(2, 1, 1).tabulate([0.5, 0.5]), r"shape \(count, 2\)"),
        (lambda: ReferenceElement(2, 1, 1).tabulate([[0.5, 0.5]], [1]), "2 orders"),
        (lambda: Form.monomial((1, -1)), "not be negative"),
        (lambda: Form.monomial((1, 1), (1, 0)), "increasing"),
        (lambda: Form.legendre((1, 1), (2,)), "below 2"),
        (lambda: Form.legendre((1, 1)).trace(2, 0), "axis"),
        (lambda: Form.legendre((1, 1)).pullback(-1, 2, 0), "axis"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
