"""Fields written for ParaView hold the functions' values, at their full degree."""

import pickle
import subprocess
import sys
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType

import meshes
from basix_qtilde.elements import element, trimmed_element
from basix_qtilde.io import read_mesh, write
from basix_qtilde.io.output.vtu import VtuFile

# A triquadratic Lagrange cell as VTK reads it from a file of version 0.1, in half steps.
VTK_HEXAHEDRON = (
    "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 021 221"
    " 011 211 101 121 110 112 111"
)


def box(n, cells=2, comm=MPI.COMM_SELF, **options):
    ghost_mode = options.get("ghost_mode", dolfinx.mesh.GhostMode.shared_facet)
    options["partitioner"] = meshes.partitioner_for(cells > 1, ghost_mode)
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


@pytest.mark.parallel
@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize(("n", "shape"), [(2, ()), (3, (3,))])
def test_values_at_other_quadrature_points_are_refused(shared_path, n, shape, compact):
    mesh = box(n, 4, MPI.COMM_WORLD)
    # The Gauss-Lobatto rule has as many points as the file has for a cell.
    for scheme in "GLL", "default":
        space = basix.ufl.quadrature_element(mesh.basix_cell(), shape, scheme, degree=1 + compact)
        stress = fem.Function(fem.functionspace(mesh, space), name="stress")
        cubic = interpolated(mesh, ("Lagrange", 3), lambda x: x[0])
        with pytest.raises(ValueError, match="'stress' is in a quadrature element"):
            write(shared_path / "u.pvd", stress, *[cubic] * (scheme == "default"), compact=compact)
    assert not list(shared_path.iterdir())


def test_values_at_the_very_points_that_are_needed_are_written(tmp_path):
    mesh = box(2)
    space = fem.functionspace(mesh, basix.ufl.quadrature_element("quadrilateral", degree=2))
    u = fem.Function(space, name="u")
    u.x.array[:] = space.tabulate_dof_coordinates()[:, 0] ** 2
    grid = meshio.read(write(tmp_path / "u.vtu", u, compact=True))
    assert np.sort(grid.cell_data["u"][0].ravel()) == pytest.approx([1 / 12, 7 / 12])


def opened_by_vtk(path):
    """The point or cell arrays of a .vtu or .pvtu file, by name."""
    script = """
import pickle, sys
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader
reader = vtkXMLGenericDataObjectReader()
reader.SetFileName(sys.argv[1])
reader.Update()
parts = reader.GetOutput().GetPointData(), reader.GetOutput().GetCellData()
arrays = [data.GetArray(i) for data in parts for i in range(data.GetNumberOfArrays())]
pickle.dump({each.GetName(): vtk_to_numpy(each) for each in arrays}, sys.stdout.buffer)
"""
    result = subprocess.run([sys.executable, "-c", script, path], capture_output=True, check=True)
    assert not result.stderr
    return pickle.loads(result.stdout)


@pytest.mark.parametrize("compact", [False, True])
def test_vtk_opens_the_file_whatever_the_names(tmp_path, compact):
    names = {
        **{"": "f", " ": " ", "a\tb": "a\tb", "a\nb": "a\nb", "a b": "a b", "a\r": "a\r"},
        **{'<&">_': '<&">_', "\x01": "\ufffd", "\0": "\ufffd_2", "vtkGhostType": "vtkGhostType_2"},
        **{"σ😀": "σ😀", "Points": "Points", "<AppendedData": "<AppendedData"},
    }
    space = fem.functionspace(box(2), ("DG", 0))
    functions = [fem.Function(space) for _ in names]
    for index, (function, name) in enumerate(zip(functions, names, strict=True)):
        function.name, function.x.array[:] = name, index
    write(tmp_path / "u.pvd", *functions, compact=compact)
    for path in (
        write(tmp_path / "u.vtu", *functions, compact=compact),
        tmp_path / "u_pieces/000000.pvtu",
    ):
        found = {
            name: np.unique(values.round(12)).tolist()
            for name, values in opened_by_vtk(path).items()
        }
        assert found == {name: [index] for index, name in enumerate(names.values())}


def random_functions(mesh):
    cell, n = mesh.basix_cell(), mesh.topology.dim
    spaces = [element(cell, k, 2) for k in range(n + 1)] + [trimmed_element(cell, n, 2)]
    spaces += [
        ("RT", 2),
        ("Lagrange", 3, (n,)),
        basix.ufl.element("DG", cell, 1, shape=(n, n), symmetry=True),
    ]
    pair = basix.ufl.mixed_element([spaces[1], basix.ufl.element("Lagrange", cell, 1, shape=(n,))])
    functions = [fem.Function(fem.functionspace(mesh, space)) for space in [*spaces, pair]]
    for function in functions:
        function.x.array[:] = np.random.default_rng(1).normal(size=function.x.array.size)
        function.x.scatter_forward()
    return [*functions[:-1], *functions[-1].split()]


