"""From the contents of a file to arrays that DOLFINx can take without failing on some rank."""

import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from basix_qtilde.io.coincidence import merged_points, warn_of_walls
from basix_qtilde.io.contents import CUBES, Block, Contents, Indices, Points
from basix_qtilde.io.entities import entities_of, facets_and_counts, row_labels
from basix_qtilde.io.errors import UnusableMeshError
from basix_qtilde.io.groups import facet_groups, one_tag_each
from basix_qtilde.io.node_order import SERENDIPITY_NODES, geometry_element
from basix_qtilde.io.shared_nodes import one_node_each

_PLURALS = {"tetra": "tetrahedra", "polyhedron": "general polyhedra"}


@dataclass
class CheckedMesh:
    """A conforming mesh with no unused points.

    Attributes:
        points: Shape (points, n).
        cells: Shape (cells, (degree + 1)^n), in Basix's order.
        tags: For each dimension that has tags, the vertices of the entities and their values.
        names: The (dimension, tag) of each named group.
        has_inner_facet: Whether any two cells share a facet.
    """

    points: NDArray[np.float64]
    cells: Indices
    tags: dict[int, tuple[Indices, NDArray[np.int32]]]
    names: dict[str, tuple[int, int]]
    has_inner_facet: bool


def checked_mesh(contents: Contents, merge_points: bool | None) -> CheckedMesh:
    """Take the elements of the highest dimension as cells, and all others as carriers of tags."""
    blocks = [block for block in contents.blocks if len(block.nodes)]
    n = max((block.dim for block in blocks), default=0)
    cells = _cells([block for block in blocks if block.dim == n], n)
    points, node_sets = np.asarray(contents.points, dtype=np.float64), contents.node_sets
    if cells.min() < 0 or cells.max() >= len(points):
        raise UnusableMeshError("a cell refers to a node that the file does not define")
    used = np.unique(cells)
    if not np.all(np.abs(points[used]) < 1e100):
        raise UnusableMeshError("a node has a coordinate that is not a finite number")

    if merge_points or contents.pieces is not None:
        kept = merged_points(points, cells, n, None if merge_points else contents.pieces)

        def renumbered(nodes: Indices) -> Indices:
            return np.where((nodes >= 0) & (nodes < len(kept)), kept.take(nodes, mode="clip"), -1)

        cells = _distinct(kept[cells])
        blocks = [replace(block, nodes=renumbered(block.nodes)) for block in blocks]
        node_sets = [each._replace(nodes=renumbered(each.nodes)) for each in node_sets]
    boundary = _checked_boundary(points, cells, n)
    if merge_points is not False:
        warn_of_walls(points, boundary)

    names = dict(contents.names)
    blocks += facet_groups(node_sets, boundary, blocks, names)
    tags = {}
    for dim in range(n + 1):
        tagged = [b for b in blocks if b.shape == CUBES[dim] and b.tags is not None]
        if tagged:
            tags[dim] = one_tag_each(tagged, entities_of(cells, n, dim), names)

    if cells.shape[1] == SERENDIPITY_NODES[n]:
        points, cells = _complete_serendipity(points, cells, n)
    if cells.shape[1] > 2**n:
        points, cells = one_node_each(points, cells, n, merge_points)
    used = np.unique(cells)
    return CheckedMesh(
        _flattened(points[used], n),
        np.searchsorted(used, cells),
        {
            dim: (np.searchsorted(used, vertices), values)
            for dim, (vertices, values) in tags.items()
        },
        names,
        len(boundary) < 2 * n * len(cells),
    )


