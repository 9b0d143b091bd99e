"""Many calls, one after another on two ranks, hold no more than a few do."""

import ctypes
import json
import sys
from pathlib import Path

import pytest

from processes import run


def held(count, folder):
    """The communicators and the bytes that so many repeats of each call leave behind."""
    script = Path(__file__).with_name("sweep.py")
    output = run(sys.executable, script, count, cwd=folder, ranks=2, timeout=1800)
    rows = [json.loads(line[5:]) for line in output.splitlines() if line.startswith("HELD")]
    assert len(rows) > 15
    return rows


@pytest.mark.skipif(not hasattr(ctypes.CDLL(None), "mallinfo2"), reason="needs glibc 2.33")
@pytest.mark.slow
@pytest.mark.parametrize(("count", "most"), [(4, 5e6), (200, 1e6)])
def test_dropped_solvers_are_freed(count, most, tmp_path):
    assert [row for row in held(count, tmp_path) if row[1] > 0 or row[2] > most] == []
