"""Compiler flags under which FFCx's loop over points calls glibc's sin, exp and so on for four."""

import ctypes
import functools
from collections.abc import Sequence
from importlib import resources

from basix_qtilde.kernels import build


@functools.cache
def is_available() -> bool:
    """Loads the library for all later modules, whose linker then need not know of it."""
    if "avx2" not in build.processor().split():
        return False
    try:
        return hasattr(ctypes.CDLL("libmvec.so.1", ctypes.RTLD_GLOBAL), "_ZGVdN4v_sin")
    except OSError:
        return False


def flags(usual: Sequence[str], reorder: bool = False) -> list[str]:
    """Our flags, and then DOLFINx's or the user's ``usual`` ones, which have the last word.

    The exception is -O2, DOLFINx's default, under which the loop would stay scalar. The flags name
    the instruction set, since FFCx's cache knows its files by their flags.

    Args:
        reorder: Whether sums may change their order, as those over a Function's DOFs need to.
    """
    header = str(resources.files(__package__) / "vector_math.h")
    # As built-ins, a sine and a cosine would merge into a call that has no vector form.
    apart = ["-fno-builtin-sin", "-fno-builtin-cos"]
    ours = ["-O3", "-mavx2", "-fno-math-errno", "-fno-trapping-math", *apart, "-include", header]
    ours += ["-fassociative-math", "-fno-signed-zeros"] * reorder
    return [*ours, *(flag for flag in usual if flag != "-O2")]
