"""Structured and partitioned VTK files, and XDMF as its main writers give it."""

import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from dolfinx.mesh import CellType

import basix_qtilde as qt
from mesh_files import midpoints, read, save_hdf5, saved, volume, volumes
from processes import run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def with_vtk(script, folder):
    """VTK writes the file, in a process of its own."""
    prelude = """
import sys, numpy as np
from vtkmodules import vtkCommonCore, vtkCommonDataModel as model, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
def array(name, values):
    result = numpy_to_vtk(np.array(values), deep=True)
    result.SetName(name)
    return result
"""
    run(sys.executable, "-c", prelude + script, folder, cwd=folder)


def test_structured_grids_with_tags_and_hidden_cells(tmp_path):
    with_vtk(
        """
image, lines, curved = model.vtkImageData(), model.vtkRectilinearGrid(), model.vtkStructuredGrid()
for grid in image, lines, curved:
    grid.SetExtent(1, 4, 0, 1, 0, 1)
    grid.GetCellData().AddArray(array("MaterialIDs", np.int32([4, 5, 6])))
    grid.GetCellData().AddArray(array("vtkGhostType", np.uint8([0, 0, 32])))
image.SetSpacing(2, 1, 3)
image.SetOrigin(10, 0, 0)
lines.SetXCoordinates(array("x", [12.0, 14, 16, 18]))
lines.SetYCoordinates(array("y", [0.0, 1]))
lines.SetZCoordinates(array("z", [0.0, 3]))
curved.SetPoints(vtkCommonCore.vtkPoints())
curved.GetPoints().SetData(array("p", [image.GetPoint(i) for i in range(16)]))
for grid, suffix in (image, "vti"), (lines, "vtr"), (curved, "vts"), (lines, "vtk"):
    writer = vtkIOLegacy.vtkDataSetWriter() if suffix == "vtk" else vtkIOXML.vtkXMLDataSetWriter()
    writer.SetInputData(grid)
    writer.SetFileName(f"{sys.argv[1]}/grid.{suffix}")
    writer.Write()
""",
        tmp_path,
    )
    for suffix in "vti", "vtr", "vts", "vtk":
        data = read(tmp_path / f"grid.{suffix}")
        assert volumes(data.mesh) == pytest.approx([6, 6])
        assert [midpoints(data, (3, tag)) for tag in (4, 5)] == [[[13, 0.5, 1.5]], [[15, 0.5, 1.5]]]


def test_a_structured_format_says_that_it_needs_vtk(tmp_path, without_vtk):
    with pytest.raises(ImportError, match=r"grid\.vti.*pip install vtk"):
        read(saved(tmp_path, "grid.vti", '<VTKFile type="ImageData"></VTKFile>'))


@pytest.mark.parametrize("first", ["# vtk DataFile Version 5.1 é", "# VTK datafile version 5.0"])
def test_the_first_line_of_a_legacy_file_as_vtk_accepts_it(tmp_path, without_vtk, first):
    text = """
square
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 4 double
0 0 0 2 0 0 2 1 0 0 1 0
CELLS 2 4
OFFSETS vtktypeint64
0 4
CONNECTIVITY vtktypeint64
0 1 2 3
CELL_TYPES 1
9
"""
    assert volume(read(saved(tmp_path, "square.vtk", first + text))) == pytest.approx(2)


def piece(start, ghosts):
    """Two unit squares from x = start on, with its digits as text."""
    points = " ".join(f"{start + x} {y} 0" for y in (0, 1) for x in range(3))
    return f"""<Piece NumberOfPoints="6" NumberOfCells="2"><Points>
<DataArray type="Float32" NumberOfComponents="3" format="ascii">{points}</DataArray></Points><Cells>
<DataArray type="Int32" Name="connectivity" format="ascii">0 1 4 3 1 2 5 4</DataArray>
<DataArray type="Int32" Name="offsets" format="ascii">4 8</DataArray>
<DataArray type="UInt8" Name="types" format="ascii">9 9</DataArray></Cells><CellData>
<DataArray type="UInt8" Name="vtkGhostType" format="ascii">{ghosts}</DataArray>
<DataArray type="Int32" Name="rock" format="ascii">{int(start) % 10} 9</DataArray>
</CellData></Piece>"""


def vtu(*pieces):
    grid = f"<UnstructuredGrid>{''.join(pieces)}</UnstructuredGrid>"
    return f'<VTKFile type="UnstructuredGrid" version="0.1">{grid}</VTKFile>'