def padded(values, n):
    if n == 2 and values.ndim > 1:
        values = np.pad(values, [(0, 0)] + [(0, 1)] * (values.ndim - 1))
    return values.reshape(len(values), -1)


@pytest.mark.parametrize("n", [2, 3])
def test_values_on_rough_and_mirrored_cells_are_those_of_dolfinx(tmp_path, n):
    mesh = meshes.scrambled_mesh(n, 2, meshes.rough(2), comm=MPI.COMM_SELF)
    functions = random_functions(mesh)
    grid = meshio.read(write(tmp_path / "u.vtu", *functions))
    cells = np.repeat(np.arange(2**n), grid.cells[0].data.shape[1])
    for function, values in zip(functions, grid.point_data.values(), strict=True):
        expected = fem.Expression(function, reference_points(mesh, grid)).eval(
            mesh, np.unique(cells)
        )
        expected = padded(expected.reshape(len(cells), *function.ufl_shape), n)
        np.testing.assert_allclose(values.reshape(expected.shape), expected, atol=1e-6)


def reference_points(mesh, grid):
    """Those of the file's first cell, by DOLFINx's inverse of its map."""
    n = mesh.topology.dim
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][0], :n]
    points = mesh.geometry.cmaps[0].pull_back(grid.points[grid.cells[0].data[0], :n], nodes)
    degree = round(len(points) ** (1 / n)) - 1
    return np.round(degree * points) / degree


@pytest.mark.parallel
@pytest.mark.parametrize("n", [2, 3])
def test_the_compact_form_holds_the_mean_over_each_cell(shared_path, n):
    mesh = meshes.scrambled_mesh(n, 2, meshes.rough(2))
    flux = random_functions(mesh)[n - 1]
    space = fem.functionspace(mesh, ("DG", 0))
    q, dx = ufl.TestFunction(space), ufl.dx(degree=9)
    integrals = [fem.assemble_vector(fem.form(f * q * dx)).array for f in (1.0, *flux)]
    owned = np.column_stack(integrals)[: space.dofmap.index_map.size_local]
    expected = np.concatenate(mesh.comm.allgather(owned[:, 1:] / owned[:, :1]))

    ((_, pieces),) = steps(write(shared_path / "u.pvd", flux, compact=True))
    single = write(shared_path / "u.vtu", flux, compact=True)
    for grids in pieces, [meshio.read(single)]:
        means = np.concatenate([next(iter(grid.cell_data.values()))[0] for grid in grids])
        np.testing.assert_allclose(means[:, :n], expected, atol=1e-10)
    again = read_mesh(single, MPI.COMM_SELF, merge_points=True).mesh
    assert len(again.geometry.x) == 3**n


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "time"), [("u.pvd", 1.0), ("u.pvd", 2.0), ("u.vtu", None)])
def test_a_failed_write_leaves_what_was_there(shared_path, monkeypatch, name, time):
    u = interpolated(box(2, 6, MPI.COMM_WORLD), ("Lagrange", 1), lambda x: x[0])
    for earlier in [0.0, 1.0] if time else [None]:
        write(shared_path / name, u, time=earlier)

    def files():
        MPI.COMM_WORLD.barrier()
        found = {path: path.read_bytes() for path in shared_path.rglob("*.*")}
        MPI.COMM_WORLD.barrier()
        return found

    def fail(*_):
        raise OSError("No space left on device")

    before = files()
    if MPI.COMM_WORLD.rank == 0:
        monkeypatch.setattr(VtuFile, "finish", fail)
    u.x.array[:] = 5
    with pytest.raises(OSError, match="No space"):
        write(shared_path / name, u, time=time)
    assert files() == before


def test_a_series_whose_first_step_was_removed_keeps_the_others(tmp_path):
    u = interpolated(box(2), ("Lagrange", 1), lambda x: x[0])
    for time in 0, 1, 2:
        u.x.array[:] = time
        path = write(tmp_path / "u.pvd", u, time=time)
        if time == 1:
            lines = path.read_text().splitlines()
            path.write_text("\n".join(line for line in lines if "000000" not in line))
    found = [(float(time), piece.point_data["u"].mean()) for time, (piece,) in steps(path)]
    np.testing.assert_allclose(found, [(1, 1), (2, 2)])
