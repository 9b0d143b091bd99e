"""The nodes of curved cells, shared exactly where their vertices are.

DOLFINx tells from the vertices alone which other nodes two cells share, and reads past the end of
its arrays if the cells say otherwise.
"""

import warnings

import basix
import numpy as np

from basix_qtilde.io.coincidence import TOLERANCE, shortest_edges
from basix_qtilde.io.contents import Indices, Points
from basix_qtilde.io.entities import entities_of, row_labels
from basix_qtilde.io.errors import UnusableMeshError
from basix_qtilde.io.node_order import degree_of, geometry_element


def one_node_each(
    points: Points, cells: Indices, n: int, merge_points: bool | None
) -> tuple[Points, Indices]:
    """Join the nodes that have one role, and copy a node that has several."""
    _, first, roles = np.unique(_roles(cells, n).ravel(), return_index=True, return_inverse=True)
    nodes, roles = cells.ravel()[first], roles.reshape(cells.shape)
    rows, columns = np.nonzero(nodes[roles] != cells)
    if len(rows):
        own = points[cells[rows, columns]]
        gaps = np.linalg.norm(own - points[nodes[roles[rows, columns]]], axis=1)
        apart = gaps > TOLERANCE * shortest_edges(points, cells[rows, : 2**n], n)
        fault = (
            "cells share the vertices of an edge or face but not its other nodes, near"
            f" {own[np.argmax(apart)].round(6).tolist()}"
        )
        if apart.any():
            raise UnusableMeshError(f"{fault}, where they leave a gap or overlap")
        if merge_points is False:
            raise UnusableMeshError(
                f"{fault}. A wall needs vertices of its own, so omit merge_points=False"
            )
        if merge_points is None:
            warnings.warn(f"{fault}. These nodes were joined, and make no wall", stacklevel=1)

    # The vertices are the first roles, so they keep their numbers.
    copied = np.delete(np.arange(len(nodes)), np.unique(nodes, return_index=True)[1])
    copies = points[nodes[copied]]
    nodes[copied] = len(points) + np.arange(len(copied))
    return np.concatenate([points, copies]), nodes[roles]


def _roles(cells: Indices, n: int) -> Indices:
    """Numbers that are equal for the nodes at one position of one vertex, edge, face or cell."""
    element = geometry_element(n, degree_of(n, cells.shape[1]))
    reference = np.asarray(element.points)
    roles = cells.copy()
    for dim in range(1, n + 1):
        vertices = entities_of(cells, n, dim)
        columns = np.array(element.entity_dofs[dim])
        count = columns.shape[1]
        positions = np.arange(count)
        if dim < n:
            # A node's weights on the vertices, as digits in the order of the vertices' numbers,
            # are the same from every cell, however it is turned.
            linear = np.asarray(geometry_element(n, 1).tabulate(0, reference))[0, :, :, 0]
            table = linear[columns[0]][:, basix.topology(element.cell_type)[dim][0]]
            base = element.degree**dim
            codes = base ** _ranks(vertices) @ np.rint(base * table.T).astype(np.int64)
            positions = _ranks(codes)
        numbers = roles.max() + 1 + count * row_labels(vertices)[:, None] + positions
        roles[:, columns.ravel()] = numbers.reshape(len(cells), -1)
    return roles


def _ranks(rows: Indices) -> Indices:
    return rows.argsort(axis=1).argsort(axis=1)
