"""Which way tagged facets face, on the boundary or inside the mesh."""

import numpy as np

from basix_qtilde.domain import topology
from basix_qtilde.domain.boundary import Facets, each_side, facet_grid
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.parallel.collective import anywhere, total


def outward_shares(domain: Domain, facets: Facets, direction: np.ndarray | None) -> np.ndarray:
    """The weight of the flow out of each cell's sides in the flow through the facets.

    An inner facet takes half from each of its cells. With no ``direction``, the flow counts out
    of the mesh, out of what the facets enclose, or along the axis that they all cross.
    """
    inner = facets & ~domain.exterior
    if direction is not None:
        signs = _along(domain, facets, direction)
    elif (enclosed := _enclosed(domain, inner)) is not None:
        signs = np.where(inner & ~enclosed[:, None], -1.0, 1.0)
    else:
        axis = np.argmax(total(domain.comm, np.abs(_normals(domain, inner)).sum(axis=(0, 1))))
        signs = np.where(inner, _along(domain, inner, np.eye(domain.n)[axis]), 1.0)
    return signs * facets / (1 + inner)


def _normals(domain: Domain, facets: Facets) -> np.ndarray:
    """At the centres of these sides of the cells, and zero elsewhere."""
    normals = np.zeros((*facets.shape, domain.n))
    for number, side, cells in each_side(domain, facets, 1):
        centre = facet_grid(domain, side, [np.array([0.5])] * domain.n)
        normals[cells, number] = centre.at(cells).normals(side)[0][:, 0]
    return normals


def _along(domain: Domain, facets: Facets, direction: np.ndarray) -> np.ndarray:
    components = _normals(domain, facets) @ direction
    if anywhere(domain.comm, facets & (np.abs(components) <= 1e-3 * np.linalg.norm(direction))):
        raise ValueError(
            f"The direction {direction.tolist()} runs along some of the facets, so it does not tell"
            " which way the flow counts. Give a direction that crosses them all, give each flat"
            " part a tag of its own, or tag a closed surface."
        )
    return np.sign(components)


def _enclosed(domain: Domain, inner: Facets) -> np.ndarray | None:
    """The cells that these facets cut off from the boundary, if each has one such on one side."""
    halo, links = domain.numbering.halo(domain.n - 1), domain.numbering.entities(domain.n - 1)
    # Each side of a cut facet becomes an entity of its own.
    sides = 2 * links + (inner & (domain.facet_signs < 0))
    count, labels = topology.pieces(halo.widened(2), sides)
    enclosed = topology.untouched(domain, count, labels, domain.exterior.any(axis=1))[labels]
    inside = np.bincount(links[inner & enclosed[:, None]], minlength=halo.size).astype(float)
    return None if anywhere(domain.comm, halo.sum(inside)[links[inner]] != 1) else enclosed
