"""Meshes whose cells are rotated and mirrored at random, so that no orientation is favoured."""

import itertools

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph, has_ptscotch
from dolfinx import mesh as dmesh


def smooth(x):
    """A smooth map of the unit box onto itself that bends the grid lines; x is (points, n)."""
    bump = np.prod(np.sin(np.pi * x), axis=1, keepdims=True)
    return x + 0.08 * bump * np.array([1.0, -0.7, 0.5])[: x.shape[1]]


def shear(x):
    """An affine map with no right angles."""
    n = x.shape[1]
    return x @ np.array([[1.0, 0.3, 0.1], [-0.2, 0.9, 0.2], [0.1, 0.25, 1.1]])[:n, :n].T


def rough(cells, size=0.2, seed=1):
    """Moves the inner vertices of the unit box at random, by up to `size` cell widths."""

    def move(x):
        inner = ((x > 1e-9) & (x < 1 - 1e-9)).all(axis=1, keepdims=True)
        return x + inner * size / cells * np.random.default_rng(seed).uniform(-1, 1, x.shape)

    return move


def partitioner_for(has_inner_facets, ghost_mode):
    """ParMETIS, the usual default, needs inner facets. SCOTCH may not repeat its partition."""
    divide = (
        graph.partitioner_scotch if has_ptscotch and not has_inner_facets else graph.partitioner
    )
    return dmesh.create_cell_partitioner(divide(), ghost_mode, 2)


def scrambled_mesh(
    n,
    cells,
    transform=None,
    *,
    keep=None,
    degree=1,
    seed=0,
    ghost_mode=dmesh.GhostMode.none,
    comm=MPI.COMM_WORLD,
    one_rank=False,
):
    """The unit box with `cells` cells a direction, less those whose midpoints fail `keep`.

    With `one_rank`, the last rank owns all cells.
    """
    counts = np.broadcast_to(cells, n)
    name = "quadrilateral" if n == 2 else "hexahedron"
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", name, degree, shape=(n,), lagrange_variant=variant)
    rng = np.random.default_rng(seed)
    origins = np.indices(counts).reshape(n, -1).T
    if keep is not None:
        origins = origins[keep(((origins + 0.5) / counts).T)]
    nodes = np.rint(degree * element.basix_element.points).astype(int)
    symmetries = np.array(
        [
            np.where(flips, degree - nodes, nodes)[:, order]
            for order in itertools.permutations(range(n))
            for flips in itertools.product([False, True], repeat=n)
        ]
    )
    indices = degree * origins[:, None] + rng.choice(symmetries, len(origins))
    shape = degree * counts + 1
    used, topology = np.unique(np.ravel_multi_index(indices.T, shape).T, return_inverse=True)
    numbers = rng.permutation(len(used))
    x = np.empty((len(used), n))
    x[numbers] = np.array(np.unravel_index(used, shape)).T / (shape - 1)
    x, topology = x if transform is None else transform(x), numbers[topology]
    if comm.rank > 0:
        x, topology = x[:0], topology[:0]

    def last_rank(comm, parts, cell_types, topologies):
        count = len(topologies[0]) // 2**n
        return graph.adjacencylist(np.full((count, 1), parts - 1, np.int32))._cpp_object

    places = {*map(tuple, origins)}
    joined = any(tuple(cell + step) in places for cell in origins for step in np.eye(n, dtype=int))
    partitioner = last_rank if one_rank else partitioner_for(joined, ghost_mode)
    return dmesh.create_mesh(comm, topology, ufl.Mesh(element), x, partitioner)


def tag_facets(mesh, markers):
    """MeshTags from {tag: marker(x)} on the boundary facets. Later markers win."""
    dim = mesh.topology.dim - 1
    values = {
        facet: tag
        for tag, marker in markers.items()
        for facet in dmesh.locate_entities_boundary(mesh, dim, marker)
    }
    facets = np.array(sorted(values), np.int32)
    return dmesh.meshtags(mesh, dim, facets, np.array([values[f] for f in facets], np.int32))


def tag_sides(mesh, lengths=(1, 1, 1)):
    """Tags 1, 2 at x = 0, 1; 3, 4 at y = 0, 1; and 5, 6 at z = 0, 1."""
    markers = {
        2 * axis + end + 1: lambda x, a=axis, e=end: np.abs(x[a] / lengths[a] - e) < 1e-9
        for axis in range(mesh.topology.dim)
        for end in (0, 1)
    }
    return tag_facets(mesh, markers)
