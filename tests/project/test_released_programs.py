"""The manual's code and the demos of earlier releases run unchanged on this package."""

import sys

import pytest

import releases
from processes import run

pytestmark = pytest.mark.slow


def test_the_first_release(tmp_path):
    checks = ["tests/test_docs.py", "tests/test_demos.py"]
    helpers = ["tests/processes.py", "tests/conftest.py", "pyproject.toml"]
    programs = ["README.md", "docs", "demos"]
    if not releases.extract(releases.FIRST, tmp_path, *programs, *checks, *helpers):
        pytest.skip("this checkout has no history")
    # Its own checks of what they print. A signature may have gained keywords since.
    arguments = [*checks, "-k", "not signature and not links", "-q", "-p", "no:cacheprovider"]
    assert " passed" in run(sys.executable, "-m", "pytest", *arguments, cwd=tmp_path, timeout=1200)


def test_the_second_release(tmp_path):
    check, helpers = "tests/project/test_docs.py", ["tests/support", "tests/conftest.py"]
    others = ["README.md", "docs", "benchmarks", "pyproject.toml"]
    if not releases.extract(releases.SECOND, tmp_path, check, *helpers, *others):
        pytest.skip("this checkout has no history")
    arguments = [check, "-k", "code_runs", "-q", "-p", "no:cacheprovider"]
    assert " passed" in run(sys.executable, "-m", "pytest", *arguments, cwd=tmp_path, timeout=1200)
