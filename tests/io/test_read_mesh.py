"""Mesh files are read as people save them, or refused with the file's name and the cause."""

import pickle
import subprocess
import sys

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from dolfinx.mesh import CellType, GhostMode

from basix_qtilde.io import read_mesh, write
from mesh_files import (
    CUBE,
    MSH22,
    RECTANGLES,
    assert_is_the_box,
    assert_is_the_rectangle,
    mesh_box,
    midpoints,
    read,
    saved,
    volumes,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parallel
@pytest.mark.parametrize("ghost_mode", [GhostMode.none, GhostMode.shared_facet])
def test_tags_reach_their_ranks_even_with_more_ranks_than_cells(shared_path, ghost_mode):
    if MPI.COMM_WORLD.rank == 0:
        saved(shared_path, "plate.msh", MSH22)
    data = read_mesh(shared_path / "plate.msh", MPI.COMM_WORLD, ghost_mode=ghost_mode)
    assert_is_the_rectangle(data)
    assert data.physical_groups["clay"] == (2, 4)
    cells = data.mesh.topology.index_map(2)
    assert len(data.cell_tags.indices) == cells.size_local + cells.num_ghosts


@pytest.mark.parallel
def test_a_single_cell_on_any_ranks(shared_path):
    if MPI.COMM_WORLD.rank == 0:
        corners = [[0.0, 0, 0], [2, 0, 0], [2, 3, 0], [0, 3, 0]]
        meshio.write_points_cells(shared_path / "one.vtu", corners, {"quad": [[0, 1, 2, 3]]})
    mesh = read_mesh(shared_path / "one.vtu", MPI.COMM_WORLD).mesh
    assert mesh.topology.index_map(2).size_global == 1


@pytest.mark.parallel
def test_errors_and_warnings_are_raised_on_every_rank(shared_path):
    if MPI.COMM_WORLD.rank == 0:
        saved(shared_path, "cut.msh", MSH22[:-30])
        saved(shared_path, "latin.msh", MSH22.encode("cp1252"))
    with pytest.raises(FileNotFoundError, match=r"absent\.msh"):
        read_mesh(shared_path / "absent.msh", MPI.COMM_WORLD)
    with pytest.raises(ValueError, match=r"cut\.msh: it is truncated"):
        read_mesh(shared_path / "cut.msh", MPI.COMM_WORLD)
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert_is_the_rectangle(read_mesh(shared_path / "latin.msh", MPI.COMM_WORLD))


@pytest.mark.parametrize("name", RECTANGLES)
@pytest.mark.parametrize(
    ("encoding", "line_end"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", " \r\r")],
)
def test_text_as_editors_save_it(tmp_path, without_gmsh, name, encoding, line_end):
    content = RECTANGLES[name].replace("\n", line_end).encode(encoding)
    assert_is_the_rectangle(read(saved(tmp_path, name.upper(), content)))


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize(
    ("version", "binary", "save_all"),
    [(2.2, 0, 0), (2.2, 1, 0), (4.0, 0, 0), (4.1, 0, 0), (4.1, 1, 0), (4.1, 0, 1), (4.1, 1, 1)],
)
def test_gmsh_versions_need_no_gmsh(tmp_path, gmsh, without_gmsh, n, version, binary, save_all):
    mesh_box(gmsh, n, MshFileVersion=version, Binary=binary, SaveAll=save_all)
    gmsh.write(str(tmp_path / "box.msh"))
    data = read(tmp_path / "box.msh")
    assert_is_the_box(data, n)
    assert (data.cell_tags is None) == bool(save_all)


def test_binary_gmsh_4_0(tmp_path, without_gmsh):
    mesh = meshio.Mesh(2.0 * np.array(CUBE), {"hexahedron": np.arange(8, dtype=np.int32)[None]})
    meshio.gmsh.write(tmp_path / "cube.msh", mesh, fmt_version="4.0", binary=True)
    assert volumes(read(tmp_path / "cube.msh").mesh) == pytest.approx([8])


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize(("degree", "serendipity"), [(2, 0), (2, 1), (3, 0), (4, 0), (5, 0)])
def test_curved_gmsh_cells_keep_their_shape(tmp_path, gmsh, n, degree, serendipity):
    def bend(x):
        return x + 0.2 * np.roll(x, 1, axis=-1) ** 2

    mesh_box(gmsh, n, degree, SecondOrderIncomplete=serendipity)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    for tag, x in zip(tags, coordinates.reshape(-1, 3), strict=True):
        gmsh.model.mesh.setNode(tag, np.pad(bend(x[:n]), (0, 3 - n)), [])
    gmsh.write(str(tmp_path / "bent.msh"))
    data = read(tmp_path / "bent.msh")

    geometry = data.mesh.geometry
    assert geometry.index_map().size_global == (2 * degree + 1) ** n
    assert len(data.facet_tags.find(7)) == 2 ** (n - 1)
    nodes = geometry.x[geometry.dofmaps[0], :n]
    unbent = nodes
    for _ in range(60):
        unbent = unbent + nodes - bend(unbent)
    reference = data.mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    axes = unbent[:, 2 ** np.arange(n)] - unbent[:, :1]
    np.testing.assert_allclose(unbent, unbent[:, :1] + reference @ axes, atol=1e-9)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_overlapping_groups_give_the_smaller_one_and_a_warning(tmp_path, gmsh, version):
    mesh_box(gmsh, 2, MshFileVersion=version)
    gmsh.model.addPhysicalGroup(1, [1, 2, 3, 4], 1)
    gmsh.model.addPhysicalGroup(2, [1], 9, "again")
    gmsh.write(str(tmp_path / "box.msh"))
    with pytest.warns(UserWarning, match=r"\[(1|'again')\] of dimension . overlap") as caught:
        data = read(tmp_path / "box.msh")
    (warning,) = caught
    assert "[1] of dimension 1" in str(warning.message)
    assert "['again'] of dimension 2" in str(warning.message)
    assert_is_the_box(data, 2)
    assert len(data.facet_tags.find(1)) == 6


@pytest.mark.parametrize("kind", ["parametric", "partitioned"])
def test_rarer_gmsh_files_are_read_and_no_option_file_is_run(tmp_path, gmsh, kind):
    mesh_box(gmsh, 2, SaveParametric=kind == "parametric", SaveAll=1)
    if kind == "partitioned":
        gmsh.model.mesh.partition(2)
    gmsh.write(str(tmp_path / "box.msh"))
    saved(tmp_path, "box.msh.opt", f'Printf("ran") > "{tmp_path}/ran";\n')
    data = read(tmp_path / "box.msh")
    assert_is_the_box(data, 2)
    assert data.cell_tags is None
    assert not (tmp_path / "ran").exists()


def test_gmsh_version_1(tmp_path, gmsh):
    mesh_box(gmsh, 2, MshFileVersion=1)
    gmsh.write(str(tmp_path / "box.msh"))
    assert_is_the_box(read(tmp_path / "box.msh"), 2, (1, 7))


def test_a_file_that_needs_gmsh_says_so(tmp_path, gmsh, without_gmsh):
    mesh_box(gmsh, 2, MshFileVersion=1)
    gmsh.write(str(tmp_path / "box.msh"))
    with pytest.raises(ImportError, match=r"box\.msh.*libGLU.*Install gmsh"):
        read(tmp_path / "box.msh")


@pytest.mark.parametrize("name", ["script.msh", "script.geo"])
def test_a_script_is_never_run(tmp_path, name):
    script = f'Printf("ran") > "{tmp_path}/ran";\n'
    with pytest.raises(ValueError, match=r"not a Gmsh mesh|Gmsh script"):
        read(saved(tmp_path, name, script + MSH22))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("start", ["$MeshFormat", "$Comments", "$NOD"])
def test_a_script_under_a_mesh_header_is_not_run_by_gmsh(tmp_path, gmsh, start):
    content = f'{start}\n;\nPrintf("ran") > "{tmp_path}/ran";\n$EndElements\n'
    with pytest.raises(ValueError, match=r"script\.msh"):
        read(saved(tmp_path, "script.msh", content))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(("n", "degree"), [(2, 1), (2, 2), (3, 1), (3, 2)])
@pytest.mark.parametrize(("suffix", "binary"), [("vtk", 0), ("vtk", 1), ("inp", 0)])
def test_gmsh_exports_to_other_formats(tmp_path, gmsh, n, degree, suffix, binary):
    mesh_box(gmsh, n, degree, Binary=binary, SecondOrderIncomplete=suffix == "inp")
    gmsh.write(str(tmp_path / f"box.{suffix}"))
    data = read(tmp_path / f"box.{suffix}")
    assert_is_the_box(data, n, "left" if suffix == "inp" else (n - 1, 7))
    assert set(data.physical_groups) == ({"left", "body"} if suffix == "inp" else set())


def test_abaqus_sides_of_a_brick_from_an_included_file(tmp_path):
    nodes = "".join(f"{index + 1}, {x}, {y}, {z}\n" for index, (x, y, z) in enumerate(CUBE))
    saved(tmp_path, "nodes.txt", nodes)
    deck = "*NODE\n*INCLUDE, INPUT=nodes.txt\n*ELEMENT, TYPE=C3D8\n9, 1, 2, 3, 4,\n5, 6, 7, 8\n"
    deck += "".join(f"*SURFACE, NAME=side{side}\n9, S{side}\n" for side in range(1, 7))
    data = read(saved(tmp_path, "brick.inp", deck))
    centres = [2 * np.array(midpoints(data, f"side{side}")[0]) for side in range(1, 7)]
    np.testing.assert_allclose(
        centres, [[1, 1, 0], [1, 1, 2], [1, 0, 1], [2, 1, 1], [1, 2, 1], [0, 1, 1]]
    )


@pytest.mark.parametrize("suffix", ["vtk", "vtu", "xdmf"])
def test_the_array_of_tags_is_found_or_chosen(tmp_path, suffix):
    def cube_with(**arrays):
        cell_data = {name: [np.array([value])] for name, value in arrays.items()}
        path = tmp_path / f"{'_'.join(arrays)}.{suffix}"
        mesh = meshio.Mesh(np.array(CUBE, float), {"hexahedron": [range(8)]}, cell_data=cell_data)
        # In a process of its own, since h5py cannot be imported once PETSc is loaded.
        script = "import pickle, sys; pickle.load(sys.stdin.buffer).write(sys.argv[1])"
        command = [sys.executable, "-c", script, path]
        subprocess.run(command, input=pickle.dumps(mesh), check=True, timeout=60)
        return path

    assert read(cube_with(rock=4, porosity=1.0)).cell_tags.values == [4]
    assert read(cube_with(rank=0, Material=5.0)).cell_tags.values == [5]
    path = cube_with(rock=4, layer=6, porosity=0.3)
    with pytest.warns(UserWarning, match="choose tag_array"):
        assert read(path).cell_tags is None
    assert read(path, tag_array="layer").cell_tags.values == [6]
    with pytest.raises(ValueError, match="'porosity' does not hold one integer"):
        read(path, tag_array="porosity")
    with pytest.raises(ValueError, match="no cell array 'lair'"):
        read(path, tag_array="lair")


def test_binary_vtk_with_the_type_names_that_paraview_writes(tmp_path, either_vtk_reader):
    rock = {"rock": [np.array([4], np.int32)]}
    path = tmp_path / "cube.vtk"
    meshio.Mesh(np.array(CUBE, float), {"hexahedron": [range(8)]}, cell_data=rock).write(path)
    before, after = path.read_bytes().split(b"rock 1 1 vtktypeint32")
    path.write_bytes(before + b"rock 1 1 int" + after)
    assert read(path).cell_tags.values == [4]


@pytest.mark.parametrize("suffix", ["vtk", "vtu"])
def test_vtk_cells_of_an_unknown_type_are_not_dropped_silently(tmp_path, suffix, either_vtk_reader):
    path = tmp_path / f"cubes.{suffix}"
    meshio.Mesh(np.array(CUBE, float), {"hexahedron": [range(8)] * 2}).write(path, binary=False)
    path.write_text(path.read_text().replace("12\n12", "12\n79"))
    with pytest.raises(ValueError, match=r"type 79|BEZIER"):
        read(path)


@pytest.mark.parametrize(("n", "degree"), [(2, 1), (2, 2), (3, 1), (3, 2)])
@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_from_dolfinx_with_its_tags(tmp_path, gmsh, n, degree, encoding):
    pytest.importorskip("petsc4py.PETSc")  # its HDF5 must not get in h5py's way
    mesh_box(gmsh, n, degree)
    original = dolfinx.io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=n)
    path, encoding = tmp_path / "box.xdmf", getattr(dolfinx.io.XDMFFile.Encoding, encoding)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "w", encoding) as file:
        file.write_mesh(original.mesh)
        for name, tags in ("materials", original.cell_tags), ("walls", original.facet_tags):
            tags.name = name
            file.write_meshtags(tags, original.mesh.geometry)
    data = read(path)
    assert_is_the_box(data, n, (n - 1, 7))
    assert data.cell_tags.values.tolist() == [3] * 2**n


