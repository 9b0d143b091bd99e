"""The nodes, elements and entities of MSH versions 2, 4.0 and 4.1."""

from collections.abc import Iterator

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from basix_qtilde.io.contents import Block, Indices, Points, block_of, shape_of
from basix_qtilde.io.errors import DamagedError, UnusableMeshError
from basix_qtilde.io.formats.gmsh.stream import Stream
from basix_qtilde.io.formats.labels import run_of_rows
from basix_qtilde.io.node_order import gmsh_order

# The physical tags of each (dimension, entity).
Groups = dict[tuple[int, int], list[int]]

# The tag of the elements that Gmsh, converting a file for us, found in no group.
UNGROUPED = 2**31 - 1
_FIRST_ORDER_NODES = {15: 1, 1: 2, 2: 3, 3: 4, 4: 4, 5: 8, 6: 6, 7: 5}


def entities(stream: Stream, version: float) -> Groups:
    groups = {}
    for dim, count in enumerate(stream.take("size", 4)):
        for _ in range(count):
            entity = stream.one("int")
            stream.take("double", 3 if dim == 0 and version > 4 else 6)
            # A negative tag only asks for the reverse orientation.
            groups[dim, entity] = np.abs(stream.take("int", stream.one("size"))).tolist()
            if dim > 0:
                stream.take("int", stream.one("size"))
    return groups


def nodes_2(stream: Stream, count: int) -> Iterator[tuple[Indices, Points]]:
    labels, points = stream.rows(count, ("int", 1), ("double", 3))
    yield labels.ravel(), points


def nodes_4(stream: Stream, version: float) -> Iterator[tuple[Indices, Points]]:
    for _ in range(stream.take("size", 4 if version > 4 else 2)[0]):
        dim, _, is_parametric = _block_header(stream, version)
        count, coordinates = stream.one("size"), ("double", 3 + dim * bool(is_parametric))
        if version > 4:
            labels, (points,) = stream.take("size", count), stream.rows(count, coordinates)
        else:
            labels, points = stream.rows(count, ("int", 1), coordinates)
        yield labels.ravel(), points[:, :3]


def elements_2(stream: Stream, count: int) -> Iterator[Block]:
    """Blocks whose nodes are still labels."""
    values, position = stream.rest(), 0
    while count > 0:
        if position + 3 > len(values) or values[position + 2] < 0:
            raise DamagedError("$Elements has fewer elements than it announces")
        first, second, tags = values[position : position + 3].tolist()
        kind = second if stream.is_text else first
        width = tags + _node_count(kind)
        if stream.is_text:  # label, type, count of tags; tags, nodes
            run = run_of_rows(values, position, 3 + width, slice(1, 3), count)
            rows = run[:, 3:]
        else:  # type, count of elements, count of tags; then each one's label, tags and nodes
            run = run_of_rows(values, position, 3 + max(second, 0) * (1 + width), slice(3), count)
            rows = run[:, 3:].reshape(-1, 1 + width)[:, 1:]
        position, count = position + run.size, count - len(rows)
        block = _block(kind, rows[:, tags:])
        yield block
        if tags:
            physical = np.abs(rows[:, 0])
            tagged = (physical != 0) & (physical != UNGROUPED)
            yield Block(block.shape, block.nodes[tagged], physical[tagged])
    if position < len(values):
        raise DamagedError("$Elements has more elements than it announces")


def elements_4(stream: Stream, version: float, groups: Groups) -> Iterator[Block]:
    """Blocks whose nodes are still labels."""
    for _ in range(stream.take("size", 4 if version > 4 else 2)[0]):
        dim, entity, kind = _block_header(stream, version)
        columns = ("size" if version > 4 else "int", 1 + _node_count(kind))
        block = _block(kind, stream.rows(stream.one("size"), columns)[0][:, 1:])
        yield block
        for tag in dict.fromkeys(groups.get((dim, entity), [])):
            yield block.group(slice(None), tag)


def _block_header(stream: Stream, version: float) -> tuple[int, int, int]:
    first, second, last = stream.take("int", 3).tolist()
    dim, entity = (first, second) if version > 4 else (second, first)
    if not 0 <= dim <= 3:
        raise DamagedError(f"{stream.section} has an entity of dimension {dim}")
    return dim, entity, last


def _node_count(kind: int) -> int:
    if kind not in gmsh_to_meshio_type:
        raise UnusableMeshError(f"it has elements of Gmsh type {kind}, which are not supported")
    name = gmsh_to_meshio_type[kind]
    return _FIRST_ORDER_NODES.get(kind) or int(name.removeprefix(shape_of(name)))


def _block(kind: int, nodes: Indices) -> Block:
    return block_of(shape_of(gmsh_to_meshio_type[kind]), nodes, gmsh_order)
