"""The files of an earlier release, from the repository's history."""

import io
import subprocess
import tarfile
from pathlib import Path

FIRST, SECOND = "cb5edaa", "e333db3"


def extract(commit, folder, *paths):
    """Returns whether this checkout has that commit."""
    root = Path(__file__).resolve().parents[2]
    try:
        archive = subprocess.check_output(["git", "archive", commit, *paths], cwd=root)
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return True
