"""VTK's data sets, structured or not, as blocks of elements."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from basix_qtilde.io.contents import CUBES, Block, Contents, Indices, Points, block_of
from basix_qtilde.io.errors import DamagedError, UnusableMeshError
from basix_qtilde.io.node_order import degree_of, geometry_element, old_vtk_order, vtk_order

_PIXEL, _VOXEL, _POLYGON, _LAGRANGE_HEXAHEDRON = 8, 11, 7, 72
_SHAPES = {
    **dict.fromkeys((1, 2), "vertex"),
    **dict.fromkeys((3, 4, 21, 35, 68), "line"),
    **dict.fromkeys((5, 6, 22, 34, 69), "triangle"),
    **dict.fromkeys((7, 36), "polygon"),
    **dict.fromkeys((8, 9, 23, 28, 70), "quad"),
    **dict.fromkeys((10, 24, 71), "tetra"),
    **dict.fromkeys((11, 12, 25, 29, 72), "hexahedron"),
    **dict.fromkeys((13, 26, 31, 32, 73), "wedge"),
    **dict.fromkeys((14, 27, 37, 74), "pyramid"),
    **dict.fromkeys((15, 16, 41, 42), "polyhedron"),
}
_NODE_COUNTS = {3: 2, 8: 4, 9: 4, 11: 8, 12: 8, 23: 8, 25: 20, 28: 9, 29: 27}
_DUPLICATE_CELL, _HIDDEN_CELL, _HIDDEN_POINT = 1, 32, 2


@dataclass
class Dataset:
    """One file's grid, as VTK stores it.

    Attributes:
        arrays: The cell data.
        types: With `sizes` and `nodes`, the cells of an unstructured grid.
        degrees: Those of Lagrange cells, in each direction.
        shape: The points in each direction of a structured grid.
        axes: Its coordinates in each direction, if it has no `points`.
        transform: From those to space, of shape (3, 4).
    """

    arrays: dict[str, NDArray]
    points: NDArray = field(default_factory=lambda: np.empty((0, 3)))
    types: NDArray = field(default_factory=lambda: np.empty(0, int))
    sizes: NDArray = field(default_factory=lambda: np.empty(0, int))
    nodes: NDArray = field(default_factory=lambda: np.empty(0, int))
    degrees: NDArray | None = None
    shape: tuple[int, int, int] | None = None
    axes: list[NDArray] | None = None
    transform: NDArray | None = None
    point_ghosts: NDArray | None = None

    @property
    def cell_count(self) -> int:
        if self.shape is None:
            return len(self.types)
        return math.prod(max(size - 1, 1) for size in self.shape) * (min(self.shape) > 0)


def contents_of(grid: Dataset, tags: Indices | None, is_piece: bool) -> Contents:
    """A VTK grid's mesh, less hidden cells and those that a piece borrows from another."""
    kept = np.ones(grid.cell_count, dtype=bool)
    if (ghosts := grid.arrays.get("vtkGhostType")) is not None:
        kept &= ghosts.ravel().astype(int) & (_HIDDEN_CELL | _DUPLICATE_CELL * is_piece) == 0
    if is_piece and "vtkGhostLevels" in grid.arrays:
        kept &= grid.arrays["vtkGhostLevels"].ravel() == 0

    points = _points(grid)
    blocks = []
    for members, block in _structured(grid) if grid.shape else _unstructured(grid, points):
        chosen = kept[members]
        if grid.point_ghosts is not None:
            hidden = grid.point_ghosts.astype(int) & _HIDDEN_POINT > 0
            chosen &= ~hidden[block.nodes].any(axis=1)
        values = None if tags is None else tags[members][chosen]
        blocks.append(Block(block.shape, block.nodes[chosen], values))
    return Contents(points, blocks)


def _points(grid: Dataset) -> Points:
    points = grid.points
    if grid.axes is not None:
        points = np.stack(np.meshgrid(*grid.axes[::-1], indexing="ij")[::-1], -1).reshape(-1, 3)
    if grid.transform is not None:
        points = points @ grid.transform[:, :3].T + grid.transform[:, 3]
    if grid.shape and len(points) != math.prod(grid.shape):
        raise DamagedError(f"it has {len(points)} points for a grid of {grid.shape}")
    return np.asarray(points, dtype=np.float64)


def _structured(grid: Dataset) -> Iterator[tuple[Indices, Block]]:
    assert grid.shape is not None
    if grid.cell_count:
        nodes = np.arange(math.prod(grid.shape)).reshape(grid.shape[::-1]).squeeze()
        cells = np.lib.stride_tricks.sliding_window_view(nodes, (2,) * nodes.ndim)
        yield np.arange(grid.cell_count), Block(CUBES[nodes.ndim], cells.reshape(-1, 2**nodes.ndim))


def _unstructured(grid: Dataset, points: Points) -> Iterator[tuple[Indices, Block]]:
    if len(grid.sizes) != len(grid.types) or grid.sizes.sum() > len(grid.nodes):
        raise DamagedError("its cells and their types do not agree")
    starts = np.cumsum(grid.sizes) - grid.sizes
    # Runs of one type, so that the cells keep their order.
    ends = np.flatnonzero(np.diff(grid.types) | np.diff(grid.sizes)) + 1
    runs = np.split(np.arange(len(starts)), ends) if len(starts) else []
    if len(runs) > 100:
        kinds = grid.sizes * 256 + grid.types
        runs = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    for members in runs:
        kind, size = int(grid.types[members[0]]), int(grid.sizes[members[0]])
        if kind == 0:  # an empty cell
            continue
        if kind not in _SHAPES:
            bezier = " (Bézier cells)" * (75 <= kind <= 81)
            raise UnusableMeshError(
                f"it has cells of VTK type {kind}{bezier}, which are not supported"
            )
        if size != _NODE_COUNTS.get(kind, max(size, 1)):
            raise DamagedError(f"a cell of VTK type {kind} has {size} nodes")
        shape = "quad" if (kind, size) == (_POLYGON, 4) else _SHAPES[kind]
        nodes = grid.nodes[starts[members, None] + np.arange(size)].astype(np.int64)
        if grid.degrees is not None and shape in CUBES[2:]:
            degrees = grid.degrees[members, : CUBES.index(shape)]
            if np.any(degrees != degrees[:, :1]):
                raise UnusableMeshError("cells whose degree differs by direction are not supported")
        if kind in (_PIXEL, _VOXEL):
            yield members, Block(shape, nodes)
        elif kind == _LAGRANGE_HEXAHEDRON and nodes.min() >= 0 and nodes.max() < len(points):
            yield members, Block(shape, _lagrange_hexahedra(points, nodes))
        elif kind in (2, 4):  # several points or segments, with one tag
            width = kind // 2
            parts = np.lib.stride_tricks.sliding_window_view(nodes, min(width, size), axis=1)
            yield members.repeat(parts.shape[1]), Block(shape, parts.reshape(-1, parts.shape[2]))
        else:
            yield members, block_of(shape, nodes)


def _lagrange_hexahedra(points: Points, cells: Indices) -> Indices:
    """Writers disagree on the order that a version has, so take the one with straighter cells."""
    degree = degree_of(3, cells.shape[1])
    reference = np.asarray(geometry_element(3, degree).points)
    trilinear = np.asarray(geometry_element(3, 1).tabulate(0, reference))[0, :, :, 0]
    return min(
        (cells[:, order] for order in (vtk_order(3, cells.shape[1]), old_vtk_order(3, degree))),
        key=lambda nodes: float(np.linalg.norm(points[nodes] - trilinear @ points[nodes[:, :8]])),
    )
