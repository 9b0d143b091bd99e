"""Run a command as a user would, in a process of its own and with a time limit."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from basix_qtilde.parallel.children import child_environment

ROOT = Path(__file__).resolve().parents[2]

# Open MPI 4 and 5 refuse more ranks than cores, and refuse root, as in a container.
OPEN_MPI = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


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