def _cells(blocks: list[Block], n: int) -> Indices:
    if n < 2:
        raise UnusableMeshError(
            "it has no quadrilaterals or hexahedra. If a Gmsh model has physical groups, its"
            " surfaces or volumes must be in one too, or they are not saved"
        )
    by_type = defaultdict(list)
    for block in blocks:
        by_type[block.shape, block.nodes.shape[1]].append(block.nodes)
    distinct = {kind: _distinct(np.concatenate(parts)) for kind, parts in by_type.items()}

    others: Counter[str] = Counter()
    for (shape, _), cells in distinct.items():
        if shape != CUBES[n]:
            others[_PLURALS.get(shape, shape + "s")] += len(cells)
    if others:
        counts = " and ".join(f"{count} {shape}" for shape, count in others.items())
        recombine = "Mesh.RecombineAll = 1 and Mesh.SubdivisionAlgorithm = 1"
        raise UnusableMeshError(
            f"it has {counts}, and the elements need quadrilaterals or hexahedra only. To"
            f" recombine in Gmsh, set {recombine if n == 2 else 'Mesh.SubdivisionAlgorithm = 2'}"
        )
    sizes = sorted(size for _, size in distinct)
    if len(sizes) > 1:
        raise UnusableMeshError(f"it mixes cells of different degrees, with {sizes} nodes")
    return distinct[CUBES[n], sizes[0]]


def _distinct(cells: Indices) -> Indices:
    """A cell is listed once for each group that it is in."""
    _, first = np.unique(row_labels(cells), return_index=True)
    return cells[np.sort(first)]


def _checked_boundary(points: Points, cells: Indices, n: int) -> Indices:
    """The vertices of the boundary facets, if the cells make a mesh."""
    vertices = cells[:, : 2**n]
    collapsed = (np.diff(np.sort(vertices, axis=1), axis=1) == 0).any(axis=1)
    if collapsed.any():
        where = points[vertices[collapsed][0]].mean(axis=0).round(6).tolist()
        raise UnusableMeshError(f"{collapsed.sum()} cells repeat a vertex, the first near {where}")
    labels = row_labels(vertices)
    if (twins := np.bincount(labels)[labels] > 1).any():
        where = points[vertices[twins][0]].mean(axis=0).round(6).tolist()
        raise UnusableMeshError(f"two cells near {where} have the same vertices but other nodes")
    facets, neighbours = facets_and_counts(cells, n)
    if np.any(neighbours > 2):
        where = points[facets[neighbours > 2][0]].mean(axis=0).round(6).tolist()
        raise UnusableMeshError(f"more than two cells share the facet near {where}")
    return facets[neighbours == 1]


def _complete_serendipity(
    points: NDArray[np.float64], cells: Indices, n: int
) -> tuple[NDArray[np.float64], Indices]:
    """Add the centres of faces and cells, to give the same geometry with 9 or 27 nodes."""
    closures = geometry_element(n, 2).entity_closure_dofs
    columns = [cells]
    for dim in range(2, n + 1):
        vertex_count, edge_count = 2**dim, dim * 2 ** (dim - 1)
        local = np.sort(closures[dim], axis=1)[:, : vertex_count + edge_count]
        nodes = cells[:, local].reshape(-1, local.shape[1])
        _, first, entity = np.unique(
            row_labels(nodes[:, :vertex_count]), return_index=True, return_inverse=True
        )
        # The serendipity shape functions at the centre.
        weights = np.repeat([-1 / 4, 2 ** (1 - dim)], [vertex_count, edge_count])
        columns.append(len(points) + entity.reshape(len(cells), -1))
        points = np.concatenate([points, weights @ points[nodes[first]]])
    return points, np.hstack(columns)


def _flattened(points: NDArray[np.float64], n: int) -> NDArray[np.float64]:
    """Drop the constant coordinate of a plane mesh."""
    if points.shape[1] == n:
        return points
    if (points.shape[1], n) != (3, 2):
        raise UnusableMeshError(
            f"its cells have dimension {n}, but its nodes {points.shape[1]} coordinates"
        )
    extent = np.ptp(points, axis=0)
    normal = 2 - int(np.argmin(extent[::-1]))
    if extent[normal] > 1e-10 * extent.max():
        raise UnusableMeshError(
            "its quadrilaterals form a surface in space, not a region of a coordinate plane. If it"
            " is the boundary of a Gmsh volume, mesh that in 3D and put it in a physical group"
        )
    if normal != 2:
        plane = "xyz".replace("xyz"[normal], "")
        warnings.warn(
            f"the mesh lies in the {plane} plane, which became the xy plane", stacklevel=1
        )
    return np.delete(points, normal, axis=1)
