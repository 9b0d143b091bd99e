"""Points and facets that are in one place, but that the file keeps apart."""

import warnings

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from basix_qtilde.io.contents import Indices, Points
from basix_qtilde.io.entities import entities_of, row_labels

# Relative to the shortest edge nearby, so that it holds in any units and on graded meshes.
TOLERANCE = 1e-4
_NEIGHBOURS = 8


def merged_points(points: Points, cells: Indices, n: int, pieces: Indices | None) -> Indices:
    """The point that stands for each point, once those that coincide are merged.

    With `pieces`, a place where one piece has two points is left alone: that is a crack.
    """
    shortest = shortest_edges(points, cells, n)
    sizes = np.full(len(points), np.inf)
    np.minimum.at(sizes, cells, shortest[:, None])
    in_cells = np.isfinite(sizes)
    sizes[~in_cells] = shortest.min()
    usable = np.flatnonzero((np.abs(points) < 1e100).all(axis=1))
    usable = usable[np.argsort(~in_cells[usable], kind="stable")]
    places = _places(points[usable], sizes[usable])
    kept = np.arange(len(points))
    kept[usable] = usable[np.unique(places, return_index=True)[1]][places]
    if pieces is not None:
        pairs = np.column_stack([kept, pieces])[in_cells]
        pairs, counts = np.unique(pairs, axis=0, return_counts=True)
        kept = np.where(np.isin(kept, pairs[counts > 1, 0]), np.arange(len(points)), kept)
    return kept


def warn_of_walls(points: Points, boundary: Indices) -> None:
    """Nothing flows between cells that only touch."""
    if not len(boundary):
        return
    nodes, facets = np.unique(boundary, return_inverse=True)
    points, facets = points[nodes], facets.reshape(boundary.shape)
    shortest = shortest_edges(points, facets, boundary.shape[1] // 2)
    sizes = np.full(len(points), np.inf)
    np.minimum.at(sizes, facets, shortest[:, None])
    labels = row_labels(_places(points, sizes)[facets])
    doubled = np.bincount(labels)[labels] > 1
    if doubled.any():
        where = points[facets[doubled][0]].mean(axis=0).round(6).tolist()
        warnings.warn(
            f"{len(np.unique(labels[doubled]))} pair(s) of boundary facets coincide, the first near"
            f" {where}. Their points were never merged, so they act as a wall. Pass"
            " merge_points=True to join them, or merge_points=False if the wall is meant",
            stacklevel=1,
        )
    corners = points[facets[~doubled]]
    if (covered := _lie_on_others(corners, shortest[~doubled])).any():
        warnings.warn(
            f"{covered.sum()} boundary facets lie on others with different vertices, the first near"
            f" {corners[covered][0].mean(axis=0).round(6).tolist()}. Hanging nodes and tied"
            " surfaces act as a wall. Make the mesh conforming, or pass merge_points=False if the"
            " wall is meant",
            stacklevel=1,
        )


def shortest_edges(points: Points, cells: Indices, n: int) -> NDArray[np.float64]:
    """The length of each line's, quadrilateral's or hexahedron's shortest edge."""
    edges = entities_of(cells, n, 1)
    lengths = np.linalg.norm(points[edges[:, 1]] - points[edges[:, 0]], axis=1)
    return lengths.reshape(len(cells), -1).min(axis=1)


def _places(points: Points, sizes: NDArray[np.float64]) -> Indices:
    """Numbers from zero that are equal for points within the tolerance of each other."""
    distinct, index = np.unique(points + 0.0, axis=0, return_inverse=True)
    reach = np.full(len(distinct), np.inf)
    np.minimum.at(reach, index.ravel(), TOLERANCE * sizes)
    distances, others = KDTree(distinct).query(
        distinct, _NEIGHBOURS, distance_upper_bound=reach.max()
    )
    near = distances <= np.minimum(reach[:, None], reach.take(others, mode="clip"))
    links = (np.ones(near.sum()), (np.nonzero(near)[0], others[near]))
    graph = sparse.coo_array(links, (len(distinct),) * 2)
    return connected_components(graph, directed=False)[1][index.ravel()]


def _lie_on_others(corners: Points, sizes: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Whether the centre of each facet is on one of the nearest others."""
    found = np.zeros(len(corners), dtype=bool)
    if len(corners) < 2:
        return found
    centres = corners.mean(axis=1)
    # A facet is its centre + s a + t b + s t c, with s and t from -1 to 1.
    signs = [[-1, 1]] if corners.shape[1] == 2 else [[-1, 1, -1, 1], [-1, -1, 1, 1], [1, -1, -1, 1]]
    terms = np.array(signs) @ (corners - centres[:, None]) / corners.shape[1]
    axes = terms[:, :2]
    duals = np.linalg.pinv(axes)
    for other in KDTree(centres).query(centres, min(_NEIGHBOURS, len(centres)))[1].T:
        offsets = rest = centres - centres[other]
        for _ in range(3 if len(signs) > 1 else 1):
            local = np.einsum("fi,fij->fj", rest, duals[other]).clip(-2, 2)
            rest = offsets - local.prod(axis=1)[:, None] * terms[other, 2:].sum(axis=1)
        gaps = np.linalg.norm(rest - np.einsum("fj,fji->fi", local, axes[other]), axis=1)
        is_inside = (np.abs(local) <= 1 + TOLERANCE).all(axis=1) & (other != np.arange(len(other)))
        found |= is_inside & (gaps < TOLERANCE * np.minimum(sizes, sizes[other]))
    return found
