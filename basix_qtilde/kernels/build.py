"""Compile the C kernels on first use, and keep them in a cache that many processes can share."""

import ctypes
import fcntl
import functools
import hashlib
import math
import os
import platform
import re
import shlex
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

LANES = 4  # cells or nodes in one vector register

_FLAGS = [
    "-O2",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fPIC",
    "-shared",
    "-Wno-psabi",
    f"-DLANES={LANES}",
]

Argument = np.ndarray | int | float | None


class Library:
    """A compiled source file. Its functions take int64, double and pointers, and return int64."""

    def __init__(self, path: Path) -> None:
        self._library = ctypes.CDLL(str(path))

    def call(self, name: str, *arguments: Argument) -> int:
        """Call a function. An array passes as a pointer to its data, and None as a null pointer."""
        function = getattr(self._library, name)
        function.restype = ctypes.c_int64
        return function(*map(_to_c, arguments))

    def address(self, name: str) -> int:
        """The address of a function, for another library to call."""
        return ctypes.cast(getattr(self._library, name), ctypes.c_void_p).value or 0

    def bound(self, name: str, *arguments: Argument) -> "Bound":
        """The function with these first arguments, for a loop that calls it often."""
        return Bound(getattr(self._library, name), arguments)


class Bound:
    """Converts an argument only when it is another than in the last call, and keeps it alive."""

    def __init__(self, function: Any, first: tuple[Argument, ...]) -> None:
        self._function, self._first = function, first
        self._last: list[Argument] = []
        self._converted = [*map(_to_c, first)]

    def __call__(self, *rest: Argument) -> None:
        last, converted, start = self._last, self._converted, len(self._first)
        if not last:
            last += rest
            converted += map(_to_c, rest)
        for index, value in enumerate(rest):
            if value is not last[index]:
                last[index], converted[start + index] = value, _to_c(value)
        self._function(*converted)


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector register of them spans two."""
    values = np.zeros((size := math.prod(shape)) + 8)
    return values[-values.ctypes.data % 64 // 8 :][:size].reshape(shape)


def _to_c(value: Argument) -> object:
    if isinstance(value, np.ndarray):
        if value.flags.carray and value.size:  # several times as quick as the array's own ctypes
            return ctypes.byref(ctypes.c_char.from_buffer(value))
        if not value.flags.c_contiguous:
            raise ValueError("A kernel was given an array that is not contiguous.")
        return ctypes.c_void_p(value.ctypes.data)
    if value is None:
        return None
    return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int64(value)


@functools.cache
def load(name: str, header: str = "") -> Library:
    """The kernels in the source file ``name``, specialised by the definitions in ``header``."""
    source = "\n".join([header, _text("vector.h"), _text(name)])
    command = [*(shlex.split(os.environ.get("CC", "")) or ["cc"]), *_FLAGS]
    # The code is tuned to the processor, and the nodes of a cluster may share a home directory.
    digest = hashlib.sha256(repr((source, command, processor())).encode()).hexdigest()[:24]
    for directory in _cache_directories():
        target = directory / f"{Path(name).stem}-{digest}.so"
        try:
            if not target.exists():
                _compile_once(source, command, target)
            return Library(target)
        except OSError:  # read-only, full, or mounted without execution
            continue
    with tempfile.TemporaryDirectory() as scratch:
        _compile_once(source, command, Path(scratch) / "kernel.so")
        return Library(Path(scratch) / "kernel.so")


@functools.cache
def load_ahead(name: str, header: str = "") -> None:
    """Start a `load` beside the caller's own work, so that idle cores share the compiling."""

    def quietly() -> None:
        with suppress(RuntimeError, OSError):  # which the `load` that needs it will raise
            load(name, header)

    with suppress(RuntimeError):  # a process may be allowed no more threads
        threading.Thread(target=quietly).start()


def _text(name: str) -> str:
    """A source file with those that it includes, so that its digest covers them."""
    text = (resources.files(__package__) / name).read_text()
    return re.sub(r'#include "(.*)"', lambda match: _text(match[1]), text)


@contextmanager
def default_compiler() -> Iterator[None]:
    """Hide an empty CC from FFCx, which would take it for the name of a compiler."""
    empty = os.environ.pop("CC") if not os.environ.get("CC", "cc").strip() else None
    try:
        yield
    finally:
        if empty is not None:
            os.environ["CC"] = empty


def _cache_directories() -> Iterator[Path]:
    if chosen := os.environ.get("BASIX_QTILDE_CACHE"):
        yield Path(chosen)
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if base.is_absolute():
        yield base / "basix_qtilde"


@functools.cache
def processor() -> str:
    """The processor's features, or at least its name."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.machine() + platform.processor()


def _compile_once(source: str, command: list[str], target: Path) -> None:
    """The lock only saves work. The rename is what keeps a half-written file from being loaded."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with open(target.with_suffix(".lock"), "w") as lock:
        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
                _compile(source, command, Path(scratch) / target.name)
                os.replace(Path(scratch) / target.name, target)


def _compile(source: str, command: list[str], output: Path) -> None:
    for tuning in (["-march=native"], []):
        try:
            result = subprocess.run(
                [*command, *tuning, "-x", "c", "-", "-o", str(output)],
                input=source,
                capture_output=True,
                text=True,
            )
        except OSError as error:
            raise RuntimeError(
                f"basix_qtilde needs a C compiler, and could not run '{command[0]}'. "
                "Install gcc or clang, or name one in the environment variable CC."
            ) from error
        if result.returncode == 0:
            return
    raise RuntimeError(f"'{command[0]}' could not compile a kernel:\n{result.stderr}")
