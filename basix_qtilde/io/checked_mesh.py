"""From the contents of a file to arrays that DOLFINx can take without failing on some rank."""

import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass

import basix
import numpy as np
from numpy.typing import NDArray

from basix_qtilde.io.contents import CUBES, Block, Contents, Indices
from basix_qtilde.io.errors import UnusableMeshError
from basix_qtilde.io.node_order import CELL_TYPES, SERENDIPITY_NODES, geometry_element

_PLURALS = {"tetra": "tetrahedra"}
_ENTITY_NAMES = ("points", "edges", "faces", "cells")


@dataclass
class CheckedMesh:
    """A conforming mesh with no unused points.

    Attributes:
        points: Shape (points, n).
        cells: Shape (cells, (degree + 1)^n), in Basix's order.
        tags: For each dimension that has tags, the vertices of the entities and their values.
        names: The (dimension, tag) of each named group.
    """

    points: NDArray[np.float64]
    cells: Indices
    tags: dict[int, tuple[Indices, NDArray[np.int32]]]
    names: dict[str, tuple[int, int]]


def checked_mesh(contents: Contents) -> CheckedMesh:
    """Take the elements of the highest dimension as cells, and all others as carriers of tags."""
    blocks = [block for block in contents.blocks if len(block.nodes)]
    n = max((block.dim for block in blocks), default=0)
    cells = _cells([block for block in blocks if block.dim == n], n)
    points = np.asarray(contents.points, dtype=np.float64)
    if cells.min() < 0 or cells.max() >= len(points):
        raise UnusableMeshError("a cell refers to a node that the file does not define")
    if not np.isfinite(points[cells]).all():
        raise UnusableMeshError("a node has a coordinate that is not a finite number")
    _check_topology(points, cells, n)

    tags = {}
    for dim in range(n + 1):
        tagged = [b for b in blocks if b.shape == CUBES[dim] and b.tags is not None]
        if tagged:
            tags[dim] = _tags(tagged, _entities(cells, n, dim), contents.names)

    if cells.shape[1] == SERENDIPITY_NODES[n]:
        points, cells = _complete_serendipity(points, cells, n)
    used = np.unique(cells)
    return CheckedMesh(
        _flattened(points[used], n),
        np.searchsorted(used, cells),
        {
            dim: (np.searchsorted(used, vertices), values)
            for dim, (vertices, values) in tags.items()
        },
        contents.names,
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
    _, first = np.unique(_labels(cells), return_index=True)
    return cells[np.sort(first)]


def _labels(vertices: Indices) -> Indices:
    """Numbers from zero that are equal for rows with the same vertices in any order."""
    rows = np.sort(vertices, axis=1)
    order = np.lexsort(rows.T)
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return labels


def _entities(cells: Indices, n: int, dim: int) -> Indices:
    """The vertices of each cell's sub-entities of one dimension: shape (entities, 2^dim)."""
    local = basix.topology(basix.CellType[CELL_TYPES[n].name])[dim]
    return cells[:, local].reshape(-1, 2**dim)


def _check_topology(points: NDArray[np.float64], cells: Indices, n: int) -> None:
    vertices = cells[:, : 2**n]
    collapsed = (np.diff(np.sort(vertices, axis=1), axis=1) == 0).any(axis=1)
    if collapsed.any():
        where = points[vertices[collapsed][0]].mean(axis=0).round(6).tolist()
        raise UnusableMeshError(f"{collapsed.sum()} cells repeat a vertex, the first near {where}")
    facets = _entities(cells, n, n - 1)
    labels = _labels(facets)
    crowded = np.bincount(labels)[labels] > 2
    if crowded.any():
        where = points[facets[crowded][0]].mean(axis=0).round(6).tolist()
        raise UnusableMeshError(f"more than two cells share the facet near {where}")


def _tags(
    blocks: list[Block], entities: Indices, names: dict[str, tuple[int, int]]
) -> tuple[Indices, NDArray[np.int32]]:
    """One tag for each of the mesh's entities that the blocks list."""
    dim = blocks[0].dim
    vertices = np.concatenate([block.nodes[:, : 2**dim] for block in blocks])
    values = np.concatenate([block.tags for block in blocks if block.tags is not None])
    if np.any(values != values.astype(np.int32)):
        raise UnusableMeshError("a tag does not fit in 32 bits")

    entities = entities[np.isin(entities, vertices).all(axis=1)]
    labels, known = np.split(_labels(np.concatenate([vertices, entities])), [len(vertices)])
    found = np.isin(labels, known)
    if not found.all():
        warnings.warn(
            f"{np.count_nonzero(~found)} {_ENTITY_NAMES[dim]} with tags"
            f" {np.unique(values[~found]).tolist()} belong to no cell and were left out",
            stacklevel=1,
        )
    vertices, values, labels = vertices[found], values[found], labels[found]

    # MeshTags hold one value an entity: that of the most specific group, "inlet" before "all".
    _, group, sizes = np.unique(values, return_inverse=True, return_counts=True)
    order = np.lexsort((values, sizes[group], labels))
    _, first, entity = np.unique(labels[order], return_index=True, return_inverse=True)
    kept = order[first]
    overruled = np.unique(values[order][values[order] != values[kept][entity]]).tolist()
    if overruled:
        named = {tag: name for name, (group_dim, tag) in names.items() if group_dim == dim}
        warnings.warn(
            f"the groups {[named.get(tag, tag) for tag in overruled]} of dimension {dim} overlap"
            " others; where they do, the tag is that of the smallest group",
            stacklevel=1,
        )
    return vertices[kept], values[kept].astype(np.int32)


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
            _labels(nodes[:, :vertex_count]), return_index=True, return_inverse=True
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
