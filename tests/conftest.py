"""One suite serves any number of ranks. test_mpi.py reruns the tests marked `parallel`."""

import os
import sys
import time
from pathlib import Path

from mpi4py import MPI

import pytest

# On meshes this small, optimising a form takes longer than using it.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "support" / "config")


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def data():
    """The folder of other people's meshes and permeabilities, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data files are not beside this checkout")
    return folder


def pytest_runtest_logreport(report):
    """A test that fails on one rank leaves the others waiting, so report it and stop them all."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(f"\nFAILED {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__, flush=True)
        time.sleep(1)  # lets mpiexec pass the report on
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"gmsh does not load: {error}")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()


@pytest.fixture
def without_gmsh(tmp_path_factory, monkeypatch):
    """As on a machine that lacks OpenGL, in this process and those that it starts."""
    folder = tmp_path_factory.mktemp("broken")
    (folder / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open shared object file')")
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
    monkeypatch.setitem(sys.modules, "gmsh", None)


@pytest.fixture
def without_vtk(monkeypatch):
    """As without the extra `files`."""
    monkeypatch.setitem(sys.modules, "vtkmodules", None)


@pytest.fixture(params=["vtk", "meshio"])
def either_vtk_reader(request):
    if request.param == "meshio":
        request.getfixturevalue("without_vtk")


@pytest.fixture(autouse=True)
def _no_stock_options():
    """DOLFINx leaves a problem's options in PETSc's database, where the next test finds them."""
    yield
    from petsc4py import PETSc

    options = PETSc.Options()
    for name in options.getAll():
        if name.startswith("stock_"):
            del options[name]
