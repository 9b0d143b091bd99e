"""Run a command as a user would, in a process of its own and with a time limit."""

import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def run(*command, cwd, ranks=1, timeout=300, status=0):
    """Returns all that it printed."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    # This process has started MPI, whose variables would make the child part of its job.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_COMM"))}
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.getenv("PYTHONPATH")]))
    environment.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPIEXEC_TIMEOUT=str(timeout))
    result = subprocess.run(
        [*launcher, *map(str, command)],
        cwd=cwd,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=timeout + 10,
    )
    assert result.returncode == status, result.stdout[-8000:]
    return result.stdout
