"""Unstructured VTK files through meshio, where VTK is not installed or is stricter than it."""

import contextlib
import io
import re
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from basix_qtilde.io.errors import DamagedError
from basix_qtilde.io.formats.vtk.binary_arrays import inline_arrays
from basix_qtilde.io.formats.vtk.datasets import Dataset

# VTK's numbers for meshio's names of cells, in runs of consecutive numbers.
_SHAPES = "CURVE TRIANGLE QUADRILATERAL TETRAHEDRON HEXAHEDRON WEDGE PYRAMID"
_RUNS = {
    0: "empty vertex",
    3: "line",
    5: "triangle",
    7: "polygon pixel quad tetra",
    12: "hexahedron wedge pyramid penta_prism hexa_prism",
    21: "line3 triangle6 quad8 tetra10 hexahedron20 wedge15 pyramid13 quad9 hexahedron27",
    30: "quad6 wedge12 wedge18 hexahedron24 triangle7 line4",
    42: "polyhedron",
    68: " ".join(f"VTK_LAGRANGE_{shape}" for shape in _SHAPES.split()),
    75: " ".join(f"VTK_BEZIER_{shape}" for shape in _SHAPES.split()),
}
_VTK_TYPES = {
    name: number for first, run in _RUNS.items() for number, name in enumerate(run.split(), first)
}

# In version 5.1 meshio takes int for 64 bits, and does not know the other names that VTK writes.
_SIZED_TYPES = {
    **{b"char": b"vtktypeint8", b"signed_char": b"vtktypeint8", b"unsigned_char": b"vtktypeuint8"},
    **{b"short": b"vtktypeint16", b"unsigned_short": b"vtktypeuint16"},
    **{b"int": b"vtktypeint32", b"unsigned_int": b"vtktypeuint32", b"vtkidtype": b"vtktypeint32"},
    **{b"long": b"vtktypeint64", b"unsigned_long": b"vtktypeuint64"},
}
# In earlier versions it knows only the names of C.
_C_TYPES = {
    **{b"vtkidtype": b"int", b"signed_char": b"char"},
    **{b"vtktypeint64": b"long", b"vtktypeuint64": b"unsigned_long"},
}
_ARRAY_HEADER = re.compile(
    rb"^((?:[!-~]+ \d+ \d+|SCALARS \S+) )([a-z]\w+)(?=( \d+)? *$)", re.M | re.I
)
# meshio knows none of these sections. Those of numbers are scalars, and those of text are dropped.
LEGACY_IDS = rb"GLOBAL_IDS|PEDIGREE_IDS|EDGE_FLAGS"
_NUMBER_IDS = re.compile(rb"^(?:%b)\s+(\S+)\s+(\w+).*" % LEGACY_IDS, re.M | re.I)
_TEXT_IDS = re.compile(
    rb"^PEDIGREE_IDS\s+\S+\s+(?:\w*string|variant)\b.*?"
    rb"(?=^(?:\w+_DATA|FIELD|(?:COLOR_)?SCALARS|VECTORS|TENSORS|%b) |\Z)" % LEGACY_IDS,
    re.M | re.I | re.S,
)
_RAW = re.compile(rb"<AppendedData\s+encoding\s*=\s*.raw.\s*>\s*_")


def read_with_meshio(path: Path, kind: str) -> Dataset:
    """A legacy file or a .vtu, which is overwritten with a form that meshio reads rightly."""
    data = path.read_bytes()
    path.write_bytes(_plain_legacy(data) if kind == "legacy" else _plain_xml(data))
    # Cells of a type that meshio does not know are dropped with nothing but a printed line.
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        mesh = (meshio.vtk if kind == "legacy" else meshio.vtu).read(str(path))
    if unknown := re.search(r"cannot\s+handle\s+\(types?\s+(\d+)", printed.getvalue()):
        raise meshio.ReadError(f"it has cells of VTK type {unknown[1]}")
    counts = [len(cells) for cells in mesh.cells]
    declared = re.search(rb"^CELL_TYPES\s+(\d+)", data, re.M | re.I)
    if kind == "legacy" and declared and int(declared[1]) != sum(counts):
        raise DamagedError("it ends within CELL_TYPES")
    return Dataset(
        {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()},
        mesh.points,
        np.repeat([_VTK_TYPES[cells.type] for cells in mesh.cells], counts),
        np.repeat([cells.data.shape[1] for cells in mesh.cells], counts),
        np.concatenate([cells.data.ravel() for cells in mesh.cells]),
    )


def _plain_legacy(data: bytes) -> bytes:
    data = _NUMBER_IDS.sub(rb"SCALARS \1 \2\nLOOKUP_TABLE default", _TEXT_IDS.sub(b"", data))
    # meshio knows the first line only letter for letter, and with nothing after the version.
    first, _, rest = data.partition(b"\n")
    is_new = b"Version 5.1" in first or re.search(rb"\nOFFSETS \w", rest)
    version, types = (b"5.1", _SIZED_TYPES) if is_new else (b"4.2", _C_TYPES)
    data = b"# vtk DataFile Version %b\n%b" % (version, rest)
    data = _ARRAY_HEADER.sub(lambda match: match[1] + types.get(match[2].lower(), match[2]), data)
    return data + b"\n"  # meshio expects it after the last binary array, and Gmsh writes none


def _plain_xml(data: bytes) -> bytes:
    raw = _RAW.search(data)
    root = ElementTree.fromstring(data[: raw.start()] + b"</VTKFile>" if raw else data)
    if len(root.findall("*/Piece")) > 1:
        raise meshio.ReadError("it has several pieces")  # of which meshio would keep the last
    # meshio refuses version 2, which differs only in an order of nodes that we detect.
    root.set("version", "1.0")
    starts = {int(each.attrib["offset"]) for each in root.findall(".//*[@format='appended']")}
    for parent in list(root.iter()):
        for child in list(parent):
            if child.tag in ("PointData", "FieldData") or child.get("type") == "String":
                parent.remove(child)
    inline_arrays(root, memoryview(data)[raw.end() :] if raw else None, starts)
    return ElementTree.tostring(root)
