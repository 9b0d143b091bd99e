"""The formats of Cubit, Salome and AVS, with their blocks, sets and names."""

import sys

import meshio
import numpy as np
import pytest

from mesh_files import (
    CUBE,
    assert_is_straight,
    assert_is_the_box,
    groups,
    mesh_box,
    midpoints,
    read,
    save_exodus,
    save_hdf5,
    saved,
    volumes,
)
from processes import run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SQUARES = [[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]]


@pytest.mark.parametrize("hdf5", [False, True])
def test_the_sides_of_an_exodus_brick(tmp_path, hdf5):
    sides = [(10 * side, f"side {side}", [1], [side]) for side in range(1, 6)]
    blocks = [(7, "grès", "HEX8", [range(1, 9)])]
    node_sets = [(10, "", [5, 6, 7, 8]), (3, "edge", [1, 2])]
    data = read(save_exodus(tmp_path / "a:b.exo", CUBE, blocks, sides, node_sets, hdf5))
    assert groups(data) == {
        **{"grès": (7, [[0.5, 0.5, 0.5]]), "side 1": (10, [[0.5, 0, 0.5]])},
        **{"side 2": (20, [[1, 0.5, 0.5]]), "side 3": (30, [[0.5, 1, 0.5]])},
        **{"side 4": (40, [[0, 0.5, 0.5]]), "side 5": (50, [[0.5, 0.5, 0]])},
        "nodelist_10": (51, [[0.5, 0.5, 1]]),
    }


@pytest.mark.parametrize(
    ("kind", "coordinates", "sides"),
    [("QUAD4", 2, [4, 2]), ("SHELL4", 3, [6, 4]), ("quad", 3, [6, 4])],
)
def test_the_sides_of_quadrilaterals_and_shells_across_blocks(tmp_path, kind, coordinates, sides):
    blocks = [
        (5, "", kind, [[1, 2, 5, 4]]),
        (9, "", kind, [[2, 3, 6, 5]]),
        (1, "", "BAR2", [[1, 2]]),
    ]
    points = np.pad(SQUARES, [(0, 0), (0, coordinates - 2)])
    data = read(save_exodus(tmp_path / "plate.e", points, blocks, [(1, "ends", [1, 2], sides)]))
    assert groups(data) == {"ends": (1, [[0, 0.5], [2, 0.5]]), "block_1": (10, [[0.5, 0]])}
    assert midpoints(data, (2, 9)) == [[1.5, 0.5]]


@pytest.mark.parametrize("count", [20, 27])
def test_quadratic_exodus_bricks_agree_with_vtks_writer(tmp_path, count):
    from vtkmodules import vtkCommonDataModel as model

    cell = {20: model.vtkQuadraticHexahedron, 27: model.vtkTriQuadraticHexahedron}[count]()
    points = np.reshape(cell.GetParametricCoords(), (-1, 3))
    meshio.write_points_cells(
        tmp_path / "brick.vtu", points, {f"hexahedron{count}": [range(count)]}
    )
    script = """
import sys
from vtkmodules import vtkIOIOSS, vtkIOXML
reader, writer = vtkIOXML.vtkXMLUnstructuredGridReader(), vtkIOIOSS.vtkIOSSWriter()
reader.SetFileName(sys.argv[1])
writer.SetInputConnection(reader.GetOutputPort())
writer.SetFileName(sys.argv[2])
writer.Write()
"""
    run(sys.executable, "-c", script, tmp_path / "brick.vtu", tmp_path / "brick.exo", cwd=tmp_path)
    data = read(tmp_path / "brick.exo")
    assert volumes(data.mesh) == pytest.approx([1])
    assert_is_straight(data.mesh)


@pytest.mark.parametrize(
    ("n", "degree", "serendipity"), [(2, 1, 0), (2, 2, 0), (3, 1, 0), (3, 2, 0), (3, 2, 1)]
)
def test_med_as_gmsh_writes_it(tmp_path, gmsh, n, degree, serendipity):
    mesh_box(gmsh, n, degree, SecondOrderIncomplete=serendipity)
    gmsh.write(str(tmp_path / "box.med"))
    data = read(tmp_path / "box.med")
    assert_is_the_box(data, n)
    assert_is_straight(data.mesh)
    assert np.all(volumes(data.mesh) > 0)
    assert len(midpoints(data, "body")) == 2**n


def test_med_groups_of_several_families_and_of_nodes(tmp_path):
    def family(number, *names):
        folder = f"FAS/plate/{'NOEUD' if number > 0 else 'ELEME'}/F{number}"
        letters = np.array([name.ljust(80) for name in names], "S80").view("i1").reshape(-1, 80)
        return {folder: (None, {"NUM": number}), f"{folder}/GRO/NOM": (letters, {})}

    items = {
        "ENS_MAA/plate/step/NOE/COO": (np.array(SQUARES, float).T.ravel(), {"NBR": 6}),
        "ENS_MAA/plate/step/NOE/FAM": ([1, 0, 0, 1, 0, 0], {}),
        "ENS_MAA/plate/step/MAI/QU4/NOD": (np.array([[1, 2, 5, 4], [2, 3, 6, 5]]).T.ravel(), {}),
        "ENS_MAA/plate/step/MAI/QU4/FAM": ([-6, -7], {}),
        **family(-6, "all", "sand"),
        **family(-7, "all"),
        **family(1, "left"),
    }
    with pytest.warns(UserWarning, match=r"\['all'\].*overlap"):
        data = read(save_hdf5(tmp_path / "plate.med", items))
    assert groups(data) == {
        "all": (1, [[1.5, 0.5]]),
        "sand": (2, [[0.5, 0.5]]),
        "left": (1, [[0, 0.5]]),
    }


@pytest.mark.parametrize("name", ["brick.inp", "brick.ucd"])
def test_ucd_with_comments_boundary_faces_and_data(tmp_path, name):
    text = "# A brick\n8 2 1 0 0\n" + "".join(
        f"{9 * i}\t{x} {y} {z}\n" for i, (x, y, z) in enumerate(CUBE)
    )
    text += "1 4 hex 36 45 54 63 0 9 18 27\n2 6 quad 0 9 18 27\n1 1\npressure, Pa\n"
    data = read(saved(tmp_path, name, text + "".join(f"{9 * i} 0.5\n" for i in range(8))))
    assert volumes(data.mesh) == pytest.approx([1])
    assert (data.cell_tags.values, midpoints(data, (2, 6))) == ([4], [[0.5, 0.5, 0]])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("mesh.exo", b"CDF\x05\0\0", "CDF-5 is not supported"),
        ("mesh.exo", b"text", "not a netCDF file"),
        ("mesh.med", b"text", "not an HDF5 file"),
        ("mesh.med", b"\x89HDF\r\n\x1a\n", "truncated"),
        ("mesh.ucd", b"1\ndata\nstep1\n", "time steps, are not supported"),
    ],
)
def test_what_is_lacking_is_named(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(saved(tmp_path, name, content))
