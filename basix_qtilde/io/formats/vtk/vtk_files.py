"""Legacy, XML and partitioned VTK files: their headers checked, and their grids read."""

import html
import math
import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from basix_qtilde.io.contents import Contents, joined
from basix_qtilde.io.errors import DamagedError, UnusableMeshError, summary
from basix_qtilde.io.formats.apart import call_apart, is_installed
from basix_qtilde.io.formats.tag_arrays import tags_among
from basix_qtilde.io.formats.text import plain_text
from basix_qtilde.io.formats.vtk.datasets import Dataset, contents_of
from basix_qtilde.io.formats.vtk.without_vtk import LEGACY_IDS, read_with_meshio
from basix_qtilde.io.limits import EXPANSION, check_claim, check_size

_XML_KINDS = ("UnstructuredGrid", "StructuredGrid", "RectilinearGrid", "ImageData", "PolyData")
_INSTALL = "pip install vtk, which is part of the extra `files`"


class _Copy(NamedTuple):
    """A file made ready for a reader, its pieces' numbers of points, and its cell arrays of ids."""

    path: Path
    kind: str
    pieces: list[int]
    ids: list[str]


def read_vtk(path: Path, scratch: Path, tag_array: str | None) -> Contents:
    """Read any of the formats."""
    partitioned = path.suffix.lower().startswith(".p")
    prepare = _legacy_copy if path.suffix.lower() == ".vtk" else _xml_copy
    sources = _pieces_of(path) if partitioned else [path]
    copies = [prepare(each.read_bytes(), scratch / str(i)) for i, each in enumerate(sources)]
    pairs = [pair for pair in zip(_datasets(copies), copies, strict=True) if pair[0].cell_count]
    if not pairs:
        raise UnusableMeshError("it has no cells")

    grids = [grid for grid, _ in pairs]
    if any(len(values) != grid.cell_count for grid in grids for values in grid.arrays.values()):
        raise DamagedError("a cell array does not have one entry for each cell")
    shared = [name for name in grids[0].arrays if all(name in grid.arrays for grid in grids)]
    arrays = {name: np.concatenate([grid.arrays[name] for grid in grids]) for name in shared}
    ids = [name for copy in copies for name in copy.ids]
    if partitioned:
        ids += _xml_ids(_without_declaration(path.read_bytes()))
    tags, start, parts = tags_among(arrays, tag_array, ids), 0, []
    for grid, copy in pairs:
        own = None if tags is None else tags[start : start + grid.cell_count]
        part = contents_of(grid, own, len(pairs) > 1 or len(copy.pieces) > 1)
        if len(copy.pieces) > 1 and sum(copy.pieces) == len(part.points):
            part.pieces = np.repeat(np.arange(len(copy.pieces)), copy.pieces)
        parts.append(part)
        start += grid.cell_count
    return joined(parts)


def _pieces_of(path: Path) -> list[Path]:
    listed = ElementTree.fromstring(_without_declaration(path.read_bytes())).iter("Piece")
    pieces = [path.parent / piece.attrib["Source"] for piece in listed if piece.get("Source")]
    for piece in pieces:
        if not piece.is_file():
            raise UnusableMeshError(f"its piece {piece} is missing")
    return list(dict.fromkeys(piece.resolve() for piece in pieces))


def _without_declaration(data: bytes) -> bytes:
    """An XML file as UTF-8 with no declaration, whatever that said."""
    return re.sub(r"\A<\?xml.*?\?>", "", plain_text(data)).lstrip().encode()


def _legacy_copy(data: bytes, target: Path) -> _Copy:
    if not re.match(rb"(.*\n){2}\s*BINARY", data, re.I):
        # Text keeps the digits that single precision would lose.
        array = rb"^((?:POINTS|[XYZ]_COORDINATES)\s+\d+\s+)float\b"
        data = re.sub(array, rb"\1double", plain_text(data).encode(), flags=re.M | re.I)
    if not data.lower().startswith(b"# vtk datafile version"):
        raise UnusableMeshError(
            "it is not a legacy VTK file, which starts with '# vtk DataFile Version'"
        )
    body = re.sub(rb"\A.*\n.*", b"", data, count=1)  # the title may say anything
    dataset = re.search(rb"^\s*DATASET\s+(\w+)", body, re.M | re.I)
    if dataset is None and re.search(rb"^\s*FIELD\s", body, re.M | re.I):
        raise UnusableMeshError("it holds no grid")
    if dataset is None or (
        b"UNSTRUCTURED_GRID".startswith(dataset[1].upper())
        and not re.search(rb"(?i)CELL_TYPES\s", body)
    ):
        raise DamagedError("it ends before its cells are complete")
    for match in re.finditer(rb"\n(POINTS|CELLS|CELL_TYPES|POLYGONS) +(\d+)( +\d+)?", body):
        check_claim(max(int(match[2]), int(match[3] or 0)), match[1].decode(), len(data))
    if shape := re.search(rb"^DIMENSIONS\s+(\d+)\s+(\d+)\s+(\d+)", body, re.M | re.I):
        check_size(math.prod(max(int(size) - 1, 1) for size in shape.groups()))
    target.write_bytes(data)
    return _Copy(target, "legacy", [], _legacy_ids(body))


