"""Run a command as a user would, in a process of its own and with a time limit."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from basix_qtilde.parallel.children import child_environment
from benchmarks.launch import CROWDED, OPEN_MPI

ROOT = Path(__file__).resolve().parents[2]


def environment(**variables):
    """That of a fresh job with one thread a rank, which finds this checkout."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.getenv("PYTHONPATH")]))
    ours = {"PYTHONPATH": path, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return child_environment() | OPEN_MPI | ours | {k: str(v) for k, v in variables.items()}


def launcher(ranks):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    return [mpiexec, "-n", str(ranks)] if ranks > 1 else []


def run(*command, cwd, ranks=1, timeout=300, status=0, **variables):
    """Returns all that it printed."""
    variables |= CROWDED if ranks > os.cpu_count() else {}
    result = subprocess.run(
        [*launcher(ranks), *map(str, command)],
        cwd=cwd,
        env=environment(MPIEXEC_TIMEOUT=timeout, **variables),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=timeout + 10,
    )
    assert result.returncode == status, result.stdout[-8000:]
    return result.stdout
