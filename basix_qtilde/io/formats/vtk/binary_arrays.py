"""The binary arrays of a VTK XML file, rewritten in the one form that meshio always reads rightly.

meshio mixes up raw appended arrays. It also decodes base64 past the padding that ends an array or
its header, and what that gives depends on the release of Python.
"""

import base64
import itertools
import re
from xml.etree.ElementTree import Element

import numpy as np


def inline_arrays(root: Element, raw: memoryview | None, starts: set[int]) -> None:
    """Give each binary array its data as its own text.

    ``raw`` holds any raw appended data. ``starts`` are the offsets of all the appended arrays,
    with those that have been dropped from ``root``.
    """
    order = ">" if root.get("byte_order") == "BigEndian" else "<"
    count = np.dtype(order + ("u8" if root.get("header_type") == "UInt64" else "u4"))
    ends = dict(itertools.pairwise(sorted(starts)))
    text = ""
    for section in root.findall("AppendedData"):
        text = (section.text or "").partition("_")[2]
        root.remove(section)
    for array in root.iter("DataArray"):
        if array.get("format") == "appended":
            start = int(array.attrib["offset"])
            part = slice(start, ends.get(start))
            data = _decoded(text[part]) if raw is None else raw[part]
        elif array.get("format") == "binary":
            data = _decoded(array.text or "")
        else:
            continue
        array.set("format", "binary")
        array.text = _encoded(data, count, bool(root.get("compressor")))


def _decoded(text: str) -> memoryview:
    """The bytes of base64 text that may be several encodings in a row, each with its padding."""
    return memoryview(b"".join(map(base64.b64decode, re.findall(r"[^=]+=*", text.strip()))))


def _encoded(data: memoryview, count: np.dtype, is_compressed: bool) -> str:
    """The text of the array with which ``data`` starts. ``count`` is the type of its header."""
    first = int(np.frombuffer(data, count, 1)[0])
    if not is_compressed:  # the header is the length in bytes
        return base64.b64encode(data[: count.itemsize + first]).decode()
    # The count of packed blocks, two sizes, and each block's length. meshio decodes it by itself.
    header = np.frombuffer(data, count, 3 + first)
    body = data[header.nbytes : header.nbytes + int(header[3:].sum())]
    return (base64.b64encode(header.tobytes()) + base64.b64encode(body)).decode()
