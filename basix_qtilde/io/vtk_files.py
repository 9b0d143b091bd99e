"""VTK's legacy and XML files of unstructured grids."""

import contextlib
import io
import re
from collections.abc import Callable
from pathlib import Path

import meshio
import numpy as np

from basix_qtilde.io.contents import Contents, blocks_tagged_by_array, plain_text
from basix_qtilde.io.errors import UnusableMeshError
from basix_qtilde.io.node_order import degree_of, geometry_element, old_vtk_order


def read_vtk(path: Path, scratch: Path, tag_array: str | None) -> Contents:
    """Read a legacy .vtk file."""
    data = path.read_bytes()
    if not re.match(rb"(.*\n){2}\s*BINARY", data, re.I):
        data = plain_text(data).encode()
    if not data.startswith(b"# vtk DataFile Version"):
        raise UnusableMeshError(
            "it is not a legacy VTK file, which starts with '# vtk DataFile Version'"
        )
    return _read(meshio.vtk.read, data, scratch, tag_array)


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
        mesh = reader(str(copy))
    if unknown := re.search(r"cannot\s+handle\s+\(type\s+(\d+)", printed.getvalue()):
        raise UnusableMeshError(f"it has cells of VTK type {unknown[1]}, which are not supported")
    if tag_array is not None and tag_array not in mesh.cell_data:
        raise UnusableMeshError(f"it has no cell array '{tag_array}', only {list(mesh.cell_data)}")

    blocks = list(blocks_tagged_by_array(mesh, tag_array))
    for cells, block in zip(mesh.cells, blocks, strict=True):
        if cells.type == "VTK_LAGRANGE_HEXAHEDRON":
            # Writers disagree on which version number means which order, so ask the geometry.
            degree = degree_of(3, cells.data.shape[1])
            old = cells.data[:, old_vtk_order(3, degree)].astype(np.int64)
            trilinear = geometry_element(3, 1).tabulate(0, geometry_element(3, degree).points)
            bends = [
                np.linalg.norm(
                    mesh.points[nodes] - trilinear[0, :, :, 0] @ mesh.points[nodes[:, :8]]
                )
                for nodes in (block.nodes, old)
            ]
            if bends[1] < bends[0]:
                block.nodes = old
    return Contents(mesh.points, blocks)