def test_lagrange_hexahedra_in_the_old_and_the_new_order(tmp_path, either_vtk_reader):
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1, CellType.hexahedron)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)))
    with dolfinx.io.VTKFile(MPI.COMM_SELF, tmp_path / "new.pvd", "w") as file:
        file.write_function(u)
    (new,) = tmp_path.glob("new*.vtu")
    for path in new, write(tmp_path / "old.vtu", u):
        curved = read(path).mesh
        nodes = curved.geometry.x[curved.geometry.dofmaps[0][0]]
        np.testing.assert_allclose(nodes, u.function_space.element.interpolation_points, atol=1e-14)


def test_a_mesh_in_another_coordinate_plane_is_turned_with_a_warning(tmp_path):
    points = np.array([[0, 5, 0], [2, 5, 0], [2, 5, 3], [0, 5, 3]], float)
    meshio.write_points_cells(tmp_path / "wall.vtu", points, {"quad": [range(4)]})
    with pytest.warns(UserWarning, match="xz plane"):
        assert volumes(read(tmp_path / "wall.vtu").mesh) == pytest.approx([6])


def test_a_tagged_line_that_is_no_edge_is_left_out_with_a_warning(tmp_path):
    text = MSH22.replace("$Elements\n3\n", "$Elements\n4\n9 1 2 7 1 10 50\n")
    with pytest.warns(UserWarning, match=r"1 edges with tags \[7\] belong to no cell"):
        assert_is_the_rectangle(read(saved(tmp_path, "plate.msh", text)))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("plate.msh", "3 3 2 4 2 20 50 60 30", "3 2 2 4 2 20 50 60", "1 triangles.*RecombineAll"),
        ("plate.msh", "3 3 2 4 2", "3 4 2 4 2", "1 tetrahedra.*SubdivisionAlgorithm = 2"),
        (
            "plate.msh",
            MSH22.partition("$Elements")[2],
            "\n0\n$EndElements",
            "no quad.*physical groups",
        ),
        ("plate.msh", "$Elements\n3", "$Elements\n2", "more elements than it announces"),
        ("plate.msh", "3 3 2 4 2", "3 39 2 4 2", "Gmsh type 39, which are not supported"),
        ("plate.msh", "60 2 1 0", "60 2 1 1", "surface in space"),
        ("plate.msh", "60 2 1 0", "60 2 nan 0", "not a finite number"),
        ("plate.msh", "50 60 30", "50 59 30", "node that the file does not define"),
        ("plate.msh", "50 60 30", "50 60 60", "repeat a vertex"),
        ("plate.msh", "1 1 2 7 1 10 40", "1 3 2 3 1 20 50 5 30", "more than two cells"),
        ("plate.msh", MSH22, "", "empty"),
        ("plate.inp", "*End Part", "*End Part\n*Instance, part=B", "part 'B' that it lacks"),
        ("plate.inp", "*End Part", "*Include, input=plate.inp\n*End Part", "includes itself"),
        ("plate.inp", "60, 2., 1.", "60, <width>, 1.", "parameters such as <width>"),
        ("plate.inp", "50, 60, 30", "50, 60", "element 2 has fewer than 4 nodes"),
        ("plate.inp", "*End Part", "*Elgen\n1, 2\n*End Part", "ELGEN is not supported"),
        ("plate.inp", "type=dc2d4", "type=CPS3\n7, 10, 20, 50\n*Element, type=CPS4", "1 triangles"),
    ],
    ids=lambda value: value[:20],
)
def test_an_unusable_mesh_is_refused_with_the_cause(tmp_path, name, old, new, message):
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        read(saved(tmp_path, name, RECTANGLES[name].replace(old, new)))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("suffix", "file_format"), [("msh", "gmsh"), ("vtk", "vtk"), ("vtk", "vtk42"), ("vtu", "vtu")]
)
def test_a_file_cut_anywhere_is_called_truncated(tmp_path, suffix, file_format, binary):
    path = tmp_path / f"cube.{suffix}"
    mesh = meshio.Mesh(np.array(CUBE, float), {"hexahedron": [range(8)] * 6})
    mesh.write(path, file_format, binary=binary)
    content = path.read_bytes().rstrip()
    for length in range(len(content) - 2, 30, -7):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=f"{path.name}: it is truncated"):
            read(path)


