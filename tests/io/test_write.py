"""Fields written for ParaView hold the functions' values, at their full degree."""

from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshio
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import CellType

from basix_qtilde.elements import element, trimmed_element
from basix_qtilde.io import read_mesh, write

# A triquadratic Lagrange cell as VTK reads it from a file of version 0.1, in half steps.
VTK_HEXAHEDRON = (
    "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 021 221"
    " 011 211 101 121 110 112 111"
)


def box(n, cells=2, comm=MPI.COMM_SELF, **options):
    if n == 2:
        return dolfinx.mesh.create_unit_square(comm, cells, 1, CellType.quadrilateral, **options)
    return dolfinx.mesh.create_unit_cube(comm, cells, 1, 1, CellType.hexahedron, **options)


def interpolated(mesh, space, formula, name="u"):
    function = fem.Function(fem.functionspace(mesh, space), name=name, dtype=mesh.geometry.x.dtype)
    function.interpolate(formula)
    return function


def steps(path):
    """The time and the pieces of each step, found by following the files' references."""
    for entry in ElementTree.parse(path).iter("DataSet"):
        grid = path.parent / entry.get("file")
        sources = [piece.get("Source") for piece in ElementTree.parse(grid).iter("Piece")]
        yield entry.get("timestep"), [meshio.read(grid.parent / source) for source in sources]


@pytest.mark.parametrize("family", [element, trimmed_element])
@pytest.mark.parametrize(("n", "k"), [(2, 0), (2, 1), (2, 2), (3, 1), (3, 2), (3, 3)])
def test_the_file_reproduces_any_function_between_its_nodes(tmp_path, family, n, k):
    mesh = box(n)
    mesh.geometry.x[:, 0] += 0.3 * mesh.geometry.x[:, 1]
    u = fem.Function(fem.functionspace(mesh, family(mesh.basix_cell(), k, 2)), name="u")
    random = np.random.default_rng(0)
    u.x.array[:] = random.normal(size=u.x.array.size)
    grid = meshio.read(write(tmp_path / "u.vtu", u))

    for cell, nodes in enumerate(grid.cells[0].data):
        degree = round(len(nodes) ** (1 / n)) - 1
        vertices = mesh.geometry.x[mesh.geometry.dofmaps[0][cell]]
        probes = random.dirichlet(np.ones(2**n), size=5) @ vertices

        def monomials(x, degree=degree):
            unsheared = np.column_stack([x[:, 0] - 0.3 * x[:, 1], x[:, 1:n]])
            vandermonde = {
                2: np.polynomial.legendre.legvander2d,
                3: np.polynomial.legendre.legvander3d,
            }
            return vandermonde[n](*unsheared.T, [degree] * n)

        values = grid.point_data["u"][nodes].reshape(len(nodes), -1)
        found = monomials(probes) @ np.linalg.solve(monomials(grid.points[nodes]), values)
        expected = u.eval(probes, np.full(5, cell)).reshape(5, -1)
        np.testing.assert_allclose(found[:, : expected.shape[1]], expected, atol=1e-7)
        assert values.shape[1] == (1 if k in (0, n) else 3)


def test_nodes_are_in_the_order_that_vtk_expects(tmp_path):
    u = interpolated(box(3, cells=1), ("Lagrange", 2), lambda x: x[0])
    grid = meshio.read(write(tmp_path / "u.vtu", u))
    assert ElementTree.parse(tmp_path / "u.vtu").getroot().get("version") == "0.1"
    lattice = np.rint(2 * grid.points[grid.cells[0].data[0]]).astype(int)
    assert ["".join(map(str, node)) for node in lattice] == VTK_HEXAHEDRON.split()


def test_a_curved_cell_stays_curved_under_a_constant_field(tmp_path):
    points = np.array([[0, 0], [2, 0], [2, 2], [0, 2], [1, -0.4], [2, 1], [1, 2], [0, 1], [1, 1]])
    meshio.write_points_cells(
        tmp_path / "mesh.vtu", np.pad(points, [(0, 0), (0, 1)]), {"quad9": [range(9)]}
    )
    mesh = read_mesh(tmp_path / "mesh.vtu", MPI.COMM_SELF).mesh
    grid = meshio.read(write(tmp_path / "u.vtu", interpolated(mesh, ("DG", 0), lambda x: x[0])))
    np.testing.assert_allclose(grid.points[grid.cells[0].data[0], :2], points, atol=1e-14)


