"""Takes a pickled call from standard input, and answers with (outcome, value)."""

import contextlib
import os
import pickle
import resource
import runpy
import sys
from pathlib import Path
from typing import Any


def _cap(kind: int, value: int) -> None:
    with contextlib.suppress(ValueError, OSError, OverflowError):  # a lower cap is already set
        resource.setrlimit(kind, (value, resource.getrlimit(kind)[1]))


def _memory_in_use() -> int:
    status = Path("/proc/self/statm")
    return int(status.read_text().split()[5]) * resource.getpagesize() if status.exists() else 2**32


def _answer(
    program: str, name: str, arguments: tuple, memory: int, seconds: int
) -> tuple[str, Any]:
    try:
        function = runpy.run_path(str(Path(__file__).with_name(f"{program}.py")))[name]
    except Exception as error:
        return "import", str(error)
    _cap(resource.RLIMIT_DATA, _memory_in_use() + memory)
    _cap(resource.RLIMIT_CPU, seconds + int(sum(os.times()[:2])))
    _cap(resource.RLIMIT_CORE, 0)
    try:
        return "result", function(*arguments)
    except NotImplementedError as error:
        return "unsupported", str(error)
    except MemoryError:
        return "error", "it announces far more data than it holds"
    except Exception as error:
        return "error", str(error)[:300] or type(error).__name__


if __name__ == "__main__":
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # libraries print
        pickle.dump(_answer(*pickle.load(sys.stdin.buffer)), answers, pickle.HIGHEST_PROTOCOL)
