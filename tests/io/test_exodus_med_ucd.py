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
    [("QUAD4", 2, [4, 2]), ("SHELL4", 2, [6, 4]), ("SHELL4", 3, [6, 4]), ("quad", 3, [6, 4])],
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


@pytest.mark.parametrize("coordinates", [2, 3])
@pytest.mark.parametrize("count", [4, 8, 9])
def test_a_shell_has_two_faces_and_then_its_edges(tmp_path, count, coordinates):
    square = [[0, 0], [2, 0], [2, 2], [0, 2], [1, 0], [2, 1], [1, 2], [0, 1], [1, 1]]
    points = np.pad(square[:count], [(0, 0), (0, coordinates - 2)]) / 2
    blocks = [(1, "", f"SHELL{count}", [range(1, count + 1)])]
    face, bottom, right = (10, "face", [1], [1]), (20, "bottom", [1], [3]), (30, "right", [1], [4])
    expected = {"face": (1, [[0.5, 0.5]]), "bottom": (20, [[0.5, 0]]), "right": (30, [[1, 0.5]])}
    for sets in [face, bottom], [bottom, right]:
        data = read(save_exodus(tmp_path / "plate.exo", points, blocks, sets))
        assert volumes(data.mesh) == pytest.approx([1])
        assert groups(data) == {name: expected[name] for _, name, *_ in sets}


@pytest.mark.parametrize("coordinates", [2, 3])
def test_each_block_numbers_its_sides_by_its_own_type(tmp_path, coordinates):
    blocks = [
        (1, "", "QUAD4", [[1, 2, 5, 4]]),
        (2, "", "SHELL4", [[2, 3, 6, 5]]),
        (3, "", "SHELL2", [[2, 5]]),
        (4, "", "BAR2", [[5, 6]]),
    ]
    sets = [
        (11, "bottom", [1, 2], [1, 3]),
        (12, "ends", [1, 2], [4, 4]),
        (13, "screen", [3, 3], [1, 2]),
        (14, "tip", [4], [2]),
    ]
    points = np.pad(SQUARES, [(0, 0), (0, coordinates - 2)])
    assert groups(read(save_exodus(tmp_path / "plate.exo", points, blocks, sets))) == {
        "bottom": (11, [[0.5, 0], [1.5, 0]]),
        "ends": (12, [[0, 0.5], [2, 0.5]]),
        "screen": (3, [[1, 0.5]]),
        "tip": (14, [[2, 1]]),
    }


def test_the_faces_of_part_of_a_block_do_not_name_all_of_it(tmp_path):
    blocks = [(1, "", "SHELL", [[1, 2, 5, 4], [2, 3, 6, 5]])]
    path = save_exodus(tmp_path / "plate.exo", SQUARES, blocks, [(1, "load", [1, 1], [2, 6])])
    with pytest.warns(UserWarning, match="faces of shells.*'load'.*left out"):
        assert groups(read(path)) == {"load": (1, [[0, 0.5]])}


def test_a_shell_on_a_brick(tmp_path):
    blocks = [(1, "", "HEX8", [range(1, 9)]), (2, "", "SHELL4", [[5, 6, 7, 8]])]
    sets = [(5, "lid", [2], [1]), (6, "rim", [2], [3]), (7, "front", [1], [1])]
    assert groups(read(save_exodus(tmp_path / "box.exo", CUBE, blocks, sets))) == {
        "lid": (2, [[0.5, 0.5, 1]]),
        "rim": (6, [[0.5, 0, 1]]),
        "front": (7, [[0.5, 0, 0.5]]),
    }


@pytest.mark.parametrize(
    ("kind", "nodes", "message"),
    [("SHELL3", [2, 3, 6], "1 triangles"), ("QUAD16", [1] * 16, "16 nodes is not supported")],
)
def test_exodus_elements_that_would_be_misread(tmp_path, kind, nodes, message):
    blocks = [(1, "", "SHELL4", [[1, 2, 5, 4]]), (2, "", kind, [nodes])]
    with pytest.raises(ValueError, match=message):
        read(save_exodus(tmp_path / "plate.exo", np.pad(SQUARES, [(0, 0), (0, 1)]), blocks))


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


@pytest.mark.parametrize(
    ("elements", "nodes", "edges"), [("FAS/ELEME", "FAS/NOEUD", "MAI"), ("FAS", "FAS", "ARE")]
)
def test_the_group_names_of_med_2(tmp_path, elements, nodes, edges):
    items = {
        "NOE/COO": (np.array(CUBE, float)[:4, :2].T.ravel(), {"NBR": 4}),
        "NOE/FAM": ([0, 1, 1, 0], {}),
        "MAI/QU4/NOD": ([1, 2, 3, 4], {}),
        f"{edges}/SE2/NOD": ([4, 1], {}),
        f"{edges}/SE2/FAM": ([-1], {}),
    }
    for folder, number, names in (elements, -1, ["Inlet"]), (nodes, 1, ["Outlet", "x" * 80]):
        letters = "".join(name.ljust(80) for name in names).encode() + b"\0"
        items[f"{folder}/F{number}"] = (None, {"NUM": number})
        items[f"{folder}/F{number}/GRO/NOM"] = (np.frombuffer(letters, "i1"), {})
    items = {f"ENS_MAA/square/{name}": item for name, item in items.items()}
    data = read(save_hdf5(tmp_path / "square.med", items))
    assert volumes(data.mesh) == pytest.approx([1])
    assert groups(data) == {
        "Inlet": (1, [[0, 0.5]]),
        **dict.fromkeys(["Outlet", "x" * 80], (2, [[1, 0.5]])),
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
