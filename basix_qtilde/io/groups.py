"""From groups that may overlap, and from node sets, to one tag for each entity."""

import warnings
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from basix_qtilde.io.contents import CUBES, Block, Indices, Names, NodeSet, add_name
from basix_qtilde.io.entities import row_labels
from basix_qtilde.io.errors import UnusableMeshError

_ENTITY_NAMES = ("points", "edges", "faces", "cells")


def facet_groups(
    node_sets: list[NodeSet], boundary: Indices, blocks: list[Block], names: Names
) -> list[Block]:
    """A group for each node set that has all the vertices of some boundary facets.

    The groups are added to `names`. One that equals an earlier group is another name for it.
    """
    if not node_sets:
        return []
    width, size = boundary.shape[1], boundary.max(initial=0) + 1
    dim, shape = width // 2, CUBES[width // 2]
    rows = np.repeat(np.arange(len(boundary)), width)
    at_nodes = sparse.csr_array(
        (np.ones(len(rows)), (boundary.ravel(), rows)), (size, len(boundary))
    )

    tagged = [
        (b.nodes[:, :width], b.tags) for b in blocks if b.shape == shape and b.tags is not None
    ]
    labels = row_labels(np.concatenate([boundary, *(nodes for nodes, _ in tagged)]))
    members = defaultdict(set)
    values = [tag for _, tags in tagged for tag in tags.tolist()]
    for label, tag in zip(labels[len(boundary) :].tolist(), values, strict=True):
        members[tag].add(label)
    known = {frozenset(facets): tag for tag, facets in members.items()}
    taken = {*members, *(tag for group_dim, tag in names.values() if group_dim == dim)}

    groups = []
    for name, nodes, preferred in node_sets:
        touched = at_nodes[np.unique(nodes[(nodes >= 0) & (nodes < size)])].indices
        facets, counts = np.unique(touched, return_counts=True)
        covered = facets[counts == width]
        if len(covered):
            key = frozenset(labels[covered].tolist())
            if key not in known:
                is_free = preferred is not None and preferred not in taken
                known[key] = preferred if is_free else max(taken, default=0) + 1
                taken.add(known[key])
                groups.append(Block(shape, boundary).group(covered, known[key], yields=True))
            add_name(names, name, dim, known[key])
    return groups


def one_tag_each(
    blocks: list[Block], entities: Indices, names: Names
) -> tuple[Indices, NDArray[np.int32]]:
    """The vertices and the tag of each of the mesh's entities that the blocks list."""
    dim = blocks[0].dim
    vertices = np.concatenate([block.nodes[:, : 2**dim] for block in blocks])
    values = np.concatenate([block.tags for block in blocks if block.tags is not None])
    yields = np.repeat([block.yields for block in blocks], [len(block.nodes) for block in blocks])
    if np.any(values != values.astype(np.int32)):
        raise UnusableMeshError("a tag does not fit in 32 bits")

    entities = entities[np.isin(entities, vertices).all(axis=1)]
    labels, known = np.split(row_labels(np.concatenate([vertices, entities])), [len(vertices)])
    found = np.isin(labels, known)
    if not found.all():
        warnings.warn(
            f"{np.count_nonzero(~found)} {_ENTITY_NAMES[dim]} with tags"
            f" {np.unique(values[~found]).tolist()} belong to no cell and were left out",
            stacklevel=1,
        )
    vertices, values, labels, yields = (each[found] for each in (vertices, values, labels, yields))

    # MeshTags hold one value an entity: that of the most specific group, "inlet" before "all".
    _, group, sizes = np.unique(values, return_inverse=True, return_counts=True)
    order = np.lexsort((values, sizes[group], yields, labels))
    _, first, entity = np.unique(labels[order], return_index=True, return_inverse=True)
    kept = order[first]
    lost = values[order] != values[kept][entity]
    outranked = yields[order] & ~yields[kept][entity]
    named = {tag: name for name, (group_dim, tag) in names.items() if group_dim == dim}
    for losers, winner in (lost & ~outranked, "the smallest"), (lost & outranked, "the other"):
        if losers.any():
            groups = [named.get(tag, tag) for tag in np.unique(values[order][losers]).tolist()]
            warnings.warn(
                f"the groups {groups} of dimension {dim} overlap others; where they do, the tag is"
                f" that of {winner} group",
                stacklevel=1,
            )
    return vertices[kept], values[kept].astype(np.int32)
