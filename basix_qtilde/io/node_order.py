"""The order in which files list the nodes of a line, quadrilateral or hexahedron.

Each function gives a permutation `order` such that `file_nodes[order]` is in Basix's order.
"""

import functools
from collections.abc import Callable

import basix
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType
from numpy.typing import NDArray

from basix_qtilde.io.errors import UnusableMeshError

CELL_TYPES = (CellType.point, CellType.interval, CellType.quadrilateral, CellType.hexahedron)
SERENDIPITY_NODES = {2: 8, 3: 20}
_HIGHEST_DEGREE = 20  # equally spaced nodes lose most of their digits by then

# Vertices, edges and faces as section "Node ordering" of Gmsh's manual numbers them.
_GMSH_VERTICES = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
)
_GMSH_EDGES = {
    2: [(0, 1), (1, 2), (2, 3), (3, 0)],
    3: [
        *[(0, 1), (0, 3), (0, 4), (1, 2), (1, 5), (2, 3)],
        *[(2, 6), (3, 7), (4, 5), (4, 7), (5, 6), (6, 7)],
    ],
}
_GMSH_FACES = [(0, 3, 2, 1), (0, 1, 5, 4), (0, 4, 7, 3), (1, 2, 6, 5), (2, 3, 7, 6), (4, 5, 6, 7)]


def geometry_element(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """The Lagrange element with equally spaced nodes, which every mesh format assumes."""
    cell = basix.CellType[CELL_TYPES[dim].name]
    return basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
    )


def degree_of(dim: int, node_count: int) -> int:
    """The degree of a tensor-product cell with this many nodes."""
    degree = round(node_count ** (1 / dim)) - 1
    if not 1 <= degree <= _HIGHEST_DEGREE or (degree + 1) ** dim != node_count:
        raise UnusableMeshError(
            f"a {CELL_TYPES[dim].name} with {node_count} nodes is not supported"
        )
    return degree


def vtk_order(dim: int, node_count: int) -> NDArray[np.intp]:
    """The order of VTK 9, which XDMF and meshio share."""
    # A serendipity cell is a quadratic one without its last nodes, the centres.
    degree = 2 if node_count == SERENDIPITY_NODES[dim] else degree_of(dim, node_count)
    return np.array(cell_perm_vtk(CELL_TYPES[dim], (degree + 1) ** dim), dtype=np.intp)[:node_count]


def old_vtk_order(dim: int, degree: int) -> NDArray[np.intp]:
    """The order of Lagrange cells in VTU files before version 2.1."""
    order = vtk_order(dim, (degree + 1) ** dim)
    if dim == 3:
        # The last two edges of the hexahedron have changed places since.
        edges = geometry_element(dim, degree).entity_dofs[1]
        first, second = edges[6], edges[7]
        order[first + second] = order[second + first]
    return order


@functools.cache
def gmsh_order(dim: int, node_count: int) -> NDArray[np.intp]:
    """Gmsh's order at any degree. DOLFINx's own table stops at three."""
    degree = 2 if node_count == SERENDIPITY_NODES[dim] else degree_of(dim, node_count)
    return _order_of(_gmsh_lattice(dim, degree)[:node_count], degree)


def listed_order(hexahedron: str) -> Callable[[int, int], NDArray[np.intp]]:
    """The order of a format whose hexahedron has these 27 nodes, as "xyz" in half steps.

    Its hexahedra of 8 and 20 nodes are the start of the list, and its quadrilaterals are VTK's.
    """
    lattice = np.array([[int(digit) for digit in node] for node in hexahedron.split()])

    def order(dim: int, node_count: int) -> NDArray[np.intp]:
        if node_count not in (2**dim, SERENDIPITY_NODES[dim], 3**dim):
            raise UnusableMeshError(
                f"a {CELL_TYPES[dim].name} with {node_count} nodes is not supported"
            )
        return vtk_order(dim, node_count) if dim == 2 else _order_of(lattice[:node_count], 2)

    return order


def _order_of(lattice: NDArray[np.int64], degree: int) -> NDArray[np.intp]:
    """The order of a cell's nodes, from their integer coordinates in a file."""
    position = {tuple(node): index for index, node in enumerate(lattice)}
    points = np.asarray(geometry_element(lattice.shape[1], degree).points)
    nodes = np.rint(degree * points[: len(lattice)]).astype(int)
    return np.array([position[tuple(node)] for node in nodes])


def _gmsh_lattice(dim: int, degree: int) -> NDArray[np.int64]:
    """Integer coordinates of the nodes: the boundary's, then those of the cell inside it."""
    if degree <= 0:
        return np.zeros((int(degree == 0), dim), dtype=np.int64)
    vertices = _GMSH_VERTICES[: 2**dim, :dim]
    parts = [degree * vertices]
    for start, end in _GMSH_EDGES[dim]:
        steps = np.outer(np.arange(1, degree), vertices[end] - vertices[start])
        parts.append(degree * vertices[start] + steps)
    if dim == 3:
        for origin, first, _, second in _GMSH_FACES:
            axes = vertices[[first, second]] - vertices[origin]
            parts.append(degree * vertices[origin] + (_gmsh_lattice(2, degree - 2) + 1) @ axes)
    parts.append(_gmsh_lattice(dim, degree - 2) + 1)
    return np.concatenate(parts)
