"""Expressions under the vector forms of sin, exp and so on, against NumPy."""

import numpy as np
import pytest
import ufl
from dolfinx import jit

import basix_qtilde as qt
from basix_qtilde.coefficients.samplers import compile_expression
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.kernels import vector_math
from meshes import scrambled_mesh, smooth


@pytest.fixture(params=[True, False], ids=["where available", "never"], autouse=True)
def optimised(request, monkeypatch):
    """The other tests' own -O0 keeps the compiler from using them."""
    usual = jit.get_options
    monkeypatch.setattr(jit, "get_options", lambda given=None: usual(given) if given else {})
    if not request.param:
        monkeypatch.setattr(vector_math, "is_available", lambda: False)


def test_values():
    mesh, points = scrambled_mesh(3, 2, smooth), np.random.default_rng(0).random((27, 3))
    cells = np.arange(8, dtype=np.int32)

    def field(x, sin, cos, exp, log):
        return sin(90 * x[0]) * cos(90 * x[0]) + exp(x[1]) * log(2 + x[2]) + (1 + x[1]) ** 1.5

    value = field(ufl.SpatialCoordinate(mesh), ufl.sin, ufl.cos, ufl.exp, ufl.ln)
    expected = field(Grid(Domain(mesh), points).positions(cells), np.sin, np.cos, np.exp, np.log)
    found = compile_expression(value, points, mesh).eval(mesh, cells)
    np.testing.assert_allclose(found.reshape(expected.shape), expected, rtol=0, atol=1e-12)


def test_a_nan_is_still_found():
    mesh = scrambled_mesh(3, 2)
    source = ufl.ln(ufl.SpatialCoordinate(mesh)[0] - 0.3)
    with pytest.raises(ValueError, match="source is NaN"):
        qt.DarcyProblem(mesh, 1, 1.0, source=source, pressure=0.0).solve()
