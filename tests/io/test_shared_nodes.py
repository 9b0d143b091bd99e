"""Curved cells that share their vertices but not their other nodes, or the reverse."""

import itertools
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest

from basix_qtilde.io import read_mesh
from basix_qtilde.io.node_order import geometry_element, vtk_order
from mesh_files import assert_is_straight, read, volume

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CASES = Path(__file__).with_name("cases")
# The dimension, the degree and the nodes of a cell, and meshio's name for it.
KINDS = [
    *[(2, 2, 8, "quad8"), (2, 2, 9, "quad9"), (2, 4, 25, "VTK_LAGRANGE_QUADRILATERAL")],
    *[(3, 2, 20, "hexahedron20"), (3, 2, 27, "hexahedron27")],
    (3, 3, 64, "VTK_LAGRANGE_HEXAHEDRON"),
]


def save_cells(path, kind, shared, corners=None, shift=0.0):
    """Unit cells, turned and mirrored at random, that share their "vertices" or their "others".

    `shift` moves the last cell's other nodes.
    """
    n, degree, count, name = kind
    reference = geometry_element(n, degree).points[:count]
    random, places = np.random.default_rng(0), []
    for corner in corners or itertools.product(range(2), repeat=n):
        turned = reference[:, random.permutation(n)]
        places.append(corner + np.abs(random.integers(2, size=n) - turned))
    places = np.array(places)
    places[-1, 2**n :] += shift
    is_shared = (np.arange(count) < 2**n) == (shared == "vertices")
    owners = np.where(is_shared, -1, np.arange(len(places))[:, None])
    rows = np.column_stack([places.reshape(-1, n), owners.ravel()])
    _, first, nodes = np.unique(rows.round(9), axis=0, return_index=True, return_inverse=True)
    cells = nodes.reshape(-1, count)[:, np.argsort(vtk_order(n, count))]
    meshio.write_points_cells(path, np.pad(rows[first, :n], [(0, 0), (0, 3 - n)]), {name: cells})
    return path


def assert_is_whole(data, cells, nodes):
    assert data.mesh.geometry.index_map().size_global == nodes
    assert volume(data) == pytest.approx(cells)
    assert_is_straight(data.mesh)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: str(kind[2]))
def test_the_vertices_decide_which_cells_are_joined(shared_path, without_vtk, kind):
    n, degree, *_ = kind
    joined, apart = (2 * degree + 1) ** n, (2 * degree + 2) ** n
    vertices, others = shared_path / "vertices.vtu", shared_path / "others.vtu"
    if MPI.COMM_WORLD.rank == 0:
        save_cells(vertices, kind, "vertices")
        save_cells(others, kind, "others")

    with pytest.warns(UserWarning, match="not its other nodes.*were joined"):
        assert_is_whole(read_mesh(vertices), 2**n, joined)
    with pytest.raises(ValueError, match="A wall needs vertices of its own"):
        read_mesh(vertices, merge_points=False)
    with pytest.warns(UserWarning, match="boundary facets coincide"):
        assert_is_whole(read_mesh(others), 2**n, apart)
    assert_is_whole(read_mesh(others, merge_points=False), 2**n, apart)
    for path in vertices, others:
        assert_is_whole(read_mesh(path, merge_points=True), 2**n, joined)


@pytest.mark.parametrize("merge", [None, True, False])
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: str(kind[2]))
def test_two_shapes_for_one_edge_or_cell_are_refused(tmp_path, without_vtk, kind, merge):
    path, origin = tmp_path / "cells.vtu", [0] * kind[0]
    # In 3D these two cells have only an edge in common.
    save_cells(path, kind, "vertices", [origin, [1, 0] if kind[0] == 2 else [1, 1, 0]], 0.01)
    with pytest.raises(ValueError, match="gap or overlap"):
        read(path, merge_points=merge)
    with pytest.raises(ValueError, match="have the same vertices"):
        read(save_cells(path, kind, "vertices", [origin] * 2, 0.01), merge_points=merge)


@pytest.mark.parametrize("kind", [KINDS[1], KINDS[3]], ids=["9", "20"])
def test_a_vertex_of_one_cell_may_be_the_middle_of_anothers_edge(tmp_path, without_vtk, kind):
    n = kind[0]
    path = save_cells(tmp_path / "cells.vtu", kind, "vertices", [[0] * n, [1, 0.5, 0][:n]])
    with pytest.warns(UserWarning, match="Hanging nodes"):
        assert_is_whole(read(path, merge_points=True), 2, 2 * 3**n)


@pytest.mark.parametrize(
    ("name", "message", "nodes"),
    [("unshared_hex20_2.inp", "were joined", 45), ("shared_midside_only.inp", "coincide", 54)],
)
def test_abaqus_bricks(name, message, nodes):
    with pytest.warns(UserWarning, match=message):
        assert_is_whole(read(CASES / name), 2, nodes)
