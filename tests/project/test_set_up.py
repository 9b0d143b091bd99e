"""The scripts behind make choose the right DOLFINx, and never change what is not theirs."""

import shutil
import subprocess
import sys
import tomllib

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from processes import ROOT, environment, run

PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
INSTALLER = sys.executable, ROOT / "scripts/conda_environment.py"

# It reports the DOLFINx of $FOUND, and says where it is asked to install.
FAKE_PYTHON = """#!/bin/sh
case "$*" in
    *"import dolfinx"*) echo "$FOUND" ;;
    *conda_environment.py*) echo "conda-forge into $3 with PYTHONPATH=$PYTHONPATH" >&2; exit 1 ;;
    *sys.executable*) echo "$0" ;;
    *) exit 1 ;;
esac
"""


def requirements(extras):
    listed = run(sys.executable, "scripts/requirements.py", extras, cwd=ROOT)
    return [Requirement(line) for line in listed.splitlines()]


def test_the_environment_file_has_the_bounds_of_pyproject():
    listing = yaml.safe_load((ROOT / "environment.yml").read_text())
    assert listing["channels"] == ["conda-forge", "nodefaults"]
    listed = {entry.replace("matplotlib-base", "matplotlib") for entry in listing["dependencies"]}
    stack = {"python=3.13", "pip", "c-compiler", "fenics-dolfinx=0.11", "mpich", "petsc=*=real_*"}
    assert stack <= listed
    needed = [each for each in requirements("demos") if not each.name.startswith("fenics-")]
    needed += map(Requirement, PYPROJECT["dependency-groups"]["with-dolfinx"])
    assert set(map(Requirement, listed - stack)) == set(needed)


def test_each_requirement_beside_the_wheels_is_pinned_to_a_version_that_it_allows():
    needed = requirements("wheels,test,lint")
    constraints = (ROOT / "scripts/wheels-constraints.txt").read_text().splitlines()
    pins = {
        canonicalize_name(pin.name): specifier.version
        for pin in needed + [Requirement(line) for line in constraints if line[0] != "#"]
        for specifier in pin.specifier
        if specifier.operator == "=="
    }
    assert {"matplotlib", "gmsh", "scipy"} <= {requirement.name for requirement in needed}
    for requirement in needed:
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier


@pytest.fixture
def refusal(tmp_path):
    """What the set-up says in a clone, on a mock machine where nothing can be installed."""
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    programs = tmp_path / "bin"
    programs.mkdir()
    for name in "dirname", "cksum", "cut":
        (programs / name).symlink_to(shutil.which(name))
    for name, text in {"uname": '#!/bin/sh\necho "$SYSTEM"\n', "python3": FAKE_PYTHON}.items():
        (programs / name).write_text(text)
        (programs / name).chmod(0o755)

    def set_up(extras="demos", **variables):
        usual = {"SYSTEM": "Linux x86_64", "CC": "cut", "FOUND": "", "PYTHON": ""}
        command = shutil.which("bash"), "scripts/with-environment.sh", extras, "true"
        return run(
            *command,
            cwd=tmp_path,
            status=1,
            PATH=programs,
            PYENV_ROOT=tmp_path,
            **usual | variables,
        )

    return set_up


@pytest.mark.parametrize("system", ["Linux x86_64", "Linux aarch64", "Darwin arm64"])
def test_with_no_dolfinx_and_no_compiler_it_turns_to_conda_forge(refusal, tmp_path, system):
    assert f"conda-forge into {tmp_path}/.venv " in refusal(SYSTEM=system, CC="")


@pytest.mark.parametrize("found", ["0.10.0", "0.11.0 without a real float64 PETSc"])
def test_an_unfit_dolfinx_is_left_alone_and_hidden(refusal, tmp_path, found):
    printed = refusal(FOUND=found)
    assert f"Your DOLFINx {found} is left as it is" in printed
    assert f"conda-forge into {tmp_path}/.venv with PYTHONPATH=\n" in printed


