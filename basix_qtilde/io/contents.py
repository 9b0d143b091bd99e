"""What a mesh file holds, in the same form for every format."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from basix_qtilde.io.errors import UnusableMeshError
from basix_qtilde.io.node_order import vtk_order

Indices = NDArray[np.int64]
Points = NDArray[np.float64]
Names = dict[str, tuple[int, int]]

CUBES = ("vertex", "line", "quad", "hexahedron")
DIMENSIONS = {
    **{shape: dim for dim, shape in enumerate(CUBES)},
    **dict.fromkeys(("triangle", "polygon"), 2),
    **dict.fromkeys(("tetra", "wedge", "pyramid", "polyhedron"), 3),
}


@dataclass
class Block:
    """Elements of one type, of any dimension.

    Attributes:
        shape: A key of `DIMENSIONS`.
        nodes: Shape (elements, nodes); in Basix's order for quadrilaterals and hexahedra.
        tags: One for each element, or None. An element in several groups is listed once for each.
        yields: Whether these tags give way to those of any block that does not.
    """

    shape: str
    nodes: Indices
    tags: Indices | None = None
    yields: bool = False

    @property
    def dim(self) -> int:
        return DIMENSIONS[self.shape]

    def group(self, members: NDArray | slice, tag: int, yields: bool = False) -> "Block":
        """Some of the elements, with one tag."""
        nodes = self.nodes[members]
        return Block(self.shape, nodes, np.full(len(nodes), tag), yields)


class NodeSet(NamedTuple):
    """Nodes that stand for the boundary facets which they cover, and the tag that they prefer."""

    name: str
    nodes: Indices
    tag: int | None = None


@dataclass
class Contents:
    """Points, elements and groups.

    Attributes:
        names: The (dimension, tag) of each named group.
        pieces: In a partitioned file, the piece of each point. Pieces repeat the points they share.
    """

    points: Points
    blocks: list[Block]
    names: Names = field(default_factory=dict)
    node_sets: list[NodeSet] = field(default_factory=list)
    pieces: Indices | None = None


def block_of(
    shape: str, nodes: NDArray, order: Callable[[int, int], NDArray[np.intp]] = vtk_order
) -> Block:
    """Elements whose nodes are in the order of a file."""
    nodes = np.asarray(nodes, dtype=np.int64)
    if shape in CUBES[2:] and len(nodes):
        nodes = nodes[:, order(DIMENSIONS[shape], nodes.shape[1])]
    return Block(shape, nodes)


def shape_of(meshio_type: str) -> str:
    """The shape of what meshio calls "quad9" or "VTK_LAGRANGE_CURVE"."""
    shape = meshio_type.removeprefix("VTK_LAGRANGE_").lower().rstrip("0123456789")
    shape = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(shape, shape)
    if shape not in DIMENSIONS:
        raise UnusableMeshError(f"it has cells of type {meshio_type}, which are not supported")
    return shape


def add_name(names: Names, name: str, dim: int, tag: int) -> None:
    """Name a group. If another has the name, this one gets its dimension and tag after it."""
    if names.get(name, (dim, tag)) != (dim, tag):
        name = f"{name} ({dim}, {tag})"
    names[name] = (dim, tag)


def joined(parts: list[Contents]) -> Contents:
    """The pieces of a partitioned mesh as one."""
    if len(parts) == 1:
        return parts[0]
    sizes = [len(part.points) for part in parts]
    blocks = [
        Block(block.shape, np.where(inside, block.nodes + start, -1), block.tags)
        for part, start in zip(parts, np.cumsum([0, *sizes]), strict=False)
        for block in part.blocks
        for inside in [(block.nodes >= 0) & (block.nodes < len(part.points))]
    ]
    points = np.concatenate([part.points for part in parts])
    return Contents(points, blocks, pieces=np.repeat(np.arange(len(parts)), sizes))
