"""Without VTK, every encoding of a .vtu's arrays is read, and so is every file that we write."""

import base64
import zlib

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from dolfinx import fem

import basix_qtilde as qt
from mesh_files import midpoints, read, saved, volumes

# Their lengths leave each remainder by three, and so each kind of base64's padding.
ARRAYS = [
    ("PointData", "dropped", np.arange(6.0)),
    ("Points", "x", np.array([[x, y, 0.0] for y in (0, 1) for x in range(3)])),
    ("Cells", "connectivity", np.int64([0, 1, 4, 3, 1, 2, 5, 4])),
    ("Cells", "offsets", np.int64([4, 8])),
    ("Cells", "types", np.uint8([9, 9])),
    ("CellData", "material", np.int32([7, 3])),
]


def strip_of_two(place, packing, count):
    """A .vtu whose arrays are inline, or appended as "raw" or "base64" in the opposite order."""
    encode = bytes if place == "raw" else base64.b64encode
    sections, appended = {}, b""
    for section, name, values in reversed(ARRAYS):
        body = values.astype(values.dtype.newbyteorder(count.byteorder)).tobytes()
        header = [len(body)]
        if packing == "zlib":
            packed = zlib.compress(body)
            header, body = [1, len(body), len(body), len(packed)], packed
        parts = [np.array(header, count).tobytes(), body]
        data = encode(b"".join(parts)) if packing == "joined" else b"".join(map(encode, parts))
        kind = values.dtype.name.capitalize().replace("Ui", "UI")
        tag = f'<DataArray type="{kind}" Name="{name}"' + ' NumberOfComponents="3"' * (name == "x")
        if place == "inline":
            tag += f' format="binary">\n  {data.decode()}\n</DataArray>'
        else:
            tag, appended = f'{tag} format="appended" offset="{len(appended)}"/>', appended + data
        sections[section] = sections.get(section, "") + tag
    order = "BigEndian" if count.byteorder == ">" else "LittleEndian"
    compressor = ' compressor="vtkZLibDataCompressor"' * (packing == "zlib")
    head = (
        f'<VTKFile type="UnstructuredGrid" version="1.0" byte_order="{order}"'
        f' header_type="UInt{8 * count.itemsize}"{compressor}><UnstructuredGrid>'
        '<Piece NumberOfPoints="6" NumberOfCells="2">'
        + "".join(f"<{name}>{tags}</{name}>" for name, tags in sections.items())
        + "</Piece></UnstructuredGrid>"
    )
    if appended:
        appended = b'<AppendedData encoding="%b">\n _%b\n</AppendedData>' % (
            place.encode(),
            appended,
        )
    return head.encode() + appended + b"</VTKFile>"


@pytest.mark.parametrize("count", ["<u4", "<u8", ">u4"])
@pytest.mark.parametrize("packing", ["joined", "header apart", "zlib"])
@pytest.mark.parametrize("place", ["inline", "base64", "raw"])
def test_each_encoding(tmp_path, without_vtk, place, packing, count):
    data = read(saved(tmp_path, "strip.vtu", strip_of_two(place, packing, np.dtype(count))))
    assert np.abs(volumes(data.mesh)) == pytest.approx([1, 1])
    assert [midpoints(data, (2, tag)) for tag in (7, 3)] == [[[0.5, 0.5]], [[1.5, 0.5]]]


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize(("n", "cells", "degree"), [(2, 1, 0), (2, 2, 3), (2, 3, 1), (3, 2, 2)])
def test_the_files_that_we_write(tmp_path, without_vtk, n, cells, degree, compact):
    meshes = dolfinx.mesh
    if n == 2:
        mesh = meshes.create_unit_square(MPI.COMM_SELF, cells, 1, meshes.CellType.quadrilateral)
    else:
        mesh = meshes.create_unit_cube(MPI.COMM_SELF, cells, 1, 1, meshes.CellType.hexahedron)
    pressure = fem.Function(fem.functionspace(mesh, ("DG", degree)), name="pressure")
    for name in "u.vtu", "u.pvd":
        qt.write(tmp_path / name, pressure, compact=compact)
    for name in "u.vtu", "u_pieces/000000.pvtu":
        found = read(tmp_path / name, merge_points=True).mesh
        assert np.abs(volumes(found)) == pytest.approx([1 / cells] * cells)
