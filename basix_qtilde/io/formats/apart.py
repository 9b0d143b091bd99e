"""Runs a compiled reader in a process of its own, with caps on its memory and time.

VTK and Gmsh can crash on a damaged file, and h5py binds to the wrong HDF5 once PETSc is loaded.
"""

import os
import pickle
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from basix_qtilde.io.errors import DamagedError, UnusableMeshError
from basix_qtilde.io.limits import EXPANSION
from basix_qtilde.parallel.children import child_environment

_PROGRAMS = Path(__file__).with_name("programs")


def is_installed(package: str) -> bool:
    """Whether a package is installed, without loading it."""
    return find_spec(package) is not None


def call_apart(program: str, function: str, files: list[Path], *arguments: object) -> Any:
    """`function(*arguments)` of a file in `programs/`, with caps that follow the size of `files`.

    Raises:
        ImportError: The program's library does not load.
    """
    size = sum(file.stat().st_size for file in set(files))
    search_path = [*os.environ.get("PYTHONPATH", "").split(os.pathsep), *sys.path]
    seconds = 10 + size // 10**5
    result = subprocess.run(
        [sys.executable, "-P", _PROGRAMS / "capped.py"],
        input=pickle.dumps((program, function, arguments, 2**28 + EXPANSION * size, seconds)),
        env={
            **child_environment(),
            "PYTHONPATH": os.pathsep.join(filter(None, search_path)),
            "OPENBLAS_NUM_THREADS": "1",
        },
        capture_output=True,
    )
    if result.returncode != 0:
        printed = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise DamagedError(f"its reader crashed or ran out of memory or time: {printed[:200]}")
    outcome, value = pickle.loads(result.stdout)
    if outcome != "result":
        errors = {"import": ImportError, "unsupported": UnusableMeshError, "error": DamagedError}
        raise errors[outcome](value)
    return value


def call_h5py(what: str, function: str, files: list[Path], *arguments: object) -> Any:
    """A function of `programs/hdf5_arrays.py`, for a file of format `what`."""
    try:
        return call_apart("hdf5_arrays", function, files, *arguments)
    except ImportError as error:
        raise ImportError(f"{what} needs the package h5py ({error}): pip install h5py") from None
