"""Which way tagged facets face, on the boundary or inside the mesh."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from basix_qtilde.domain import topology
from basix_qtilde.domain.boundary import Facets, each_side, facet_grid
from basix_qtilde.domain.lining import ROUNDING
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.kernels import reference
from basix_qtilde.parallel.collective import anywhere, warn

_ALONG = 1e-3  # the cosine below which a direction runs along a facet
_FLAT = 0.94  # the cosine of 20°, by which the facets of a flat surface may lean
_BENT = 0.95  # the most that a bent surface's shadow may be of its area

_REMEDY = (
    "Give a direction that crosses them all, give each flat part a tag of its own, or tag a closed"
    " surface."
)


class _Surface(NamedTuple):
    """All ranks' facets, one to a row, each as it is seen from one of its cells.

    Attributes:
        numbers: The facets' global indices, in ascending order.
        areas: The normal out of that cell, times the area.
        rims: The signed incidence of each facet's edges, or in 2D its ends.
    """

    numbers: np.ndarray
    is_inner: np.ndarray
    centres: np.ndarray
    areas: np.ndarray
    rims: sp.csr_array


def outward_shares(domain: Domain, facets: Facets, direction: np.ndarray | None) -> np.ndarray:
    """The weight of the flow out of each cell's sides in the flow through the facets.

    An inner facet takes half from each of its cells. With no ``direction``, the flow counts out
    of the mesh, out of what the facets enclose, or along the axis that they all cross.
    """
    inner, signs = facets & ~domain.exterior, np.ones(facets.shape)
    if direction is not None:
        areas = _geometry(domain, facets)[1]
        if anywhere(domain.comm, _runs_along(areas, direction)):
            raise ValueError(
                f"The direction {direction.tolist()} runs along some of the facets, so it does not"
                f" tell which way the flow counts. {_REMEDY}"
            )
        signs[facets] = np.sign(areas @ direction)
    elif anywhere(domain.comm, inner):
        dim, seen = domain.n - 1, domain.exterior | (domain.facet_signs > 0)
        numbers = domain.numbering.halo(dim).global_indices()[domain.numbering.entities(dim)]
        surface = _gathered(domain, facets & seen, numbers)
        rows = np.searchsorted(surface.numbers, numbers[facets])
        signs[facets] = np.where(seen[facets], 1, -1) * _senses(domain, surface, facets, rows)[rows]
    return signs * facets / (1 + inner)


def _geometry(domain: Domain, facets: Facets) -> tuple[np.ndarray, np.ndarray]:
    """The centres of these sides of the cells, and their outward normals times their areas."""
    rows = np.cumsum(facets).reshape(facets.shape) - 1
    centres, areas = np.empty((2, np.count_nonzero(facets), domain.n))
    for number, side, cells in each_side(domain, facets, 1):
        centre = facet_grid(domain, side, [np.array([0.5])] * domain.n)
        normals, sizes = centre.at(cells).normals(side)
        centres[rows[cells, number]] = centre.positions(cells)[: domain.n, :, 0].T
        areas[rows[cells, number]] = normals[:, 0] * sizes
    return centres, areas


def _runs_along(areas: np.ndarray, direction: np.ndarray) -> bool:
    lengths = np.linalg.norm(areas, axis=1) * np.linalg.norm(direction)
    return bool(np.any(np.abs(areas @ direction) <= _ALONG * lengths))


def _gathered(domain: Domain, facets: Facets, numbers: np.ndarray) -> _Surface:
    n, (cells, sides) = domain.n, np.nonzero(facets)
    outward = reference.incidence(n, n - 1, 1).toarray().T
    incidence = (outward * reference.incidence(n, n - 2, 1).toarray())[domain.facet_columns]
    columns = np.nonzero(incidence)[1].reshape(2 * n, -1)[sides]
    layout = domain.numbering.trimmed(n - 2, 1)
    dofs = layout.dofs[cells[:, None], columns]
    signs = incidence[sides[:, None], columns] * dofs.signs * domain.orientation[cells, None]
    own = numbers[facets], ~domain.exterior[facets], *_geometry(domain, facets)
    everyone = domain.comm.allgather((*own, layout.halo.global_indices()[dofs.indices], signs))
    parts = [np.concatenate(part) for part in zip(*everyone, strict=True)]
    order = np.argsort(parts[0])
    numbers, is_inner, centres, areas, edges, signs = (part[order] for part in parts)
    places = np.indices(edges.shape)[0].ravel(), np.unique(edges.ravel(), return_inverse=True)[1]
    return _Surface(numbers, is_inner, centres, areas, sp.csr_array((signs.ravel(), places)))


def _patches(surface: _Surface) -> tuple[np.ndarray, np.ndarray]:
    """Each facet's connected patch, and a sign under which it faces as its neighbours there do.

    Patches end where more than two facets meet. The sign is zero on a one-sided patch.
    """
    rims = surface.rims.tocsc()
    rims = rims[:, np.diff(rims.indptr) == 2]
    count, (first, second) = rims.shape[0], rims.indices.reshape(-1, 2).T
    # Each facet counts twice, once for each way. Two that face alike cancel on their shared edge.
    turned = rims.data.reshape(-1, 2).sum(axis=1) != 0
    ends = (
        np.append(first, first + count),
        np.append(second + count * turned, second + count * ~turned),
    )
    links = sp.csr_array((np.ones(len(ends[0])), ends), shape=(2 * count, 2 * count))
    forwards, backwards = csgraph.connected_components(links, directed=False)[1].reshape(2, count)
    patches = np.unique(np.minimum(forwards, backwards), return_inverse=True)[1]
    return patches, np.sign(backwards - forwards)


def _senses(domain: Domain, surface: _Surface, facets: Facets, rows: np.ndarray) -> np.ndarray:
    """For each facet, whether the flow counts along its normal or against it. Collective.

    Args:
        rows: The row in the surface of each of our ``facets``.
    """
    patches, turns = _patches(surface)
    sums = sp.csr_array((turns, (patches, np.arange(len(patches)))))
    sizes = abs(sums) @ np.linalg.norm(surface.areas, axis=1)
    # A plane across a periodic mesh has no rim either, but it casts a shadow.
    is_closed = (abs(sums @ surface.rims).sum(axis=1) == 0) & (
        np.linalg.norm(sums @ surface.areas, axis=1) < 0.1 * sizes
    )
    volumes = sums @ np.vecdot(surface.centres - surface.centres.mean(axis=0), surface.areas)
    has_inner = np.bincount(patches, surface.is_inner) > 0
    senses = np.where((is_closed & has_inner)[patches], turns * np.sign(volumes)[patches], 1.0)
    if not (rest := surface.is_inner & ~is_closed[patches]).any():
        return senses

    cut = facets.copy()
    cut[facets] = rest[rows]
    pieces, boxes = _pieces(domain, cut, (np.cumsum(rest) - 1)[rows[rest[rows]]], int(rest.sum()))
    areas = surface.areas[rest]
    along, is_flat, cancels = _along_an_axis(areas, pieces)
    outward = _out_of_pieces(surface.centres[rest], areas, pieces, boxes)
    for found in (along, outward) if is_flat else (outward, along):
        if found is None:
            continue
        ways = np.zeros(len(sizes))
        ways[patches[rest]] = found * turns[rest]
        if np.array_equal((ways[patches] * turns)[rest], found):  # no patch is folded
            if found is along and cancels:
                warn(
                    "The facets form parallel planes, and all count along their axis. So what"
                    " flows into the region between two of them cancels what flows out of it. Give"
                    " each plane a tag of its own, or give a direction if that sum is meant."
                )
            follows = (ways[patches] != 0) & (surface.is_inner | (found is outward))
            return np.where(follows, ways[patches] * turns, senses)
    raise ValueError(
        "These facets neither enclose a region nor all cross one axis the same way, so it cannot"
        f" be told which way the flow counts. {_REMEDY}"
    )


def _pieces(
    domain: Domain, cut: Facets, rows: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Cut the mesh at some inner facets, of which ours have these ``rows`` among all ``count``.

    Returns:
        The pieces behind and ahead of each facet, (2, count); and each piece's bounding box, as
        minus its low corner and then its high corner, (pieces, 2n).
    """
    halo, links = domain.numbering.halo(domain.n - 1), domain.numbering.entities(domain.n - 1)
    # Each side of a cut facet becomes an entity of its own.
    is_ahead = cut & (domain.facet_signs < 0)
    number, labels = topology.pieces(halo.widened(2), 2 * links + is_ahead)
    pieces, boxes = np.zeros((2, count), np.int64), np.full((number, 2 * domain.n), -np.inf)
    pieces[is_ahead[cut].astype(int), rows] = labels[np.nonzero(cut)[0]]
    bounding = np.flatnonzero((cut | domain.exterior).any(axis=1))
    x = domain.coordinates(bounding)
    np.maximum.at(boxes, labels[bounding], np.concatenate([-x, x]).max(axis=2).T)
    for array in pieces, boxes:
        domain.comm.Allreduce(MPI.IN_PLACE, array, MPI.MAX)
    return pieces, boxes


