"""Text files, as people save them."""

import codecs
import warnings

import numpy as np
from numpy.typing import NDArray

from basix_qtilde.io.errors import DamagedError


def plain_text(data: bytes) -> str:
    """Decode a text file as editors and Windows save it, with no blanks around its lines."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    elif data[:8].count(0) == 4:
        text = data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            warnings.warn("the text is not UTF-8, so names were read as Windows-1252", stacklevel=1)
            text = data.decode("cp1252", errors="replace")
    lines = text.rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return "\n".join(line.strip() for line in lines).strip() + "\n"


def numbers(text: str | bytes, where: str) -> NDArray[np.float64]:
    """The numbers between blanks, with all their digits."""
    if not text.strip():
        return np.empty(0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DeprecationWarning)  # how NumPy before 2.3 reports junk
            return np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning):
        raise DamagedError(f"{where} has something other than numbers") from None


def padded_name(characters: NDArray | bytes | str) -> str:
    """A name in a binary file, which ends at a zero byte or is filled up with blanks."""
    if isinstance(characters, str):
        return characters.strip()
    data = characters if isinstance(characters, bytes) else characters.tobytes()
    return plain_text(data.partition(b"\0")[0]).strip()