def test_the_users_own_dolfinx_comes_first(refusal, tmp_path):
    printed = refusal(FOUND="0.11.0")
    assert f"Using the DOLFINx of {tmp_path}/bin/python3" in printed
    assert "conda-forge" not in printed


def test_a_venv_that_has_the_wheels_stays_with_them(refusal, tmp_path):
    (tmp_path / ".venv/lib/python3.12/site-packages/dolfinx_solver").mkdir(parents=True)
    printed = refusal()
    assert "The DOLFINx wheels need" in printed
    assert "conda-forge into" not in printed


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"CC": "no-such-compiler"}, "apt install gcc"),
        ({"FOUND": "0.11.0"}, "pyenv install 3.12"),
        ({"SYSTEM": "Darwin arm64"}, "conda-forge"),
    ],
)
def test_the_wheels_say_what_they_lack(refusal, tmp_path, variables, message):
    assert message in refusal("test,wheels", **variables)
    assert not list(tmp_path.glob(".venv*"))


def test_the_installer_leaves_a_folder_that_is_not_its_own(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    printed = run(*INSTALLER, ROOT / "environment.yml", tmp_path, cwd=tmp_path, status=1)
    assert "Move or delete it" in printed
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_the_installer_refuses_a_path_with_a_space(tmp_path):
    assert "ln -s" in run(*INSTALLER, ROOT / "environment.yml", "my env", cwd=tmp_path, status=1)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_installer_follows_a_changed_file_a_move_and_a_failure(tmp_path):
    listing, first, second = tmp_path / "tools.yml", tmp_path / "first", tmp_path / "second"

    def install(prefix, *packages, **options):
        listing.write_text(yaml.safe_dump({"channels": ["conda-forge"], "dependencies": packages}))
        return run(*INSTALLER, listing, prefix, cwd=tmp_path, **options)

    def search_path(prefix):  # which the installer writes into the program
        return run(prefix / "bin/pkg-config", "--variable=pc_path", "pkg-config", cwd=tmp_path)

    install(first, "pkg-config=*=*", "bzip2")
    assert search_path(first).startswith(f"{first}/lib")
    assert install(first, "pkg-config=*=*", "bzip2", PIP_NO_INDEX=1) == ""
    assert "Could not install" in install(first, "pkg-config", "bzip2<0", status=1)
    first.rename(second)
    assert (second / "bin/bzip2").exists()
    install(second, "pkg-config")
    assert search_path(second).startswith(f"{second}/lib")
    assert not (second / "bin/bzip2").exists()


def test_an_installed_environment_compiles_with_nothing_on_the_path(tmp_path):
    python = ROOT / ".venv/bin/python"
    if not (ROOT / ".venv/.installed-from").is_file():
        pytest.skip("make has not installed conda-forge's DOLFINx in this checkout")
    program = """
from mpi4py import MPI
import dolfinx, ufl
import basix_qtilde as qt
from dolfinx import fem

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2, dolfinx.mesh.CellType.quadrilateral)
area = mesh.comm.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(mesh))))
qt.LumpedMass(fem.functionspace(mesh, qt.element("quadrilateral", 0, 1)))
if mesh.comm.rank == 0:
    print(mesh.comm.size, round(area, 9))
"""
    variables = environment(PATH=tmp_path, XDG_CACHE_HOME=tmp_path, MPIEXEC_TIMEOUT=200)
    for name in "CC", "BASIX_QTILDE_CACHE":
        variables.pop(name, None)
    variables["PYTHONPATH"] = str(ROOT)
    command = python.with_name("mpiexec"), "-n", "2", python, "-c", program
    result = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=210)
    assert result.stdout.split() == ["2", "1.0"], result.stderr
    assert list(tmp_path.glob("fenics/*.so"))
    assert list(tmp_path.glob("basix_qtilde/*.so"))
