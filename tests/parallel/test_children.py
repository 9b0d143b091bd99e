"""A child process that starts MPI is a job of its own."""

import subprocess
import sys

import pytest

from basix_qtilde.parallel.children import child_environment


@pytest.mark.parallel
def test_a_child_of_any_ranks_is_alone():
    command = [sys.executable, "-c", "from mpi4py import MPI; print(MPI.COMM_WORLD.size)"]
    assert subprocess.check_output(command, env=child_environment(), timeout=60).split() == [b"1"]
