"""What the peers need. MFEM and Meep are installed on first use, inside the checkout."""

import functools
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
MFEM_DRIVER = ROOT / ".venv-mfem" / "bin" / "darcy-driver"


def _run(*command, **variables):
    subprocess.run(command, env=os.environ | variables, stdout=subprocess.DEVNULL, check=True)


def _conda(name):
    prefix = ROOT / f".venv-{name}"
    _run(sys.executable, ROOT / "scripts" / "conda_environment.py", HERE / f"{name}.yml", prefix)
    return prefix


def _mfem():
    prefix, sources = _conda("mfem"), HERE / "mfem_driver"
    newest = max(path.stat().st_mtime for path in [*sources.iterdir(), prefix / "conda-meta"])
    if not MFEM_DRIVER.exists() or MFEM_DRIVER.stat().st_mtime < newest:
        _run(
            prefix / "bin" / "mpicxx",
            *("-std=c++17", "-O3", "-march=native", sources / "main.cpp", "-o", MFEM_DRIVER),
            *("-lmfem", "-lHYPRE", "-llapack", "-lblas"),
            PATH=f"{prefix / 'bin'}{os.pathsep}{os.environ['PATH']}",
        )
    return sys.executable  # which starts the driver


def _meep():
    python = _conda("meep") / "bin" / "python"
    _run(python, "-I", "-c", "import meep")
    return str(python)


def _hypre():
    check = (
        "import sys; from mpi4py import MPI; from petsc4py import PETSc; "
        "sys.exit(0 if PETSc.Sys.hasExternalPackage('hypre') else 'This PETSc has no hypre.')"
    )
    _run(sys.executable, "-c", check)
    return sys.executable


# For each module of routes, the peer's name and what sets it up.
PEERS = {
    "mfem_darcy": ("MFEM", _mfem),
    "fdtd": ("Meep", _meep),
    "stock_hypre": ("DOLFINx under hypre", _hypre),
    "coupled_peers": ("DOLFINx under hypre", _hypre),
}


@functools.cache
def interpreter(module):
    """The Python that runs a module's routes, or None if its peer cannot be set up."""
    if module not in PEERS:
        return sys.executable
    name, set_up = PEERS[module]
    try:
        return set_up()
    except (OSError, subprocess.CalledProcessError) as error:
        reason = error if isinstance(error, OSError) else "the messages above say why"
        print(f"Skipping {name}, which could not be set up: {reason}.", file=sys.stderr)
        return None


def available(route):
    return interpreter(route.split(".")[0]) is not None
