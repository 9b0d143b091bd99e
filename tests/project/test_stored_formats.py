"""What users stored with the first release still means the same. format_1/ was written by it.

The files in checkpoints_1/ are from the first release that saved a run, on two ranks.
"""

import itertools
import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt

STORED = Path(__file__).with_name("format_1")
CHECKPOINTS = Path(__file__).with_name("checkpoints_1")
CELLS = {2: "quadrilateral", 3: "hexahedron"}


def fingerprints():
    """One number for each element's basis, which changes with any DOF's place or sign."""
    found = {}
    for n, r, family in itertools.product(CELLS, (1, 2, 3, 4), ("nodal", "moments", "trimmed")):
        for k, proxy in [(k, None) for k in range(n + 1)] + [(1, "hdiv")] * (n == 2):
            if family == "trimmed":
                element = qt.trimmed_element(CELLS[n], k, r, proxy=proxy)
            else:
                element = qt.element(CELLS[n], k, r, proxy=proxy, dofs=family)
            table = element.basix_element.tabulate(0, np.array([[0.137, 0.652, 0.829][:n]]))
            weights = np.sin(1.0 + np.arange(table.size) ** 2)
            found[f"{family} n={n} k={k} r={r} {proxy}"] = float(weights @ table.ravel())
    return found


def groups(name):
    """The number of each named group, and the midpoints of the entities with each number."""
    data = qt.read_mesh(STORED / name, MPI.COMM_SELF)
    found = {name: [group.dim, group.tag] for name, group in data.physical_groups.items()}
    for tags in filter(None, (data.cell_tags, data.facet_tags)):
        for value in np.unique(tags.values):
            points = dmesh.compute_midpoints(data.mesh, tags.dim, tags.find(value))
            found[f"{tags.dim}D, {value}"] = sorted(points[:, :2].tolist())
    return found


def write_step(path, time):
    mesh = dmesh.create_unit_square(MPI.COMM_SELF, 1, 1, dmesh.CellType.quadrilateral)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)), name="u")
    u.interpolate(lambda x: time + x[0])
    qt.write(path, u, time=time)


def pulse_in_a_corner(n, comm=MPI.COMM_SELF):
    """A run whose checkpoint was saved after 30 steps of 0.02, with the pulse in the layer."""
    if n == 2:
        mesh = dmesh.create_unit_square(comm, 3, 3, dmesh.CellType.quadrilateral)
    else:
        mesh = dmesh.create_unit_cube(comm, 2, 2, 2, dmesh.CellType.hexahedron)
    return qt.MaxwellSolver(
        mesh,
        2,
        pml={"x+": 0.7, "y-": 0.7},
        dipoles=[((0.1, 0.8, 0.3)[:n], (1, 2, 3)[:n])],
        waveform=lambda t: np.sin(8 * t),
    )


@pytest.mark.filterwarnings("ignore:The pml is only")
@pytest.mark.parametrize("n", [2, 3])
def test_a_run_is_continued(n):
    whole, resumed = pulse_in_a_corner(n), pulse_in_a_corner(n)
    whole.step(0.02, 60)
    resumed.load(CHECKPOINTS / f"{n}d.vtkhdf")
    resumed.step(0.02, 30)
    assert resumed.t == pytest.approx(whole.t)
    for found, expected in (resumed.E, whole.E), (resumed.B, whole.B):
        np.testing.assert_allclose(found.x.array, expected.x.array, atol=1e-10)


def test_the_order_of_the_dofs():
    expected = json.loads((STORED / "elements.json").read_text())
    assert fingerprints() == pytest.approx(expected, rel=1e-9, abs=1e-10)


@pytest.mark.parametrize("name", ["plate.inp", "plate.msh", "plate.vtk"])
def test_the_tag_numbers(name):
    expected = json.loads((STORED / "tags.json").read_text())[name]
    if name == "plate.inp":  # its node set is a further group
        expected |= {"Bottom": [1, 4], "1D, 4": [[0.5, 0], [1.5, 0], [2.5, 0]]}
    assert groups(name) == expected


def test_a_series_is_continued(tmp_path):
    shutil.copytree(STORED / "series", tmp_path, dirs_exist_ok=True)
    write_step(tmp_path / "run.pvd", 1.0)
    steps = list(ElementTree.parse(tmp_path / "run.pvd").iter("DataSet"))
    assert [float(step.get("timestep")) for step in steps] == [0, 0.5, 1]
    for step in steps:
        listing = tmp_path / step.get("file")
        (piece,) = ElementTree.parse(listing).iter("Piece")
        grid = meshio.read(listing.with_name(piece.get("Source")))
        expected = float(step.get("timestep")) + grid.points[:, 0]
        np.testing.assert_allclose(grid.point_data["u"].ravel(), expected, atol=1e-14)
