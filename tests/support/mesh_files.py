"""Small mesh files, and what is asked of the meshes that are read from them."""

import itertools
import pickle
import subprocess
import sys

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import pytest
from scipy.io import netcdf_file

from basix_qtilde.io import read_mesh

# The rectangle (0, 2) × (0, 1) in two cells, one of them clockwise, and a node that none uses.
MSH22 = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
1 7 "entrée gauche"
2 3 "sand"
2 4 "clay"
$EndPhysicalNames
$Nodes
7
5 9 9 9
10 0 0 0
20 1 0 0
30 2 0 0
40 0 1 0
50 1 1 0
60 2 1 0
$EndNodes
$Elements
3
1 1 2 7 1 10 40
2 3 2 3 1 10 20 50 40
3 3 2 4 2 20 50 60 30
$EndElements
"""
ABAQUS = """*Heading
*Part, name=Plate
*Node
5, 9., 9.
10, 0., 0.
20, 1., 0.
30, 2., 0.
** A comment among the data
*Node
40, 0., 1.
50, 1., 1.
60, 2., 1.
*Element, type=dc2d4
1, 10, 20, 50, 40
*Element, type=CPE4R, elset=clay
** Another
2, 20, 50, 60, 30
*End Part
*Elset, elset=_side, internal, generate
1, 1, 1
*Surface, type=ELEMENT, name="entrée gauche"
_SIDE, S4
*Elset, elset=sand
_side
"""
RECTANGLES = {"plate.msh": MSH22, "plate.inp": ABAQUS}
CUBE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]


def saved(folder, name, content):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read(path, **options):
    return read_mesh(path, MPI.COMM_SELF, **options)


def volumes(mesh):
    """Each owned cell's signed volume."""
    n = mesh.topology.dim
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    points, weights = basix.make_quadrature(mesh.basix_cell(), n * element.degree)
    gradients = element.tabulate(1, points)[1:, :, :, 0]
    cells = mesh.geometry.dofmaps[0][: mesh.topology.index_map(n).size_local]
    jacobians = np.einsum("jqa,cai->cqij", gradients, mesh.geometry.x[cells, :n])
    return np.linalg.det(jacobians) @ weights


def midpoints(data, group):
    """The midpoints of the entities of a named group or a (dimension, tag), from all ranks."""
    dim, tag = data.physical_groups.get(group, group)
    mesh = data.mesh
    entities = data[1 + mesh.topology.dim - dim].find(tag)
    entities = entities[entities < mesh.topology.index_map(dim).size_local]
    local = dolfinx.mesh.compute_midpoints(mesh, dim, entities)[:, : mesh.topology.dim]
    return sorted(np.concatenate(mesh.comm.allgather(local)).round(9).tolist())


def assert_is_the_rectangle(data):
    assert data.mesh.geometry.dim == 2
    assert data.mesh.geometry.index_map().size_global == 6
    assert data.mesh.comm.allreduce(np.abs(volumes(data.mesh)).sum()) == pytest.approx(2)
    assert {name: midpoints(data, name) for name in data.physical_groups} == {
        "entrée gauche": [[0, 0.5]],
        "sand": [[0.5, 0.5]],
        "clay": [[1.5, 0.5]],
    }


def mesh_box(gmsh, n, degree=1, **options):
    """The unit square or cube with two cells a direction, whose side x = 0 is "left"."""
    if n == 2:
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    else:
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    ((_, left),) = gmsh.model.getEntitiesInBoundingBox(-1, -1, -1, 0.1, 2, 2, n - 1)
    gmsh.model.addPhysicalGroup(n - 1, [left], 7, "left")
    if not options.get("SaveAll"):
        gmsh.model.addPhysicalGroup(n, [1], 3, "body")
    for _, curve in gmsh.model.getEntities(1):
        gmsh.model.mesh.setTransfiniteCurve(curve, 3)
    for _, surface in gmsh.model.getEntities(2):
        gmsh.model.mesh.setTransfiniteSurface(surface)
        gmsh.model.mesh.setRecombine(2, surface)
    if n == 3:
        gmsh.model.mesh.setTransfiniteVolume(1)
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(n)
    gmsh.model.mesh.setOrder(degree)


def assert_is_the_box(data, n, left="left"):
    np.testing.assert_allclose(np.abs(volumes(data.mesh)), np.full(2**n, 0.5**n))
    centres = itertools.product([0.25, 0.75], repeat=n - 1)
    assert midpoints(data, left) == [[0, *centre] for centre in centres]


def volume(data):
    return data.mesh.comm.allreduce(np.abs(volumes(data.mesh)).sum())


def groups(data):
    """The tag of each named group, and the midpoints of its entities."""
    return {
        name: (group.tag, midpoints(data, name)) for name, group in data.physical_groups.items()
    }


def save_hdf5(path, items):
    """From {name: (values or None for a group, attributes)}, where PETSc's HDF5 is not loaded."""
    script = """
import h5py, pickle, sys
with h5py.File(sys.argv[1], "w") as file:
    for name, (values, attributes) in pickle.load(sys.stdin.buffer).items():
        if values is not None:
            file[name] = values
        (file[name] if name in file else file.create_group(name)).attrs.update(attributes)
"""
    subprocess.run([sys.executable, "-c", script, path], input=pickle.dumps(items), check=True)
    return path


def save_exodus(path, points, blocks, side_sets=(), node_sets=(), hdf5=False):
    """Each entity has a number and a name; then (type, nodes), (elements, sides) or nodes."""
    items = {
        f"coord{axis}": (x, {}) for axis, x in zip("xyz", np.array(points, float).T, strict=False)
    }
    for kind, entities in ("eb", blocks), ("ss", side_sets), ("ns", node_sets):
        if entities:
            names = np.array([each[1].encode() for each in entities], "S33")
            items[f"{kind}_names"] = (names.view("S1").reshape(-1, 33), {})
            items[f"{kind}_prop1"] = (np.int32([each[0] for each in entities]), {})
    for index, (_, _, kind, nodes) in enumerate(blocks, 1):
        items[f"connect{index}"] = (np.int32(nodes), {"elem_type": kind})
    for index, (_, _, elements, sides) in enumerate(side_sets, 1):
        items |= {
            f"elem_ss{index}": (np.int32(elements), {}),
            f"side_ss{index}": (np.int32(sides), {}),
        }
    for index, (_, _, nodes) in enumerate(node_sets, 1):
        items[f"node_ns{index}"] = (np.int32(nodes), {})
    if hdf5:
        return save_hdf5(path, items)
    with netcdf_file(path, "w", version=2) as file:
        for size in {size for values, _ in items.values() for size in values.shape}:
            file.createDimension(f"n{size}", size)
        for name, (values, attributes) in items.items():
            variable = file.createVariable(
                name, values.dtype, [f"n{size}" for size in values.shape]
            )
            variable[:] = values
            variable._attributes.update(attributes)
    return path


def assert_is_straight(mesh):
    """Each node of each cell is where the cell's vertices put it."""
    n = mesh.topology.dim
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    reference = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    axes = nodes[:, 2 ** np.arange(n)] - nodes[:, :1]
    np.testing.assert_allclose(nodes, nodes[:, :1] + reference @ axes, atol=1e-9)