def test_names_tensors_and_single_precision(tmp_path):
    mesh = box(2, dtype=np.float32)
    first = interpolated(mesh, ("Lagrange", 1), lambda x: x[0], name="σ<1")
    second = interpolated(
        mesh, ("DG", 1, (2, 2)), lambda x: np.outer([1, 2, 3, 4], x[1]), name="σ<1"
    )
    grid = meshio.read(write(tmp_path / "u.vtu", first, None, second))
    np.testing.assert_allclose(grid.point_data["σ<1"], grid.points[:, 0], atol=1e-6)
    expected = np.outer(grid.points[:, 1], [1, 2, 0, 3, 4, 0, 0, 0, 0])
    np.testing.assert_allclose(grid.point_data["σ<1_2"], expected, atol=1e-5)


def test_a_series_grows_and_a_restart_replaces_its_later_steps(tmp_path):
    u = interpolated(box(2), ("Lagrange", 1), lambda x: x[0])
    for time, value in [(0, 1), (0.5, 2), (1, 3), (1.5, 4), (0.5, 5), (0.75, 6)]:
        u.x.array[:] = value
        path = write(tmp_path / "new folder" / "run_0.1", u, time=time)
    assert path.name == "run_0.1.pvd"
    found = [(float(time), piece.point_data["u"].mean()) for time, (piece,) in steps(path)]
    np.testing.assert_allclose(found, [(0, 1), (0.5, 5), (0.75, 6)])
    write(path, u)
    assert [time for time, _ in steps(path)] == [None]


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [1, 5])
def test_every_cell_is_written_once_from_any_number_of_ranks(shared_path, cells):
    u = interpolated(box(2, cells, MPI.COMM_WORLD), ("RT", 2), lambda x: np.array([x[1], -x[0]]))
    ((_, pieces),) = steps(write(shared_path / "u.pvd", u))
    for grids in pieces, [meshio.read(write(shared_path / "u.vtu", u))]:
        points = np.concatenate([grid.points[grid.cells[0].data] for grid in grids])
        values = np.concatenate([grid.point_data["u"][grid.cells[0].data] for grid in grids])
        centres = np.sort(points[:, :, 0].mean(axis=1))
        np.testing.assert_allclose(centres, (np.arange(cells) + 0.5) / cells)
        np.testing.assert_allclose(values, points[:, :, [1, 0, 2]] * [1, -1, 0], atol=1e-13)


@pytest.mark.parallel
def test_a_path_that_one_rank_cannot_write_fails_on_all(shared_path):
    u = interpolated(box(2, 5, MPI.COMM_WORLD), ("Lagrange", 1), lambda x: x[0])
    (shared_path / "taken.vtu").mkdir(exist_ok=True)
    with pytest.raises(IsADirectoryError, match=r"taken\.vtu"):
        write(shared_path / "taken.vtu", u)


def test_bad_arguments_are_refused(tmp_path):
    u = interpolated(box(2), ("Lagrange", 1), lambda x: x[0])
    elsewhere = interpolated(box(2), ("Lagrange", 1), lambda x: x[0])
    pair = basix.ufl.mixed_element([u.ufl_element()] * 2)
    mixed = fem.Function(fem.functionspace(u.function_space.mesh, pair))
    triangles = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    for name, functions, time, message in [
        ("u.xdmf", [u], None, "use the suffix .pvd or .vtu"),
        ("u.vtu", [u], 0.0, "time series"),
        ("u.pvd", [u], np.nan, "finite"),
        ("u.pvd", [None], None, "no function"),
        ("u.pvd", [u, elsewhere], None, "same mesh"),
        ("u.pvd", [mixed], None, "mixed space"),
        ("u.pvd", [interpolated(triangles, ("Lagrange", 1), lambda x: x[0])], None, "triangle"),
    ]:
        with pytest.raises(ValueError, match=message):
            write(tmp_path / name, *functions, time=time)
    with pytest.raises(TypeError, match="Product"):
        write(tmp_path / "u.pvd", 2 * u)
    assert not list(tmp_path.iterdir())