def _along_an_axis(areas: np.ndarray, pieces: np.ndarray) -> tuple[np.ndarray | None, bool, bool]:
    """The senses along the axis that the facets cross.

    Returns:
        The senses, if there are any; whether the facets are nearly parallel; and whether a piece
        lies between two of them, so that its inflow cancels its outflow. Only parallel facets have
        senses then.
    """
    normals = areas / np.linalg.norm(areas, axis=1, keepdims=True)
    weights = np.abs(normals).sum(axis=0)
    axis = np.eye(len(weights))[np.argmax(weights >= (1 - 1e-9) * weights.max())]
    senses = np.sign(normals @ axis)
    before, after = np.where(senses > 0, pieces, pieces[::-1])[:, pieces[0] != pieces[1]]
    mean, cancels = senses @ normals, bool(np.isin(before, after).any())
    is_flat = bool(np.all(senses * (normals @ mean) > _FLAT * np.linalg.norm(mean)))
    if _runs_along(normals, axis) or (cancels and not is_flat):
        return None, False, cancels
    return senses, is_flat, cancels


def _out_of_pieces(
    centres: np.ndarray, areas: np.ndarray, pieces: np.ndarray, boxes: np.ndarray
) -> np.ndarray | None:
    """The senses out of the pieces that the facets enclose together with walls, if they do.

    Such a piece reaches only some of the sides of the bounding box that another piece reaches. On a
    curved wall it may be alone in reaching one, so it is also known by reaching far fewer.
    """
    count, n = len(boxes), centres.shape[1]
    links = sp.csr_array((np.ones(pieces.shape[1]), tuple(pieces)), shape=(count, count))
    parts = csgraph.connected_components(links, directed=False)[1]
    whole = np.full_like(boxes, -np.inf)
    np.maximum.at(whole, parts, boxes)
    slack = ROUNDING * np.tile(whole[parts, :n] + whole[parts, n:], 2)
    reached = boxes >= whole[parts] - slack
    depths = np.full(count, np.nan)
    for piece in np.unique(pieces):
        others = reached[parts == parts[piece]]
        more = others.sum(axis=1) - reached[piece].sum()
        if not np.any(more + (others >= reached[piece]).all(axis=1) >= 2):
            depths[piece] = 0

    is_outer = depths == 0
    while np.isnan(depths[pieces]).any():
        known = ~np.isnan(depths[pieces])
        front = known[0] != known[1]
        old, new = np.where(known[0], pieces, pieces[::-1])
        for piece in np.unique(new[front]):
            rows = front & (new == piece)
            parent = old[rows][np.argmin(depths[old[rows]])]
            if is_outer[parent]:
                depths[piece] = 1
            elif np.any(boxes[piece] > boxes[parent] + slack[piece]):
                # A hollow body that crosses the surface, such as a feed, leads out of it.
                depths[piece] = depths[parent] - 1
                is_outer[piece] = depths[piece] == 0
            elif _wraps(centres[rows], areas[rows] * np.where(known[0, rows], -1, 1)[:, None]):
                depths[piece] = depths[parent] + 1
            else:
                return None
    senses = np.sign(depths[pieces[0]] - depths[pieces[1]])
    return senses if senses.all() else None


def _wraps(centres: np.ndarray, areas: np.ndarray) -> bool:
    """Whether these facets bend around what lies behind them."""
    sizes = np.linalg.norm(areas, axis=1)
    is_bent = np.linalg.norm(areas.sum(axis=0)) < _BENT * sizes.sum()
    return bool(is_bent and np.vdot(centres - np.average(centres, 0, sizes), areas) > 0)
