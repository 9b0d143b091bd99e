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
from basix_qtilde.parallel.collective import anywhere, total, warn
from basix_qtilde.parallel.delivery import Delivery

_ALONG = 1e-3  # the cosine below which a direction runs along a facet
_FLAT = 0.94  # the cosine of 20°, by which the facets of a flat surface may lean
_BENT = 0.95  # the most that a bent surface's shadow may be of its area

_REMEDY = (
    "Give a direction that crosses them all, give each flat part a tag of its own, or tag a closed"
    " surface."
)


class _Rims(NamedTuple):
    """The edges of this rank's facets, or in 2D their ends; shape (facets, edges).

    Attributes:
        signs: Their incidence on the facet, as that is seen from its cell.
        counts: How many facets meet there, on all ranks.
        is_first: Where two meet, whether this is the one of lower number.
    """

    edges: np.ndarray
    signs: np.ndarray
    counts: np.ndarray
    is_first: np.ndarray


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
        seen = facets & (domain.exterior | (domain.facet_signs > 0))  # each facet from one cell
        signs = np.where(seen, 1, -1) * _on_both_sides(domain, seen, _senses(domain, seen, facets))
    return signs * facets / (1 + inner)


def _on_both_sides(domain: Domain, sides: Facets, values: np.ndarray) -> np.ndarray:
    """Give both sides of each facet the value that one of them has, on whichever rank."""
    halo, entities = domain.numbering.halo(domain.n - 1), domain.numbering.entities(domain.n - 1)
    shared = np.zeros(halo.size)
    shared[entities[sides]] = values
    return halo.sum(shared)[entities]


def _sums(comm: MPI.Comm, labels: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """Over all ranks, of the rows with each label."""
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, labels, values)
    return total(comm, sums)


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


def _rims(domain: Domain, seen: Facets) -> _Rims:
    n, (cells, sides) = domain.n, np.nonzero(seen)
    outward = reference.incidence(n, n - 1, 1).toarray().T
    incidence = (outward * reference.incidence(n, n - 2, 1).toarray())[domain.facet_columns]
    columns = np.nonzero(incidence)[1].reshape(2 * n, -1)[sides]
    layout = domain.numbering.by_entity(n - 2, 1)
    dofs = layout.dofs[cells[:, None], columns]
    signs = incidence[sides[:, None], columns] * dofs.signs * domain.orientation[cells, None]
    numbers = (domain.comm.exscan(len(cells)) or 0) + np.indices(signs.shape)[0]
    counts, sums = (
        layout.halo.sum(1.0 * np.bincount(dofs.indices.ravel(), weights, layout.halo.size))
        for weights in (None, numbers.ravel())
    )
    return _Rims(dofs.indices, signs, counts[dofs.indices], 2 * numbers < sums[dofs.indices])


def _patches(domain: Domain, rims: _Rims) -> tuple[int, np.ndarray, np.ndarray]:
    """Join the facets into patches, which end where more than two facets meet.

    Returns:
        A bound on the patches' numbers; each facet's patch; and a sign under which it faces as its
        neighbours there do, which is zero on a one-sided patch.
    """
    comm, halo = domain.comm, domain.numbering.by_entity(domain.n - 2, 1).halo
    # Each edge counts twice, once for each way. Two facets that face alike cancel on their edge.
    links, joins = 2 * rims.edges + ((rims.signs > 0) == rims.is_first), rims.counts == 2
    links = np.where(joins, links, (links * joins).max(axis=1, keepdims=True))
    is_alone = ~joins.any(axis=1)
    links, alone = links[~is_alone], int(is_alone.sum())
    count, found = topology.pieces(halo.widened(2), np.concatenate([links, links ^ 1]))
    ways = np.empty((2, len(joins)), np.int64)
    ways[:, ~is_alone] = found.reshape(2, -1)
    ways[:, is_alone] = count + 2 * (comm.exscan(alone) or 0) + np.arange(2 * alone).reshape(2, -1)
    return count + 2 * comm.allreduce(alone), ways.min(axis=0), np.sign(ways[1] - ways[0])


