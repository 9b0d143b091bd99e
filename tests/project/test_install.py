"""The built package is complete, and says what is missing where DOLFINx or a tool is."""

import os
import shutil
import subprocess
import sys
import zipfile
from importlib.metadata import Distribution
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import basix_qtilde as qt
from processes import ROOT, environment, launcher

SOLVE = """
from mpi4py import MPI
import dolfinx, numpy as np
import basix_qtilde as qt

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8, dolfinx.mesh.CellType.quadrilateral)
exact = lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])
_, u, _ = qt.HodgeLaplaceProblem(mesh, 2, 2, lambda x: 2 * np.pi**2 * exact(x)).solve()
expected = dolfinx.fem.Function(u.function_space)
expected.interpolate(exact)
error = mesh.comm.allreduce(np.abs(u.x.array - expected.x.array).max(), MPI.MAX)
if mesh.comm.rank == 0:
    print(qt.__file__, mesh.comm.size, error, sep="\\n")
"""


def run(*command, cwd, **variables):
    return subprocess.run(
        command, cwd=cwd, env=environment(**variables), capture_output=True, text=True, timeout=240
    )


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A folder outside the checkout with the contents of a wheel, built from an sdist."""
    folder = tmp_path_factory.mktemp("wheel")
    source = folder / "source"
    shutil.copytree(ROOT / "basix_qtilde", source / "basix_qtilde")
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    result = run(sys.executable, "-m", "build", "--no-isolation", cwd=source)
    assert result.returncode == 0, result.stdout + result.stderr
    (wheel,) = source.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder / "site")
    return folder / "site"


def search_path(*folders):
    return os.pathsep.join([*map(str, folders), os.environ.get("PYTHONPATH", "")]).rstrip(
        os.pathsep
    )


def test_the_wheel_holds_every_source_file_and_the_version(installed):
    def files(root):
        paths = (root / "basix_qtilde").rglob("*")
        return {p.relative_to(root) for p in paths if p.suffix in (".py", ".c", ".h", ".typed")}

    assert files(installed) == files(ROOT)
    assert Path("basix_qtilde/py.typed") in files(installed)
    (metadata,) = installed.glob("*.dist-info")
    assert Distribution.at(metadata).version == qt.__version__


def test_the_wheel_solves_on_two_ranks_outside_the_checkout(installed, tmp_path):
    command = *launcher(2), sys.executable, "-c", SOLVE
    result = run(*command, cwd=tmp_path, PYTHONPATH=search_path(installed), MPIEXEC_TIMEOUT=200)
    assert result.returncode == 0, result.stderr
    location, ranks, error = result.stdout.splitlines()[-3:]
    assert Path(location).is_relative_to(installed)
    assert ranks == "2"
    assert float(error) < 0.03  # a projection and an interpolant differ by (π h)² / 6 = 0.026


@pytest.mark.parametrize(
    ("modules", "message"),
    [
        (
            {
                name: "raise ModuleNotFoundError(__name__)"
                for name in ("dolfinx", "mpi4py", "petsc4py")
            },
            "needs DOLFINx 0.11",
        ),
        ({"dolfinx": "__version__ = '0.10.0'"}, "this is DOLFINx 0.10.0"),
    ],
    ids=["missing", "unsupported"],
)
def test_elements_work_and_solvers_say_how_to_get_dolfinx(installed, tmp_path, modules, message):
    for name, source in modules.items():
        (tmp_path / f"{name}.py").write_text(source)
    program = (
        "import basix_qtilde as qt; print(qt.element('hexahedron', 1, 1).dim); qt.DarcyProblem"
    )
    result = run(sys.executable, "-c", program, cwd=tmp_path, PYTHONPATH=search_path(installed))
    assert result.stdout == "24\n"
    last_line = result.stderr.splitlines()[-1]
    assert last_line.startswith("ImportError")
    assert all(part in last_line for part in (message, "[wheels]", "conda-forge"))


def test_every_requirement_is_pinned_to_a_version_that_it_allows():
    listed = run(sys.executable, "scripts/requirements.py", "wheels,test,lint", cwd=ROOT).stdout
    requirements = [Requirement(line) for line in listed.splitlines()]
    constraints = (ROOT / "docker/constraints.txt").read_text().splitlines()
    pins = {
        canonicalize_name(pin.name): specifier.version
        for pin in requirements + [Requirement(line) for line in constraints if line[0] != "#"]
        for specifier in pin.specifier
        if specifier.operator == "=="
    }
    assert {"matplotlib", "gmsh", "scipy"} <= {requirement.name for requirement in requirements}
    for requirement in requirements:
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier


@pytest.mark.parametrize(
    ("system", "compiler", "message"),
    [
        ("Linux x86_64", "no-such-compiler", "apt install gcc"),
        ("Linux x86_64", "cc", "pyenv install 3.12"),
        ("Darwin arm64", "cc", "conda-forge"),
    ],
)
def test_the_set_up_says_what_to_install(tmp_path, system, compiler, message):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    programs = tmp_path / "bin"
    programs.mkdir()
    (programs / "dirname").symlink_to(shutil.which("dirname"))
    for name in "uname", "cc":
        (programs / name).write_text(f"#!/bin/sh\necho {system}\n")
        (programs / name).chmod(0o755)
    command = shutil.which("bash"), "scripts/with-environment.sh", "demos", "true"
    result = run(*command, cwd=tmp_path, PATH=programs, PYENV_ROOT=tmp_path, CC=compiler, PYTHON="")
    assert result.returncode == 1
    assert message in result.stderr
    assert not (tmp_path / ".venv").exists()


def test_an_empty_cc_means_the_default_compiler(tmp_path):
    program = SOLVE + "import ufl; qt.DarcyProblem(mesh, 1, 1 + ufl.SpatialCoordinate(mesh)[0])"
    caches = {"XDG_CACHE_HOME": tmp_path, "BASIX_QTILDE_CACHE": tmp_path}
    result = run(sys.executable, "-c", program, cwd=tmp_path, CC="", **caches)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout.splitlines()[-1]) < 0.03


@pytest.mark.slow
def test_the_elements_and_the_measure_with_the_ufl_of_dolfinx_0_10(tmp_path):
    older = ["fenics-basix==0.10.0", "fenics-ufl==2025.2.0", "fenics-ffcx==0.10.0"]
    pip = sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", tmp_path
    if (result := run(*pip, *older, cwd=tmp_path)).returncode:
        pytest.skip(f"pip could not install them: {result.stderr[-200:]}")
    program = """
import basix.ufl, numpy as np, ufl
from ffcx.codegeneration.jit import compile_forms
import basix_qtilde as qt

mesh = ufl.Mesh(basix.ufl.element("P", "quadrilateral", 1, shape=(2,)))
V = ufl.FunctionSpace(mesh, qt.element("quadrilateral", 1, 1, proxy="hdiv"))
mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * qt.lumped_dx(V)
(form,), module, _ = compile_forms([mass], cache_dir="cache")
A, x = np.zeros((8, 8)), np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]])
null, pointer = module.ffi.NULL, lambda array: module.ffi.cast("double*", array.ctypes.data)
form.form_integrals[0].tabulate_tensor_float64(pointer(A), null, null, pointer(x), null, null, null)
print(ufl.__version__, np.allclose(A, np.eye(8) / 4))
"""
    result = run(
        sys.executable, "-c", program, cwd=tmp_path, PYTHONPATH=search_path(tmp_path, ROOT)
    )
    assert result.stdout.split() == ["2025.2.0", "True"], result.stderr
