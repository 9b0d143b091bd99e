"""One suite serves any number of ranks. test_mpi.py reruns the tests marked `parallel`."""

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
