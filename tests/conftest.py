"""One suite serves any number of ranks. test_mpi.py reruns the tests marked `parallel`."""

import sys
import time
from pathlib import Path

from mpi4py import MPI

import pytest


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