def _has_rim(
    domain: Domain, rims: _Rims, count: int, patches: np.ndarray, turns: np.ndarray
) -> np.ndarray:
    """Whether each patch's facets fail to cancel on some edge, as the edge's owner finds."""
    halo, (rows, _) = domain.numbering.by_entity(domain.n - 2, 1).halo, np.nonzero(rims.counts != 2)
    edges, signs = (part[rims.counts != 2] for part in (rims.edges, rims.signs))
    owners = np.append(np.full(halo.owned, halo.comm.rank), halo.index_map.owners)[edges]
    ends = np.column_stack([patches[rows], halo.global_indices()[edges], turns[rows] * signs])
    ends = Delivery(halo.comm, owners).send(ends.astype(np.int64))
    places, which = np.unique(ends[:, :2], axis=0, return_inverse=True)
    left = np.bincount(which.ravel(), ends[:, 2], len(places))
    return _sums(halo.comm, places[:, 0], count, np.abs(left)) > 0


def _senses(domain: Domain, seen: Facets, facets: Facets) -> np.ndarray:
    """Whether the flow through each ``seen`` side counts along its normal or against it.

    Collective. All ranks learn sums for each patch and each piece, but no other rank's facets.
    """
    comm, rims, is_inner = domain.comm, _rims(domain, seen), ~domain.exterior[seen]
    (count, patches, turns), (centres, areas) = _patches(domain, rims), _geometry(domain, seen)
    moments = turns * np.vecdot(centres - domain.box.mean(axis=0), areas)
    sizes, shadows, volumes, inner_facets = (
        _sums(comm, patches, count, values)
        for values in (
            np.abs(turns) * np.linalg.norm(areas, axis=1),
            turns[:, None] * areas,
            moments,
            is_inner,
        )
    )
    # A plane across a periodic mesh has no rim either, but it casts a shadow.
    is_closed = ~_has_rim(domain, rims, count, patches, turns)
    is_closed &= np.linalg.norm(shadows, axis=1) < 0.1 * sizes
    encloses = is_closed & (inner_facets > 0)
    senses = np.where(encloses[patches], turns * np.sign(volumes)[patches], 1.0)
    if not anywhere(comm, rest := is_inner & ~is_closed[patches]):
        return senses

    cut = facets & (_on_both_sides(domain, seen, rest) > 0)
    cuts = _cut(domain, cut)
    along, is_flat, cancels = _along_an_axis(comm, areas[rest], cuts)
    outward = _out_of_pieces(comm, centres[rest], areas[rest], cuts)
    for found in (along, outward) if is_flat else (outward, along):
        if found is None:
            continue
        ways = np.sign(_sums(comm, patches[rest], count, found * turns[rest]))
        if not anywhere(comm, (ways[patches] * turns)[rest] != found):  # no patch is folded
            if found is along and cancels:
                warn(
                    "The facets form parallel planes, and all count along their axis. So what"
                    " flows into the region between two of them cancels what flows out of it. Give"
                    " each plane a tag of its own, or give a direction if that sum is meant."
                )
            follows = (ways[patches] != 0) & (is_inner | (found is outward))
            return np.where(follows, ways[patches] * turns, senses)
    raise ValueError(
        "These facets neither enclose a region nor all cross one axis the same way, so it cannot"
        f" be told which way the flow counts. {_REMEDY}"
    )


class _Cuts(NamedTuple):
    """The pieces into which some inner facets cut the mesh.

    Attributes:
        pairs: The pieces that lie behind and ahead of a facet on any rank; shape (2, pairs).
        of_facets: The pair of each facet that this rank sees.
        boxes: Each piece's bounding box, as minus its low corner and then its high corner.
    """

    pairs: np.ndarray
    of_facets: np.ndarray
    boxes: np.ndarray


