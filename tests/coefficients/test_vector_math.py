"""Expressions under the vector forms of sin, exp and so on, against NumPy."""

import os
import re
import subprocess
import sysconfig

import numpy as np
import pytest
import ufl
from dolfinx import jit

import basix_qtilde as qt
from basix_qtilde.coefficients.samplers import compile_expression
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.kernels import vector_math
from meshes import scrambled_mesh, smooth

DEFAULT_FLAGS = jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"][0]


def use_options(monkeypatch, **options):
    usual = jit.get_options
    monkeypatch.setattr(jit, "get_options", lambda given=None: usual(options | (given or {})))


@pytest.fixture(params=[True, False], ids=["where available", "never"])
def optimised(request, monkeypatch):
    """DOLFINx's own flags, since the other tests' -O0 keeps the compiler from using them."""
    use_options(monkeypatch, cffi_extra_compile_args=DEFAULT_FLAGS)
    if not request.param:
        monkeypatch.setattr(vector_math, "is_available", lambda: False)


def test_values(optimised):
    mesh, points = scrambled_mesh(3, 2, smooth), np.random.default_rng(0).random((27, 3))
    cells = np.arange(8, dtype=np.int32)

    def field(x, sin, cos, exp, log):
        return sin(90 * x[0]) * cos(90 * x[0]) + exp(x[1]) * log(2 + x[2]) + (1 + x[1]) ** 1.5

    value = field(ufl.SpatialCoordinate(mesh), ufl.sin, ufl.cos, ufl.exp, ufl.ln)
    expected = field(Grid(Domain(mesh), points).positions(cells), np.sin, np.cos, np.exp, np.log)
    found = compile_expression(value, points, mesh).eval(mesh, cells)
    np.testing.assert_allclose(found.reshape(expected.shape), expected, rtol=0, atol=1e-12)


def test_a_nan_is_still_found(optimised):
    mesh = scrambled_mesh(3, 2)
    source = ufl.ln(ufl.SpatialCoordinate(mesh)[0] - 0.3)
    with pytest.raises(ValueError, match="source is NaN"):
        qt.DarcyProblem(mesh, 1, 1.0, source=source, pressure=0.0).solve()


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (DEFAULT_FLAGS, {b"sin", b"exp"}),
        (["-g0", "-O2", "-Wall"], {b"sin", b"exp"}),
        (["-O0"], set()),
    ],
    ids=["default", "users", "off"],
)
def test_the_compiled_code_calls_the_vector_forms(monkeypatch, tmp_path, flags, expected):
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC")
    version = subprocess.check_output([*compiler.split(), "--version"], text=True)
    if not vector_math.is_available() or "clang" in version:
        pytest.skip("it needs GCC, glibc and AVX2")
    use_options(monkeypatch, cffi_extra_compile_args=flags, cache_dir=tmp_path)
    mesh, points = scrambled_mesh(3, 2), np.random.default_rng(0).random((27, 3))
    x = ufl.SpatialCoordinate(mesh)
    compile_expression(ufl.sin(3 * x[0]) * ufl.exp(x[1]), points, mesh)
    (module,) = tmp_path.glob("*.so")
    assert set(re.findall(rb"_ZGV[a-z]N\d+v_(sin|exp)\b", module.read_bytes())) == expected