def assert_is_the_joined_strip(data):
    assert len(data.mesh.geometry.x) == 8
    assert [midpoints(data, (2, tag)) for tag in (0, 1, 9)] == [
        [[5000000.73 + x, 0.5]] for x in range(3)
    ]


PIECES = piece(5000000.23, "0 1"), piece(5000001.23, "0 0")


def test_the_files_of_a_partitioned_mesh_are_joined(tmp_path, either_vtk_reader):
    for index, text in enumerate(PIECES):
        saved(tmp_path, f"{index}.vtu", vtu(text))
    listing = '<VTKFile><PUnstructuredGrid><Piece Source="0.vtu"/><Piece Source="1.vtu"/>'
    path = saved(tmp_path, "strip.pvtu", listing + "</PUnstructuredGrid></VTKFile>")
    assert_is_the_joined_strip(read(path))
    (tmp_path / "1.vtu").unlink()
    with pytest.raises(ValueError, match=r"its piece .*1\.vtu is missing"):
        read(path)


def test_the_pieces_of_one_file_are_joined(tmp_path):
    assert_is_the_joined_strip(read(saved(tmp_path, "strip.vtu", vtu(*PIECES))))


@pytest.mark.parallel
def test_what_dolfinx_writes_from_several_ranks_is_one_mesh(shared_path):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 5, 4, CellType.quadrilateral)
    with dolfinx.io.VTKFile(mesh.comm, shared_path / "square.pvd", "w") as file:
        file.write_mesh(mesh)
    mesh.comm.barrier()
    data = qt.read_mesh(next(shared_path.glob("*.pvtu")))
    assert data.mesh.geometry.index_map().size_global == 30
    assert volume(data) == pytest.approx(1)


@pytest.mark.parametrize("encoding", ["ASCII", "HDF5"])
def test_xdmf_from_dolfinx_keeps_map_coordinates_in_any_folder(tmp_path, encoding):
    corners = [[500000.23, 6000000.23], [500003.23, 6000002.23]]
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, corners, [3, 2], CellType.quadrilateral)
    (tmp_path / "run").mkdir()
    encoding = getattr(dolfinx.io.XDMFFile.Encoding, encoding)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "run/site.xdmf", "w", encoding) as file:
        file.write_mesh(mesh)
        file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0))))
    x = read((tmp_path / "run").rename(tmp_path / "12:30 é") / "site.xdmf").mesh.geometry.x[:, :2]
    np.testing.assert_allclose([x.min(axis=0), x.max(axis=0)], corners, rtol=0, atol=1e-8)


def test_a_series_of_mixed_cells_with_slabs_as_opengeosys_and_petsc_write_them(tmp_path):
    points = [[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1.0, 0]]
    cells = [5, 0, 1, 4, 3, 2, 2, 0, 3, 5, 1, 2, 5, 4]
    arrays = {"x": [points, 2 * np.array(points)], "c": [cells] * 2, "m": [[1, 1, 1], [3, 7, 4]]}
    save_hdf5(tmp_path / "a:b.h5", {name: (values, {}) for name, values in arrays.items()})
    steps = [
        f"""<Grid><Geometry Type="XYZ">
<DataItem Format="HDF">&file;:/x|{step} 0 0:1 1 1:1 6 3:2 6 3</DataItem></Geometry>
<Topology Type="Mixed"><DataItem Format="HDF">&file;:/c|0 0:1 1:1 14:2 14</DataItem></Topology>
<Attribute Center="Cell" Name="MaterialIDs"><DataItem ItemType="HyperSlab">
<DataItem Dimensions="3 2" Format="XML">1 0 1 1 1 3</DataItem>
<DataItem Format="HDF">&file;:/m</DataItem></DataItem></Attribute></Grid>"""
        for step in (0, 1)
    ]
    text = '<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" [<!ENTITY file "a:b.h5">]><Xdmf><Domain>'
    text += f'<Grid GridType="Collection" CollectionType="Temporal">{"".join(steps)}</Grid>'
    data = read(saved(tmp_path, "series.xmf", text + "</Domain></Xdmf>"))
    assert [midpoints(data, key) for key in ((2, 3), (2, 4), (1, 7))] == [
        [[0.5, 0.5]],
        [[1.5, 0.5]],
        [[0, 0.5]],
    ]
    with pytest.raises(ValueError, match="type '3drectmesh' is not supported"):
        read(saved(tmp_path, "box.xmf", text.replace("Mixed", "3DRectMesh") + "</Domain></Xdmf>"))
