"""Harmonic forms, the Hodge decomposition and eigenvalues, against topology and known spectra."""

import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem

import basix_qtilde as qt
import plain_ufl as plain
from meshes import rough, scrambled_mesh, smooth, tag_facets, tag_sides

pytestmark = pytest.mark.parallel


def ring(x):
    return np.abs(x[:2] - 0.5).max(0) > 0.2


def counts(mesh, r=1, **options):
    return [len(qt.harmonic_forms(mesh, k, r, **options)) for k in range(mesh.topology.dim + 1)]


@pytest.mark.parametrize(
    ("n", "cells", "keep", "betti"),
    [
        (3, 3, ring, [1, 1, 0, 0]),
        (3, 3, lambda x: np.abs(x - 0.5).max(0) > 0.2, [1, 0, 1, 0]),
        (3, 3, lambda x: np.abs(x[0] - 0.5) > 0.2, [2, 0, 0, 0]),
        (2, 7, lambda x: (np.floor(7 * x) % 2 == 0).any(0), [1, 9, 0]),
    ],
    ids=["ring", "shell", "pieces", "sieve"],
)
def test_as_many_harmonic_forms_as_the_betti_numbers(n, cells, keep, betti):
    mesh = scrambled_mesh(n, cells, rough(cells), keep=keep)
    assert counts(mesh, 2) == betti
    assert counts(mesh, 2, essential="all") == betti[::-1]


def test_mixed_conditions():
    annulus = scrambled_mesh(2, 6, keep=ring)
    inner = tag_facets(annulus, {1: lambda x: np.abs(x[:2] - 0.5).max(0) < 0.3})
    assert counts(annulus, essential=[1], facet_tags=inner) == [0, 0, 0]

    cube = scrambled_mesh(3, 3)
    assert counts(cube, essential=[1, 2], facet_tags=tag_sides(cube)) == [0, 1, 0, 0]
    assert counts(cube, essential=[1, 2, 3, 4], facet_tags=tag_sides(cube)) == [0, 0, 1, 0]

    # On a solid ring it matters whether the essential band runs around the hole or through it.
    mesh = scrambled_mesh(3, 3, keep=ring)
    along = tag_facets(mesh, {1: lambda x: x[2] < 1e-9})
    across = tag_facets(mesh, {1: lambda x: (np.abs(x[0] - 0.5) < 0.2) & (x[1] < 0.4)})
    assert counts(mesh, essential=[1], facet_tags=along) == [0, 0, 0, 0]
    assert counts(mesh, essential=[1], facet_tags=across) == [0, 1, 1, 0]


def test_cells_that_touch_along_an_edge():
    # Four columns enclose a hole, which a loop can circle only through their shared edges.
    mesh = scrambled_mesh(3, (3, 3, 1), keep=lambda x: np.floor(3 * x[:2]).sum(0) % 2 == 1)
    assert counts(mesh, 2) == [1, 1, 0, 0]


def test_harmonic_forms_are_orthonormal_closed_and_coclosed():
    mesh = scrambled_mesh(2, (5, 3), keep=lambda x: (np.floor([[5], [3]] * x) % 2 == 0).any(0))
    forms = qt.harmonic_forms(mesh, 1, 3)
    gram = [[plain.integral(mesh, ufl.inner(p, q) * ufl.dx) for p in forms] for q in forms]
    np.testing.assert_allclose(gram, np.eye(2), atol=1e-10)
    tau = ufl.TestFunction(fem.functionspace(mesh, ("Lagrange", 3)))
    for form in forms:
        assert plain.norm(mesh, ufl.curl(form)) < 1e-8
        assert plain.residual(ufl.inner(form, ufl.grad(tau)) * ufl.dx) < 1e-9


@pytest.mark.parametrize("essential", [None, "all"])
@pytest.mark.parametrize(("n", "k"), [(2, 0), (2, 1), (2, 2), (3, 2)])
def test_the_decomposition_is_orthogonal_and_complete(n, k, essential):
    mesh, r = scrambled_mesh(n, 6 if n == 2 else 3, smooth, keep=ring), 2
    f, dx = plain.generic_form(ufl.SpatialCoordinate(mesh), n, k), plain.dx(mesh, r + 2)
    parts = qt.hodge_decomposition(mesh, k, r, f, essential=essential)
    for first, second in itertools.combinations(parts, 2):
        assert abs(plain.integral(mesh, ufl.inner(first, second) * dx)) < 1e-9
    if k < n:
        assert plain.norm(mesh, qt.derivative(parts.exact)) < 1e-8
    if essential is None:
        v = ufl.TestFunction(parts.exact.function_space)
        assert plain.residual(ufl.inner(sum(parts) - f, v) * dx) < 1e-10
    if essential is None and k > 0:
        assert plain.norm(mesh, qt.coderivative(parts.coexact)) < 1e-6
        assert plain.norm(mesh, parts.exact) > 0.01


def box_spectrum(n, k, count):
    """Under natural conditions a component has sines along its own axes and cosines across."""
    values = [
        np.dot(modes, modes)
        for sigma in itertools.combinations(range(n), k)
        for modes in itertools.product(*(range(axis in sigma, 5) for axis in range(n)))
    ]
    return np.sort(values)[:count]


@pytest.mark.parametrize(
    ("n", "k", "count"),
    [(2, 0, 6), (2, 1, 10), (2, 2, 6), (3, 0, 7), (3, 1, 9), (3, 2, 6), (3, 3, 4)],
)
def test_the_spectrum_of_the_box(n, k, count):
    mesh = scrambled_mesh(n, 4 if n == 2 else 2)
    for essential, degree in ((None, k), ("all", n - k)):
        values, modes = qt.hodge_eigenpairs(mesh, k, 3, count, essential=essential)
        expected = box_spectrum(n, degree, count)
        np.testing.assert_allclose(values / np.pi**2, expected, rtol=0.003 if n == 2 else 0.04)
        assert len(modes) == count


def test_eigenmodes_by_the_iterative_solver():
    mesh = scrambled_mesh(2, 6, keep=ring)
    direct, _ = qt.hodge_eigenpairs(mesh, 1, 2, 4)
    values, modes = qt.hodge_eigenpairs(mesh, 1, 2, 4, petsc_options={"ksp_type": "cg"})
    np.testing.assert_allclose(values, direct, rtol=1e-8)
    assert values[0] == 0 < values[1]
    for value, mode in zip(values[1:], modes[1:], strict=True):
        _, u, _ = qt.HodgeLaplaceProblem(mesh, 1, 2, mode).solve()
        assert plain.norm(mesh, fem.Constant(mesh, value) * u - mode) < 1e-6
        assert plain.norm(mesh, mode) == pytest.approx(1)


def test_all_eigenvalues_of_a_tiny_mesh():
    # Bilinear elements on one square: 0, then 12 twice, then 24.
    values, _ = qt.hodge_eigenpairs(scrambled_mesh(2, 1), 0, 1, 4)
    np.testing.assert_allclose(values, [0, 12, 12, 24])
    with pytest.raises(ValueError, match="from 1 to 4"):
        qt.hodge_eigenpairs(scrambled_mesh(2, 1), 0, 1, 5)
