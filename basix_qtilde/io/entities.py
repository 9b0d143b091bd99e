"""Edges and facets as rows of vertices, before there is a DOLFINx mesh."""

import basix
import numpy as np

from basix_qtilde.io.contents import Indices
from basix_qtilde.io.node_order import CELL_TYPES


def row_labels(vertices: Indices) -> Indices:
    """Numbers from zero that are equal for rows with the same vertices in any order."""
    rows = np.sort(vertices, axis=1)
    order = np.lexsort(rows.T)
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return labels


def entities_of(cells: Indices, n: int, dim: int) -> Indices:
    """The vertices of each cell's sub-entities of one dimension: shape (entities, 2^dim)."""
    local = basix.topology(basix.CellType[CELL_TYPES[n].name])[dim]
    return cells[:, local].reshape(-1, 2**dim)


def facets_and_counts(cells: Indices, n: int) -> tuple[Indices, Indices]:
    """The facets of each cell, and how many cells have each."""
    facets = entities_of(cells, n, n - 1)
    labels = row_labels(facets)
    return facets, np.bincount(labels)[labels]


def boundary_facets(cells: Indices, n: int) -> Indices:
    """The facets that belong to one cell only."""
    facets, counts = facets_and_counts(cells, n)
    return facets[counts == 1]
