"""What the mesh and the conditions tell of the kernel of S, with no solve."""

import numpy as np
import scipy.sparse as sp

from basix_qtilde.domain import topology
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel.collective import anywhere


def loose_constants(operator: Condensed) -> sp.csc_array:
    """For k = 0 or n, the indicator of each piece on which nothing ties the constant down."""
    domain, space, essential = operator.domain, operator.space, operator.laplacian.essential
    tied = (essential if operator.k == 0 else domain.exterior & ~essential).any(axis=1)
    if operator.reaction:
        tied = tied | _reacting(operator)
    if not anywhere(domain.comm, ~tied):
        return sp.csc_array((space.halo.owned, 0))
    count, labels = topology.cell_pieces(domain, 0 if operator.k == 0 else domain.n - 1)
    loose = topology.untouched(domain, count, labels, tied)
    column = np.zeros(space.halo.size)
    column[space.layout.dofs.indices] = (np.cumsum(loose) * loose)[labels, None]
    column = np.rint(space.layout.synchronise(column)[: space.halo.owned]).astype(int)
    rows = np.flatnonzero(column)
    shape = (space.halo.owned, int(loose.sum()))
    return sp.csc_array((np.ones(len(rows)), (rows, column[rows] - 1)), shape=shape)


def _reacting(operator: Condensed) -> np.ndarray:
    """The cells in which the reaction is not zero."""
    assert operator.reaction is not None
    return operator.reaction.values.any(axis=(1, 2)).ravel()[: operator.domain.count]


def harmonic_count(operator: Condensed) -> int | None:
    """How many harmonic forms there are for 0 < k < n, if that is known beforehand."""
    domain = operator.domain
    if operator.reaction and not anywhere(domain.comm, ~_reacting(operator)):
        return 0
    count = topology.betti_number(domain, operator.k, operator.laplacian.essential)
    return None if operator.reaction and count else count
