"""The built package is complete, and says what is missing where DOLFINx or a tool is."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import Distribution, distributions
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import basix_qtilde as qt
from meshes import scrambled_mesh
from processes import ROOT, environment, launcher

PIP = sys.executable, "-m", "pip", "install"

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
    assert all(part in last_line for part in (message, "new environment", "conda-forge"))
    assert "pip install" not in last_line  # which would overwrite the DOLFINx that is there


def test_pip_adds_only_the_package_to_an_existing_dolfinx(installed, tmp_path):
    if not any(distributions(name="fenics-dolfinx")):
        pytest.skip("the community wheel is not an existing DOLFINx to pip")
    (wheel,) = installed.parent.glob("source/dist/*.whl")
    options = "--dry-run", "--no-index", "--quiet", "--report", "report.json"
    result = run(*PIP, *options, f"{wheel}[existing,demos]", cwd=tmp_path, PYTHONPATH=search_path())
    assert result.returncode == 0, result.stderr
    added = json.loads((tmp_path / "report.json").read_text())["install"]
    assert {package["metadata"]["name"] for package in added} <= {"basix-qtilde"}


@pytest.mark.slow
def test_the_example_of_the_readme_after_pip_installs_from_git(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this checkout has no history")
    site, options = tmp_path / "site", ("--no-deps", "--no-index", "--no-build-isolation")
    source = f"basix-qtilde @ git+{ROOT.as_uri()}"
    result = run(*PIP, *options, "--target", site, source, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    command = *launcher(2), sys.executable, "-c", example + "print(qt.__file__)"
    result = run(*command, cwd=tmp_path, PYTHONPATH=search_path(site), MPIEXEC_TIMEOUT=200)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count(str(site)) == 2
    assert (tmp_path / "output/darcy.pvd").is_file()


def test_a_complex_petsc_is_refused_with_the_remedy(monkeypatch):
    mesh = scrambled_mesh(2, 2)
    monkeypatch.setattr("basix_qtilde.domain.mesh.PETSc", SimpleNamespace(ScalarType=np.complex128))
    with pytest.raises(ValueError, match=r"complex128.*real PETSc.*environment\.yml"):
        qt.DarcyProblem(mesh, 1, 1.0)


def test_an_empty_cc_means_the_default_compiler(tmp_path):
    program = SOLVE + "import ufl; qt.DarcyProblem(mesh, 1, 1 + ufl.SpatialCoordinate(mesh)[0])"
    caches = {"XDG_CACHE_HOME": tmp_path, "BASIX_QTILDE_CACHE": tmp_path}
    result = run(sys.executable, "-c", program, cwd=tmp_path, CC="", **caches)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout.splitlines()[-1]) < 0.03


@pytest.mark.slow
def test_the_elements_and_the_measure_with_the_ufl_of_dolfinx_0_10(tmp_path):
    older = ["fenics-basix==0.10.0", "fenics-ufl==2025.2.0", "fenics-ffcx==0.10.0"]
    pip = *PIP, "--quiet", "--no-deps", "--target", tmp_path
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


@pytest.mark.slow
def test_the_oldest_python_builds_the_elements_and_compiles_every_module(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    oldest = project["requires-python"].removeprefix(">=")
    listing = {"dependencies": [f"python={oldest}", "pip", {"pip": project["dependencies"]}]}
    (tmp_path / "oldest.yml").write_text(json.dumps(listing))
    installer = ROOT / "scripts/conda_environment.py"
    result = run(sys.executable, installer, "oldest.yml", "env", cwd=tmp_path, PYTHONPATH="")
    assert result.returncode == 0, result.stderr
    program = """
import pathlib, sys
import basix_qtilde as qt

for path in pathlib.Path(qt.__file__).parent.rglob("*.py"):
    compile(path.read_bytes(), path, "exec")
print("%d.%d" % sys.version_info[:2], qt.element("hexahedron", 2, 3).dim)
"""
    result = run(tmp_path / "env/bin/python", "-c", program, cwd=tmp_path, PYTHONPATH=ROOT)
    assert result.stdout.split() == [oldest, "192"], result.stderr
