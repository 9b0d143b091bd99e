"""Hodge problems and eigenvalues at extreme contrasts: each result is right, or says it is not."""

import decimal
import warnings

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem

import basix_qtilde as qt
import extended
import plain_ufl as plain
from meshes import scrambled_mesh, tag_sides
from rocks import tightness

pytestmark = pytest.mark.parallel


class Laplacian:
    """One of a, b and c has the contrast. The matrix is made from d and masses, in 60 digits."""

    def __init__(self, n, k, which, contrast, kind="lens"):
        counts = (5, 5) if n == 2 else (3, 3, 2)
        self.mesh = mesh = scrambled_mesh(n, counts)
        cell, self.k = mesh.basix_cell(), k
        a, b, c = (fem.Function(fem.functionspace(mesh, ("DG", 0))) for _ in "abc")
        for name, each in zip("abc", (a, b, c), strict=True):
            each.interpolate(
                lambda x, on=name == which: contrast ** -(on * tightness(kind, counts, x))
            )
        self.keywords = {"coefficients": (a if k else None, b, c if k < n else None)}
        Q = fem.functionspace(mesh, qt.trimmed_element(cell, k, 1))
        self.f, self.W = plain.random_function(Q), self._mass(Q, b)
        self.free, self.first, S = np.ones(len(self.W), bool), 0, np.zeros_like(self.W)
        if k < n:
            above = fem.functionspace(mesh, qt.trimmed_element(cell, k + 1, 1))
            S = extended.product(self._d(Q).T, self._mass(above, c), self._d(Q))
        if k == 0:
            self.keywords |= {"essential": [1], "facet_tags": (tags := tag_sides(mesh))}
            (held := fem.Function(Q)).x.array[
                fem.locate_dofs_topological(Q, n - 1, tags.find(1))
            ] = 1
            self.free = extended.whole_vector(held) == 0
            self.matrix = S[np.ix_(self.free, self.free)]
            return
        V = fem.functionspace(
            mesh, qt.element(cell, k - 1, 1, **{"proxy": "hdiv"} if k == n else {})
        )
        M, B = self._mass(V, a, qt.lumped_dx(V)), extended.product(self.W, self._d(V))
        with decimal.localcontext(prec=60):
            self.matrix, self.first = np.block([[M, -B.T], [B, S]]), len(M)

    def _mass(self, V, weight, dx=None):
        product = weight * ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V))
        return extended.without_rounding(
            extended.whole_matrix(product * (dx or plain.dx(self.mesh, 2)))
        )

    def _d(self, V):
        """Its entries are simple fractions, but for rounding."""
        return extended.whole_matrix(qt.derivative_matrix(V)).toarray().round(10)

    def solve(self, loads, dtype=float):
        """σ and the free entries of u."""
        loads = np.concatenate([np.zeros((self.first, *loads.shape[1:])), loads[self.free]])
        return np.split(extended.solve(self.matrix, loads, self.first, dtype), [self.first])

    def eigenvalues(self):
        W = self.W[:, self.free]
        with mpmath.workdps(50):
            inverse = mpmath.matrix(self.solve(W, object)[1].astype(str).tolist())
            root = mpmath.cholesky(mpmath.matrix(W[self.free].tolist()))
            similar = root.T * inverse * root.T**-1
            values = mpmath.eigsy((similar + similar.T) / 2, eigvals_only=True)
            return np.sort([float(1 / each) for each in values])


def heard(call):
    """The result, and the warnings about its accuracy; or None if the solver gives up."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            result = call()
        except qt.ConvergenceError:
            return None, ["it did not converge"]
    return result, [str(each.message) for each in caught if "accurate only" in str(each.message)]


def check(n, k, which, contrast):
    """Returns whether the solution came with no message."""
    given = Laplacian(n, k, which, contrast)
    sigma, u = given.solve(extended.product(given.W, extended.whole_vector(given.f)[:, None])[:, 0])
    found, said = heard(qt.HodgeLaplaceProblem(given.mesh, k, 1, given.f, **given.keywords).solve)
    if not said:
        assert (
            np.abs(extended.whole_vector(found[1])[given.free] - u).max() < 1e-7 * np.abs(u).max()
        )
    if k and not said:
        assert np.abs(extended.whole_vector(found[0]) - sigma).max() < 1e-7 * np.abs(sigma).max()
    assert len(said) < 2
    return not said


@pytest.mark.parametrize(
    ("n", "k", "which", "contrast", "is_right"),
    [
        (2, 0, "c", 1e16, True),
        (2, 2, "a", 1e-16, True),
        (2, 1, "b", 1e8, True),
        (2, 1, "b", 1e16, False),
        (2, 1, "c", 1e-16, False),
    ],
)
def test_a_lens(n, k, which, contrast, is_right):
    assert check(n, k, which, contrast) == is_right


@pytest.mark.slow
@pytest.mark.parametrize(("n", "k"), [(2, 0), (2, 1), (2, 2), (3, 0), (3, 1), (3, 2)])
def test_the_sweep(n, k):
    for which in "abc"[k == 0 : 2 if k == n else 3]:
        for power in -16, -12, -8, -4, 4, 8, 12, 16:
            is_right = check(n, k, which, 10.0**power)
            assert is_right or (0 < k < n and abs(power) > 4), (which, power)


@pytest.mark.parametrize(
    ("k", "which", "contrast", "kind"),
    [
        (0, "c", 1e16, "lens"),
        (2, "a", 1e-16, "lens"),
        (2, "a", 1e-16, "cell"),
        (0, "b", 1e-16, "cell"),
    ],
)
def test_eigenvalues(k, which, contrast, kind):
    """A single cell gives one eigenvalue that is 1e15 times below the others."""
    given = Laplacian(2, k, which, contrast, kind)
    found, said = heard(lambda: qt.hodge_eigenpairs(given.mesh, k, 1, 6, **given.keywords))
    assert not said
    np.testing.assert_allclose(found[0], given.eigenvalues()[:6], rtol=1e-8)


def test_one_cause_gives_one_warning_in_a_call():
    """Each of the many solves finds its contrast inside the cells."""
    mesh = scrambled_mesh(2, 4)
    x = ufl.SpatialCoordinate(mesh)
    resistance = ufl.conditional((x[0] - 0.4) ** 2 + x[1] ** 2 < 0.2, 1, 1e10)
    for _ in range(2):
        said = heard(
            lambda: qt.hodge_eigenpairs(mesh, 2, 2, 3, coefficients=(resistance, 1, None))
        )[1]
        assert len(said) == 1 and "inside a cell" in said[0]


def test_a_cavity_with_a_strong_core_draws_no_warning():
    mesh = scrambled_mesh(3, 4)

    def frequencies(contrast):
        def permeability(x):
            return np.where(np.abs(x[:2] - 0.5).max(axis=0) < 0.25, contrast, 1.0)

        found, said = heard(lambda: qt.maxwell_eigenmodes(mesh, 1, 3, permeability=permeability))
        assert not said
        return contrast * found[0]

    np.testing.assert_allclose(frequencies(1e8), frequencies(1e6), rtol=1e-4)
