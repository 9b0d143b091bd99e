"""A .vtu file that is filled in batches, so that no array is ever whole in memory."""

import binascii
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree

import numpy as np

from basix_qtilde.io.output.pieces import Batch, Piece


def unfinished(path: Path) -> Path:
    """Where a file is written, so that its own name never stands for half of it."""
    return path.with_name(path.name + ".part")


class _Array:
    """The base64 text of one array, which starts with its length in bytes."""

    def __init__(self, parent: str, name: str, kind: str, width: int, rows: int) -> None:
        self.parent, self.position = parent, 0
        self.attributes = {"type": kind, "Name": name, "format": "appended"}
        if parent != "Cells" and width > 1:
            self.attributes["NumberOfComponents"] = str(width)
        self._dtype = np.dtype(kind.lower()).newbyteorder("<")
        size = rows * width * self._dtype.itemsize
        self.length = 4 * -(-(8 + size) // 3)
        self._pending = size.to_bytes(8, "little")

    def add(self, file: BinaryIO, values: np.ndarray) -> None:
        data = memoryview(
            b"".join([self._pending, values.astype(self._dtype, copy=False).ravel().data])
        )
        end = len(data) - len(data) % 3
        self._pending = bytes(data[end:])
        self._write(file, data[:end])

    def finish(self, file: BinaryIO) -> None:
        # Zeros in place of base64's padding, at which meshio fails under newer Pythons.
        self._write(file, self._pending + bytes(-len(self._pending) % 3))

    def _write(self, file: BinaryIO, data: bytes | memoryview) -> None:
        file.seek(self.position)
        self.position += file.write(binascii.b2a_base64(data, newline=False))


class VtuFile:
    """An open file for so many points and cells, of the kind that `piece` has.

    The data are not compressed, which would take ten times as long as all the rest.
    """

    def __init__(self, path: Path, piece: Piece, points: int, cells: int) -> None:
        self._piece, self._cells_written = piece, 0
        index = "Int32" if max(points, cells * piece.cell_size) < 2**31 else "Int64"
        data, rows = ("CellData", cells) if piece.compact else ("PointData", points)
        self._arrays = [
            _Array("Points", "Points", "Float64", 3, points),
            _Array("Cells", "connectivity", index, piece.cell_size, cells),
            _Array("Cells", "offsets", index, 1, cells),
            _Array("Cells", "types", "UInt8", 1, cells),
            *(_Array(data, name, "Float64", width, rows) for name, width in piece.fields),
        ]
        root = ElementTree.Element(
            "VTKFile",
            type="UnstructuredGrid",
            version="0.1",
            byte_order="LittleEndian",
            header_type="UInt64",
        )
        grid = ElementTree.SubElement(root, "UnstructuredGrid")
        listing = ElementTree.SubElement(
            grid, "Piece", NumberOfPoints=str(points), NumberOfCells=str(cells)
        )
        parents = {tag: ElementTree.SubElement(listing, tag) for tag in ("Points", "Cells", data)}
        offset = 0
        for array in self._arrays:
            ElementTree.SubElement(
                parents[array.parent], "DataArray", array.attributes, offset=str(offset)
            )
            array.position, offset = offset, offset + array.length
        ElementTree.SubElement(root, "AppendedData", encoding="base64").text = "_"
        ElementTree.indent(root)
        head, marker, self._tail = ElementTree.tostring(root).rpartition(b">_")
        self._head = b'<?xml version="1.0"?>\n' + head + marker
        for array in self._arrays:
            array.position += len(self._head)
        self._file = path.open("wb")

    def add(self, batch: Batch, first_point: int = 0) -> None:
        """Write the next batch, of a piece whose points start at `first_point`."""
        size, first = self._piece.cell_size, self._cells_written
        self._cells_written += batch.nodes.size // size
        offsets = size * np.arange(first + 1, self._cells_written + 1)
        types = np.full(len(offsets), self._piece.cell_type)
        rows = [batch.points, batch.nodes + first_point, offsets, types, *batch.fields]
        for array, values in zip(self._arrays, rows, strict=True):
            array.add(self._file, values)

    def finish(self) -> None:
        """Write what surrounds the arrays, and close."""
        for array in self._arrays:
            array.finish(self._file)
        self._file.write(b"\n" + self._tail + b"\n")
        self._file.seek(0)
        self._file.write(self._head)
        self.close()

    def close(self) -> None:
        self._file.close()
