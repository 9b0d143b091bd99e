"""Users' forms in a complex build. A slow test installs one, and runs the others in it."""

import platform
import re
import sys
import tomllib

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import basix_qtilde as qt
import plain_ufl as plain
from meshes import scrambled_mesh, smooth
from processes import ROOT, run
from systems import STOCK, arguments, check, condition, gap, spaces

IS_COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)
needs_complex = pytest.mark.skipif(not IS_COMPLEX, reason="this PETSc is real")


@pytest.mark.slow
@pytest.mark.skipif(IS_COMPLEX, reason="this is that build")
@pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64") or sys.version_info < (3, 12),
    reason="the complex wheel needs Linux on x86-64, and Python 3.12",
)
def test_in_a_complex_build(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wheels = [x.replace("-real", "-complex") for x in project["optional-dependencies"]["wheels"]]
    programs, alone = tmp_path / "bin", {"cwd": ROOT, "PYTHONPATH": ROOT, "timeout": 900}
    run(sys.executable, "-m", "venv", tmp_path, **alone)
    needs = *wheels, *project["dependencies"], "pytest"
    run(programs / "python", "-m", "pip", "install", "-q", *needs, **alone)
    tests = [programs / "python", "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", "not slow"]
    for ranks in 1, 2:
        output = run(programs / "mpiexec", "-n", ranks, *tests, __file__, **alone)
        assert len(re.findall(r"\d+ passed, 1 deselected", output)) == ranks


@needs_complex
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("n", "k", "r"), [(2, 2, 2), (2, 1, 1), (3, 2, 1)])
def test_a_time_harmonic_problem(n, k, r):
    mesh = scrambled_mesh(n, 3, smooth)
    V, Q = spaces(mesh, k, r)
    (s, u), (t, v) = arguments(V, Q)
    x, dx, proxy = ufl.SpatialCoordinate(mesh), plain.dx(mesh, r + 1), "hdiv" if k == n else "hcurl"
    omega, lumped = fem.Constant(mesh, 2 + 0.1j), qt.lumped_dx(V)
    mass = -1j * omega * ufl.inner(plain.tensor(x, n, 1 if k == 1 else n) * s, t) * lumped
    mass += ufl.inner(s, t) * ufl.ds(metadata=lumped.metadata())
    a = [
        [mass, -ufl.inner(u, plain.d(t, n, k - 1, proxy)) * dx],
        [ufl.inner(plain.d(s, n, k - 1, proxy), v) * dx, -1j * omega * ufl.inner(u, v) * dx],
    ]
    L = [ufl.ZeroBaseForm((t,)), (1 + 2j) * ufl.inner(plain.generic_form(x, n, k), v) * dx]
    wall = condition(V)
    wall.g.x.array[:] *= 1 - 1j
    problem, compare = check(a, L, [wall])
    omega.value = 7
    compare()
    check(a, L, [wall], {"qtilde_method": "block_multigrid"})
    assert (problem.A @ problem.x - problem.b).norm() < 1e-10 * problem.b.norm()
    assert "need float64, not complex128" in problem.solver.notes[1]
    assert MPI.COMM_WORLD.allreduce(np.abs(problem.u[1].x.array.imag).sum()) > 0.1


@needs_complex
def test_newtons_method_on_a_mixed_element():

    mesh = scrambled_mesh(2, 3, smooth)
    V, Q = spaces(mesh, 2, 1)
    W = fem.functionspace(mesh, basix.ufl.mixed_element([V.ufl_element(), Q.ufl_element()]))
    w = fem.Function(W)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    F = (1 + 1j + p) * ufl.inner(u, v) * qt.lumped_dx(V)
    F += (ufl.inner(ufl.div(u) + p**3 - 5j, q) - ufl.inner(p, ufl.div(v))) * ufl.dx
    found = qt.NonlinearProblem(F, w).solve().copy()
    w.x.array[:] = 0
    assert gap(found, petsc.NonlinearProblem(F, w, **STOCK).solve()) < 1e-7


@needs_complex
def test_the_manuals_example():
    page = (ROOT / "docs" / "your-forms.md").read_text()
    (code,) = re.findall(r"```python complex\n(.*?)```", page, re.DOTALL)
    exec(code, found := {})
    assert found["error"] < 1e-3
