"""The files of an earlier release, from the repository's history."""

import atexit
import functools
import io
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

FIRST = "cb5edaa"


def extract(commit, folder, *paths):
    """Returns whether this checkout has that commit."""
    root = Path(__file__).resolve().parents[1]
    try:
        archive = subprocess.check_output(["git", "archive", commit, *paths], cwd=root)
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return True


@functools.cache
def first():
    """A folder with the first release's package, for as long as this process runs."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    if not extract(FIRST, folder, "basix_qtilde"):
        raise RuntimeError("This section needs the repository's history.")
    return folder
