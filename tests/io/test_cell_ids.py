"""The numbers of cells and of their processes are not taken for tags."""

from pathlib import Path

import numpy as np
import pytest

from mesh_files import CUBE, midpoints, read, saved, volumes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CASES = Path(__file__).with_name("cases")


def test_global_ids_alone_and_beside_tags(either_vtk_reader):
    data = read(CASES / "global_ids.vtk")
    assert volumes(data.mesh) == pytest.approx([1, 1])
    assert data.cell_tags is None
    data = read(CASES / "global_ids_and_attribute.vtk")
    assert volumes(data.mesh) == pytest.approx([1, 1])
    assert [midpoints(data, (3, tag)) for tag in (7, 8)] == [[[0.5, 0.5, 0.5]], [[1.5, 0.5, 0.5]]]


def legacy(folder, version, binary):
    """A cube with ids of numbers and of text. Those of its points have the name of its tags."""

    def row(values, dtype=">i4"):
        text = " ".join(map(str, np.ravel(values))).encode()
        return np.array(values, dtype).tobytes() if binary else text

    cells = [b"CELLS 1 9", row([8, *range(8)])]
    if version == b"5.1":
        cells = [b"CELLS 2 8", b"OFFSETS vtktypeint64", row([0, 8], ">i8")]
        cells += [b"CONNECTIVITY vtktypeint64", row(range(8), ">i8")]
    lines = [
        *(b"# vtk DataFile Version " + version, b"cube", b"BINARY" if binary else b"ASCII"),
        *(b"DATASET UNSTRUCTURED_GRID", b"POINTS 8 double", row(CUBE, ">f8"), *cells),
        *(b"CELL_TYPES 1", row([12]), b"CELL_DATA 1", b"GLOBAL_IDS my%20number vtkIdType"),
        *(row([100]), b"PEDIGREE_IDS label string", b"\xc3one" if binary else b"one"),
        *(b"FIELD FieldData 1", b"rock 1 1 int", row([7]), b"POINT_DATA 8"),
        *(b"PEDIGREE_IDS rock vtktypeint64", row(range(8), ">i8")),
        *(b"EDGE_FLAGS flags unsigned_char", row([1] * 8, "u1"), b""),
    ]
    return saved(folder, "cube.vtk", b"\n".join(lines))


def test_a_legacy_file_marks_its_ids(tmp_path, either_vtk_reader):
    assert read(legacy(tmp_path, b"5.1", True)).cell_tags.values == [7]


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", [b"4.2", b"5.1"])
def test_ids_can_be_asked_for_by_name(tmp_path, without_vtk, version, binary):
    path = legacy(tmp_path, version, binary)
    assert read(path).cell_tags.values == [7]
    assert read(path, tag_array="my number").cell_tags.values == [100]


def test_a_piece_or_the_list_of_pieces_marks_its_ids(tmp_path, either_vtk_reader):
    def arrays(**values):
        return "".join(
            f'<DataArray type="Int64" Name="{name}" format="ascii">{text}</DataArray>'
            for name, text in values.items()
        )

    cell_data = arrays(material=2**40, origin=5, rank=0, rock=7, GlobalElementId=1)
    piece = f"""<VTKFile type="UnstructuredGrid" version="0.1"><UnstructuredGrid>
<Piece NumberOfPoints="4" NumberOfCells="1"><Points>
<DataArray type="Float64" NumberOfComponents="3" format="ascii">0 0 0 1 0 0 1 1 0 0 1 0</DataArray>
</Points><Cells>{arrays(connectivity="0 1 2 3", offsets=4, types=9)}</Cells>
<CellData Scalars="rock" GlobalIds="material" ProcessIds='rank'>{cell_data}</CellData>
</Piece></UnstructuredGrid></VTKFile>"""
    saved(tmp_path, "0.vtu", piece)
    listing = """<VTKFile><PUnstructuredGrid><PCellData PedigreeIds="origin"/>
<Piece Source="0.vtu"/></PUnstructuredGrid></VTKFile>"""
    assert read(saved(tmp_path, "square.pvtu", listing)).cell_tags.values == [7]


def test_xdmf_marks_its_ids(tmp_path):
    text = """<Xdmf><Domain><Grid><Topology Type="Quadrilateral">
<DataItem Dimensions="1 4" NumberType="Int">0 1 2 3</DataItem></Topology>
<Geometry Type="XY"><DataItem Dimensions="4 2">0 0 1 0 1 1 0 1</DataItem></Geometry>
<Attribute Center="Cell" Name="number" AttributeType="GlobalID">
<DataItem Dimensions="1" NumberType="Int">3</DataItem></Attribute></Grid></Domain></Xdmf>"""
    assert read(saved(tmp_path, "square.xdmf", text)).cell_tags is None
    unmarked = text.replace("GlobalID", "Scalar")
    assert read(saved(tmp_path, "square.xdmf", unmarked)).cell_tags.values == [3]
