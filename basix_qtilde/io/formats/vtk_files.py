"""VTK's legacy and XML files of unstructured grids."""

import contextlib
import io
import re
from collections.abc import Callable
from pathlib import Path

import meshio
import numpy as np
from numpy.typing import NDArray

from basix_qtilde.io.contents import Contents, Indices, blocks_tagged_by_array, plain_text
from basix_qtilde.io.errors import UnusableMeshError
from basix_qtilde.io.node_order import degree_of, geometry_element, old_vtk_order, vtk_order

# In version 5.1 meshio takes int for 64 bits, and does not know the other names that VTK writes.
_SIZED_TYPES = {
    **{b"char": b"vtktypeint8", b"signed_char": b"vtktypeint8", b"unsigned_char": b"vtktypeuint8"},
    **{b"short": b"vtktypeint16", b"unsigned_short": b"vtktypeuint16"},
    **{b"int": b"vtktypeint32", b"unsigned_int": b"vtktypeuint32", b"vtkidtype": b"vtktypeint32"},
    **{b"long": b"vtktypeint64", b"unsigned_long": b"vtktypeuint64"},
}
_ARRAY_HEADER = re.compile(
    rb"^((?:[!-~]+ \d+ \d+|SCALARS [!-~]+) )(%b)(?=( \d+)? *$)" % b"|".join(_SIZED_TYPES),
    re.M | re.I,
)


def read_vtk(path: Path, scratch: Path, tag_array: str | None) -> Contents:
    """Read a legacy .vtk file."""
    data = path.read_bytes()
    if not re.match(rb"(.*\n){2}\s*BINARY", data, re.I):
        data = plain_text(data).encode()
    if not data.startswith(b"# vtk DataFile Version"):
        raise UnusableMeshError(
            "it is not a legacy VTK file, which starts with '# vtk DataFile Version'"
        )
    if data.startswith(b"# vtk DataFile Version 5"):
        data = _ARRAY_HEADER.sub(lambda match: match[1] + _SIZED_TYPES[match[2].lower()], data)
    # meshio expects a line end after the last binary array, and Gmsh writes none.
    contents = _read(meshio.vtk.read, data + b"\n", scratch, tag_array)
    declared = re.search(rb"^CELL_TYPES\s+(\d+)", data, re.M | re.I)
    if declared and int(declared[1]) != sum(len(block.nodes) for block in contents.blocks):
        raise UnusableMeshError("it is truncated within CELL_TYPES")
    return contents


def read_vtu(path: Path, scratch: Path, tag_array: str | None) -> Contents:
    """Read a .vtu file."""
    data = path.read_bytes()
    if not re.search(rb"<AppendedData\s+encoding=.raw", data):
        data = re.sub(r"\A<\?xml.*?\?>", "", plain_text(data)).encode()
    if b"</VTKFile>" not in data:
        raise UnusableMeshError("it is truncated, or not a VTK XML file")
    if data.partition(b"<AppendedData")[0].count(b"<Piece") > 1:
        # meshio would keep the last piece only.
        raise UnusableMeshError(
            "it has several pieces; merge them with ParaView's Clean to Grid filter"
        )
    # meshio refuses version 2, which differs only in the node order that is detected below.
    data = re.sub(rb"(<VTKFile[^>]*\sversion=.)2\.\d+", rb"\g<1>1.0", data, count=1)
    return _read(meshio.vtu.read, data, scratch, tag_array)


def _read(
    reader: Callable[[str], meshio.Mesh], data: bytes, scratch: Path, tag_array: str | None
) -> Contents:
    copy = scratch / "mesh"
    copy.write_bytes(data)
    # Cells of a type that meshio does not know are dropped with nothing but a printed line.
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        try:
            mesh = reader(str(copy))
        except meshio.ReadError as error:
            _refuse_unknown_cells(str(error))
            raise
    _refuse_unknown_cells(printed.getvalue())
    if tag_array is not None and tag_array not in mesh.cell_data:
        raise UnusableMeshError(f"it has no cell array '{tag_array}', only {list(mesh.cell_data)}")

    blocks = list(blocks_tagged_by_array(mesh, tag_array))
    for cells, block in zip(mesh.cells, blocks, strict=True):
        if cells.type == "VTK_LAGRANGE_HEXAHEDRON":
            block.nodes = _lagrange_hexahedra(mesh.points, cells.data.astype(np.int64))
    return Contents(mesh.points, blocks)


def _refuse_unknown_cells(complaint: str) -> None:
    if unknown := re.search(r"cannot\s+handle\s+\(types?\s+(\d+)", complaint):
        raise UnusableMeshError(
            f"it has cells of VTK type {unknown[1]}, which are not supported in this format"
        )


def _lagrange_hexahedra(points: NDArray[np.floating], cells: Indices) -> Indices:
    """Writers disagree on the order that a version has, so take the one with straighter cells."""
    degree = degree_of(3, cells.shape[1])
    reference = np.asarray(geometry_element(3, degree).points)
    trilinear = np.asarray(geometry_element(3, 1).tabulate(0, reference))[0, :, :, 0]
    return min(
        (cells[:, order] for order in (vtk_order(3, cells.shape[1]), old_vtk_order(3, degree))),
        key=lambda nodes: float(np.linalg.norm(points[nodes] - trilinear @ points[nodes[:, :8]])),
    )
