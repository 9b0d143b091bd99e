"""Decks of Abaqus and CalculiX are read by the rules of their format."""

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
    saved,
    volume,
    volumes,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Three unit squares in a row.
STRIP = """*NODE, NSET=Nall
1, 0, 0
2, 1, 0
3, 2, 0
4, 3, 0
5, 0, 1
6, 1, 1
7, 2, 1
8, 3, 1
*ELEMENT, TYPE=CPS4
1, 1, 2, 6, 5
2, 2, 3, 7, 6
3, 3, 4, 8, 7
"""
BRICK = "*NODE\n" + "".join(f"{i}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(CUBE, 1))


def deck(folder, text, **options):
    return read(saved(folder, "deck.inp", text), **options)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("4, 3, 0", "4, 0.3D+01"),
        ("4, 3, 0", "4, 30.-1,, 0, 0., 0., 1."),
        ("4, 3, 0", "4, 3.d0, ,"),
        ("*ELEMENT, TYPE=CPS4", "*Elem,\n typ = cps4r"),
        (
            "*ELEMENT, TYPE=CPS4",
            "*ELEMENT, TYPE=SPRING1\n9, 1\n*ELEMENT, TYPE=D\n8,0,1,2\n*ELEMENT, TYPE=CPS4,",
        ),
        ("2, 2, 3, 7, 6", "2, 2, 3,\n** between\n7, 6,"),
        ("2, 2, 3, 7, 6", "2, 2, 3\n7, 6"),
        ("2, 2, 3, 7, 6", "2, 2, 3, 7, 6, 1, 1, 5, 5, 5"),
        ("2, 2, 3, 7, 6", "2, 2, 3, 7, 6" + ", 1" * 11 + ",\n1, 1"),
        ("3, 3, 4, 8, 7", "9000000000000, 3, 4, 8, 7\n*NODE PRINT, NSET=Nall\nU"),
    ],
)
def test_ways_to_write_the_same_deck(tmp_path, old, new):
    data = deck(tmp_path, STRIP.replace(old, new))
    assert volumes(data.mesh) == pytest.approx([1, 1, 1])
    assert np.ptp(data.mesh.geometry.x, axis=0).tolist() == [3, 1, 0]
    assert not data.physical_groups


def test_an_unknown_type_that_may_leave_a_hole_is_named(tmp_path):
    with pytest.warns(UserWarning, match="type COH2D4 were left out"):
        data = deck(tmp_path, STRIP.replace("3, 3, 4", "*ELEMENT, TYPE=COH2D4\n3, 3, 4"))
    assert volume(data) == pytest.approx(2)


def test_data_from_other_files(tmp_path):
    nodes, elements = STRIP.partition("\n")[2].split("*ELEMENT, TYPE=CPS4\n")
    saved(tmp_path, "nodes.txt", nodes)
    saved(tmp_path, "my elements.txt", elements)
    text = '*NODE, INPUT=nodes.txt\n*ELEMENT, TYPE=CPS4\n*INCL,\nINP="my elements.txt"\n'
    assert volume(deck(tmp_path, text)) == pytest.approx(3)


def test_instances_are_placed_and_keep_their_own_labels_and_sets(tmp_path):
    text = f"""*Part, name=Unused
{BRICK}*End Part
*Part, name=Brick
{BRICK}*Element, type=C3D8, elset=All
1, 1, 2, 3, 4, 5, 6, 7, 8
*End Part
*Assembly, name=A
*Instance, name=One, part=Brick
*End Instance
*Instance, name=Two, part=brick
0., -1., 0.
1., 0., 0., 1., 0., 1., 180.
*End Instance
*Node
1, 9., 9., 9.
*Surface, name=far
Two.1, S6
*Nset, nset=near, instance=One
1, 4, 5, 8
*End Assembly
"""
    with pytest.warns(UserWarning, match="1 pair"):
        deck(tmp_path, text)
    data = deck(tmp_path, text, merge_points=True)
    assert len(data.mesh.geometry.x) == 12
    assert groups(data) == {
        "One.All": (1, [[0.5, 0.5, 0.5]]),
        "Two.All": (2, [[1.5, 0.5, 0.5]]),
        "far": (1, [[2, 0.5, 0.5]]),
        "near": (2, [[0, 0.5, 0.5]]),
    }