def _cut(domain: Domain, cut: Facets) -> _Cuts:
    halo, links = domain.numbering.halo(domain.n - 1), domain.numbering.entities(domain.n - 1)
    # Each side of a cut facet becomes an entity of its own.
    is_ahead = cut & (domain.facet_signs < 0)
    count, labels = topology.pieces(halo.widened(2), 2 * links + is_ahead)
    ahead = _on_both_sides(domain, is_ahead, labels[np.nonzero(is_ahead)[0]]).astype(np.int64)
    ours = (count * labels[:, None] + ahead)[cut & ~is_ahead]
    pairs = np.array(sorted(domain.comm.allreduce(set(ours.tolist()), MPI.BOR)))
    bounding = np.flatnonzero((cut | domain.exterior).any(axis=1))
    x, boxes = domain.coordinates(bounding), np.full((count, 2 * domain.n), -np.inf)
    np.maximum.at(boxes, labels[bounding], np.concatenate([-x, x]).max(axis=2).T)
    domain.comm.Allreduce(MPI.IN_PLACE, boxes, MPI.MAX)
    return _Cuts(np.array(np.divmod(pairs, count)), np.searchsorted(pairs, ours), boxes)


def _along_an_axis(
    comm: MPI.Comm, areas: np.ndarray, cuts: _Cuts
) -> tuple[np.ndarray | None, bool, bool]:
    """The senses along the axis that the facets cross.

    Returns:
        The senses, if there are any; whether the facets are nearly parallel; and whether a piece
        lies between two of them, so that its inflow cancels its outflow. Only parallel facets have
        senses then.
    """
    normals = areas / np.linalg.norm(areas, axis=1, keepdims=True)
    weights = total(comm, np.abs(normals).sum(axis=0))
    axis = np.eye(len(weights))[np.argmax(weights >= (1 - 1e-9) * weights.max())]
    senses, pieces = np.sign(normals @ axis), cuts.pairs[:, cuts.of_facets]
    before, after = (
        total(comm, np.bincount(each, minlength=len(cuts.boxes)))
        for each in np.where(senses > 0, pieces, pieces[::-1])[:, pieces[0] != pieces[1]]
    )
    mean, cancels = total(comm, senses @ normals), bool(np.any(before * after))
    is_flat = not anywhere(comm, senses * (normals @ mean) <= _FLAT * np.linalg.norm(mean))
    if anywhere(comm, _runs_along(normals, axis)) or (cancels and not is_flat):
        return None, False, cancels
    return senses, is_flat, cancels


def _out_of_pieces(
    comm: MPI.Comm, centres: np.ndarray, areas: np.ndarray, cuts: _Cuts
) -> np.ndarray | None:
    """The senses out of the pieces that the facets enclose together with walls, if they do.

    Such a piece reaches only some of the sides of the bounding box that another piece reaches. On a
    curved wall it may be alone in reaching one, so it is also known by reaching far fewer.
    """
    pieces, of_facets, boxes = cuts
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
            elif _wraps(comm, centres, areas * (rows * np.where(known[0], -1, 1))[of_facets, None]):
                depths[piece] = depths[parent] + 1
            else:
                return None
    senses = np.sign(depths[pieces[0]] - depths[pieces[1]])
    return senses[of_facets] if senses.all() else None


def _wraps(comm: MPI.Comm, centres: np.ndarray, areas: np.ndarray) -> bool:
    """Whether the facets that have an area bend around what lies behind them."""
    sizes = np.linalg.norm(areas, axis=1)
    size, shadow = total(comm, sizes.sum()), total(comm, areas.sum(axis=0))
    volume = total(comm, np.vdot(centres - total(comm, sizes @ centres) / size, areas))
    return bool(np.linalg.norm(shadow) < _BENT * size and volume > 0)
