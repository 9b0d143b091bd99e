"""Connected pieces of a distributed mesh, and the number of harmonic forms that it has."""

import functools
import math

import numpy as np

from basix_qtilde.domain.boundary import Facets
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.domain.numbering import reference_entities
from basix_qtilde.kernels import indices
from basix_qtilde.parallel.collective import anywhere, total
from basix_qtilde.parallel.delivery import Delivery
from basix_qtilde.parallel.halo import Halo


def pieces(halo: Halo, links: np.ndarray) -> tuple[int, np.ndarray]:
    """Join the rows of ``links`` that share an entity, on whichever rank.

    Returns:
        The number of pieces, and the piece of each row, numbered alike on all ranks.
    """
    return joined_parts(halo, *indices.connected_parts(links, halo.size), links[:, 0])


def joined_parts(
    halo: Halo, count: int, local: np.ndarray, wanted: np.ndarray
) -> tuple[int, np.ndarray]:
    """The `pieces` of the ``wanted`` entities, from each entity's part among this rank's."""
    comm, own, used = halo.comm, local[wanted], np.zeros(count, bool)
    used[own] = True
    if comm.size == 1:
        return int(used.sum()), (np.cumsum(used, dtype=np.int32) - 1)[own]
    # A rank's pieces meet those that hold their ghosts on the owners' ranks.
    theirs, ghosts = halo.forward(local.astype(np.int64)), slice(halo.owned, None)
    meetings = np.stack([local[ghosts], theirs[ghosts], halo.index_map.owners], axis=1)
    here, there, ranks = np.unique(meetings[used[meetings[:, 0]]], axis=0).T
    delivery = Delivery(comm, ranks)
    met = delivery.send(there)

    def spread_least(labels: np.ndarray) -> np.ndarray:
        """Give each piece its least label, in as many rounds as ranks lie across it."""
        while True:
            before = labels.copy()
            np.minimum.at(labels, met, delivery.send(labels[here]))
            np.minimum.at(labels, here, delivery.reply(labels[met]))
            if not anywhere(comm, labels != before):
                return labels

    none = np.iinfo(np.int64).max
    names = (comm.exscan(count) or 0) + np.arange(count, dtype=np.int64)
    first = spread_least(np.where(used, names, none)) == names
    numbers = (comm.exscan(int(first.sum())) or 0) + np.cumsum(first) - 1
    return comm.allreduce(int(first.sum())), spread_least(np.where(first, numbers, none))[own]


def cell_pieces(domain: Domain, dim: int) -> tuple[int, np.ndarray]:
    """The pieces of cells that are joined through entities of this dimension."""
    return pieces(domain.numbering.halo(dim), domain.numbering.entities(dim))


def untouched(domain: Domain, count: int, labels: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Which pieces have none of the cells in this mask."""
    return total(domain.comm, np.bincount(labels[cells], minlength=count)) == 0


@functools.cache
def _facet_entities(n: int, dim: int) -> np.ndarray:
    entities = reference_entities(n)
    return np.array(
        [[i for i, e in enumerate(entities[dim]) if set(e) <= set(f)] for f in entities[n - 1]]
    )


def _closure(domain: Domain, facets: Facets, dim: int) -> np.ndarray:
    """The entities of each facet; shape (facets, entities)."""
    cells, sides = np.nonzero(facets)
    return domain.numbering.entities(dim)[cells[:, None], _facet_entities(domain.n, dim)[sides]]


def _euler(domain: Domain, facets: Facets) -> int:
    """The Euler characteristic of the mesh relative to these facets."""
    characteristic = (-1) ** domain.n * domain.count
    for dim in range(domain.n):
        halo = domain.numbering.halo(dim)
        free = ~halo.mark(_closure(domain, facets, dim))[: halo.owned]
        characteristic += (-1) ** dim * int(free.sum())
    return domain.comm.allreduce(characteristic)


def betti_number(domain: Domain, k: int, essential: Facets) -> int | None:
    """The number of harmonic k-forms for 0 < k < n, or None where counting cannot tell.

    That is in 3D, when the boundary pinches along an edge, or when a domain with handles has
    mixed conditions: the answer then depends on how the two parts wind around the handles.
    """
    n, comm = domain.n, domain.comm
    natural = domain.exterior & ~essential
    by_vertex, by_facet = cell_pieces(domain, 0), cell_pieces(domain, n - 1)
    first = int(untouched(domain, *by_vertex, essential.any(axis=1)).sum())
    last = int(untouched(domain, *by_facet, natural.any(axis=1)).sum())
    euler = _euler(domain, essential)
    if n == 2:
        return first + last - euler

    edges, rims = domain.numbering.halo(1), _closure(domain, domain.exterior, 1)
    if anywhere(comm, edges.sum(np.bincount(rims.ravel(), minlength=edges.size) * 1.0) > 2):
        return None
    cavities = pieces(edges, rims)[0] - by_facet[0]
    handles = by_vertex[0] + cavities - _euler(domain, np.zeros_like(essential))
    if cavities < 0:  # periodic, so not a subset of space
        return None
    if not anywhere(comm, essential):
        loops = handles
    elif handles == 0 or not anywhere(comm, natural):
        patches = pieces(domain.numbering.halo(0), _closure(domain, essential, 0))[0]
        loops = patches - by_vertex[0] + first
    else:
        return None
    return loops if k == 1 else euler - first + loops + last


def parallel_directions(domain: Domain, j: int) -> np.ndarray:
    """A sign for each cell and each component of a j-form, on which neighbours agree.

    With these, parallel edges all point the same way, and so do parallel faces. Only a sheet of
    them that is twisted like a Möbius strip keeps signs that disagree.
    """
    layout, m = domain.numbering.by_entity(j, 1), math.comb(domain.n, j)
    halo, parallel = layout.halo, layout.dofs.reshape(domain.count * m, 2 ** (domain.n - j))
    # Each entity counts twice, once for each direction, so a packed index names one of the two.
    links = np.concatenate([parallel.packed, parallel.flipped(np.array(True)).packed])
    forwards, backwards = pieces(halo.widened(2), links)[1].reshape(2, domain.count, m)
    return np.where(forwards <= backwards, 1, -1)