def test_node_sets_come_after_the_surfaces_and_take_no_facet_from_them(tmp_path):
    text = STRIP + "*NSET, NSET=corner\n1\n*NSET, NSET=inner\n2, 6\n*NSET, NSET=first\n1, 2\n"
    text += "*NSET, NSET=top, GEN\n5, 8\n*SURFACE, NAME=right, TYPE=NODE\n4, 1.\n8, 1.\n"
    text += "*NSET, NSET=same\n1, 2, 3\n*SURFACE, NAME=bottom\n1, S1\n2, S1\n"
    with pytest.warns(UserWarning, match=r"\['first'\].*overlap.*the other group"):
        data = deck(tmp_path, text)
    bottom = (1, [[0.5, 0], [1.5, 0]])
    assert groups(data) == {
        **{"bottom": bottom, "same": bottom, "first": (2, [])},
        **{"top": (3, [[0.5, 1], [1.5, 1], [2.5, 1]]), "right": (4, [[3, 0.5]])},
    }


def test_free_faces_change_no_other_groups_number(tmp_path):
    text = STRIP + "*ELSET, ELSET=rock\n1\n*ELSET, ELSET=clay\n2, 3\n"
    text += "*SURFACE, NAME=outer\nrock,\n*SURFACE, NAME=right\n3, S2\n"
    assert groups(deck(tmp_path, text)) == {
        "clay": (1, [[1.5, 0.5], [2.5, 0.5]]),
        "rock": (2, [[0.5, 0.5]]),
        "right": (1, [[3, 0.5]]),
        "outer": (2, [[0, 0.5], [0.5, 0], [0.5, 1]]),
    }


def test_a_material_is_not_lost_to_the_surface_that_is_made_from_it(tmp_path):
    text = STRIP.replace("CPS4", "CPS4, ELSET=rock") + "*SURFACE, NAME=top\nrock, S3\n"
    assert {name: len(found[1]) for name, found in groups(deck(tmp_path, text)).items()} == {
        "rock": 3,
        "top": 3,
    }


@pytest.mark.parametrize(
    ("side", "midpoint"), [("E1", [0.5, 0]), ("S3", [0.5, 0]), ("S6", [0, 0.5])]
)
def test_the_edges_of_shells(tmp_path, side, midpoint):
    data = deck(tmp_path, STRIP.replace("CPS4", "S4R") + f"*SURFACE, NAME=edge\n1, {side}\n")
    assert midpoints(data, "edge") == [midpoint]


def test_a_set_that_is_not_defined_is_named(tmp_path):
    with pytest.warns(UserWarning, match="'sand' is used before it is defined"):
        deck(tmp_path, STRIP + "*ELSET, ELSET=rock\n1, sand\n")


def test_many_faults_of_one_kind_give_one_warning(tmp_path):
    sets = ", ".join(f"sand{i}" for i in range(8))
    with pytest.warns(UserWarning, match="'sand0'.*'sand4'.*and 3 more of this kind") as caught:
        deck(tmp_path, STRIP + f"*ELSET, ELSET=rock\n1, {sets}\n")
    assert len(caught) == 1


def test_bricks_of_27_nodes_as_gmsh_writes_them(tmp_path, gmsh):
    mesh_box(gmsh, 3, 2, SaveGroupsOfNodes=1)
    gmsh.write(str(tmp_path / "box.inp"))
    data = read(tmp_path / "box.inp")
    assert_is_the_box(data, 3)
    assert_is_straight(data.mesh)
    assert set(data.physical_groups) == {"left", "body"}