@pytest.mark.parametrize(
    ("name", "n", "cells", "degree", "facet_tags"),
    [
        ("step49_example_v41.msh", 2, 744, 1, {0, 1, 2, 3}),
        ("hole8170_v2.msh", 2, 8170, 1, None),
        ("hole81_v40.msh", 2, 81, 1, None),
        ("sphere_r6_v22.msh", 3, 4625, 1, {2}),
        ("grid_in_msh_01.3da.v41.msh", 3, 200, 1, {1}),
        ("2d_test_pave.inp", 2, 145, 1, {1, 2}),
        ("3d_CC_cubit_new.inp", 3, 16, 1, {1, 2, 3, 4, 5, 6}),
        ("quadratic_quad.msh", 2, 237, 2, None),
        ("fichera.vtk", 3, 7, 1, None),
        ("star-q2.vtk", 2, 20, 2, None),
        ("periodic-torus-sector.msh", 3, 36, 3, {1, 2, 3}),
    ],
)
def test_other_peoples_meshes(data, without_gmsh, name, n, cells, degree, facet_tags):
    mesh, _, tags, *_ = read(data / "meshes" / name)
    assert (mesh.geometry.dim, mesh.geometry.cmaps[0].degree) == (n, degree)
    assert np.count_nonzero(volumes(mesh)) == cells
    assert (tags and set(tags.values)) == facet_tags


def test_a_mixed_mesh_is_refused_with_its_count_of_triangles(data):
    with pytest.raises(ValueError, match="16 triangles"):
        read(data / "meshes" / "mixedtriquad.msh")