def _legacy_ids(body: bytes) -> list[str]:
    """The cell arrays that are marked as ids or flags."""
    ids, section = [], b""
    for keyword, name in re.findall(rb"(?i)\n(CELL_DATA|POINT_DATA|%b)\s+(\S+)" % LEGACY_IDS, body):
        if keyword.upper().endswith(b"_DATA"):
            section = keyword.upper()
        elif section == b"CELL_DATA":
            ids.append(name.decode(errors="replace"))
    return ids


def _xml_ids(head: bytes) -> list[str]:
    """The cell arrays that are marked as ids or flags, in a piece or in the list of pieces."""
    tags = b" ".join(re.findall(rb"<P?CellData\s[^<]*", head)).decode(errors="replace")
    marks = re.findall(r"""\s(?:\w+Ids|EdgeFlag)\s*=\s*(["'])(.*?)\1""", tags)
    return [html.unescape(name) for _, name in marks]


def _xml_copy(data: bytes, target: Path) -> _Copy:
    if not re.search(rb"<AppendedData\s+encoding\s*=\s*.raw", data):
        data = _without_declaration(data)
    head, marker, appended = data.partition(b"<AppendedData")
    kind = re.search(rb"<VTKFile[^>]*\stype\s*=\s*.(\w+)", head)
    if kind is None or b"</VTKFile>" not in data:
        raise UnusableMeshError("it is truncated, or not a VTK XML file")
    if kind[1].decode() not in _XML_KINDS:
        raise UnusableMeshError(f"it holds a {kind[1].decode()}, which is not supported here")
    room = len(data) * (EXPANSION if b"compressor" in head else 1)
    for what, count in re.findall(rb"\sNumberOf(Points|Cells|Polys)\s*=\s*.\s*(\d+)", head):
        check_claim(int(count), what.decode().lower(), room)
    for extent in re.findall(rb"Extent\s*=\s*.([-\d\s]+)", head):
        bounds = [int(word) for word in extent.split()]
        sizes = [last - first for first, last in zip(bounds[::2], bounds[1::2], strict=False)]
        check_size(math.prod(max(size, 1) for size in sizes))
    # Text keeps the digits that single precision would lose.
    head = re.sub(
        rb"<DataArray\s[^<>]*format\s*=\s*.ascii[^<>]*>",
        lambda tag: re.sub(rb"(\stype\s*=\s*.Float)32", rb"\g<1>64", tag[0]),
        head,
    )
    target.write_bytes(head + marker + appended)
    pieces = re.findall(rb"<Piece[^<>]*\sNumberOfPoints\s*=\s*.\s*(\d+)", head)
    return _Copy(target, kind[1].decode(), [int(count) for count in pieces], _xml_ids(head))


def _datasets(copies: list[_Copy]) -> list[Dataset]:
    """By VTK if it is there, and else by meshio, which also lets a few harmless faults pass."""
    refusal: Exception = ImportError("it is not installed")
    if is_installed("vtkmodules"):
        files = [(str(copy.path), copy.kind) for copy in copies]
        try:
            found = call_apart("vtk_arrays", "read", [copy.path for copy in copies], files)
            return [Dataset(**fields) for fields in found]
        except (ImportError, DamagedError) as error:
            refusal = error
    suits_meshio = all(copy.kind in ("legacy", "UnstructuredGrid") for copy in copies)
    if suits_meshio:
        try:
            return [read_with_meshio(copy.path, copy.kind) for copy in copies]
        except DamagedError:
            raise
        except Exception as error:
            if isinstance(refusal, ImportError):
                raise UnusableMeshError(
                    f"it is truncated, or uses something that meshio lacks ({summary(error)})."
                    f" VTK's own reader can tell which: {_INSTALL}"
                ) from error
    if isinstance(refusal, ImportError):
        raise ImportError(f"this format needs VTK ({refusal}): {_INSTALL}")
    raise refusal
