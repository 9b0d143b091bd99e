"""Handing freed memory back to the system."""

import ctypes


def trim_heap() -> None:
    """glibc keeps freed arrays of up to 32 MB for reuse, which a larger array cannot have."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))
