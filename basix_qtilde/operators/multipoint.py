"""S for k = n and r = 1, which is the multipoint flux approximation (MPFA), as a matrix."""

import numpy as np
from petsc4py import PETSc

from basix_qtilde.kernels import reference, stencil
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import together
from basix_qtilde.parallel.delivery import Delivery
from basix_qtilde.parallel.halo import Halo


def _sides(operator: Condensed, inward: np.ndarray) -> tuple[np.ndarray, Halo]:
    """The two cells of each flux at this rank's vertices, and the halo of all such cells."""
    domain, comm, layout = operator.domain, operator.comm, operator.inverse.layout
    with together(comm):
        sides = stencil.find_sides(layout.dofs, inward, domain.orientation, layout.halo.size)
    fluxes = layout.halo
    rows, ends = np.nonzero(sides[fluxes.owned :] >= 0)
    delivery = Delivery(comm, fluxes.index_map.owners[rows])
    cells = np.column_stack([np.full(len(rows), comm.rank), sides[fluxes.owned + rows, ends]])
    ghosts, numbers = np.unique(delivery.send(cells), axis=0, return_inverse=True)
    arrived = delivery.send(fluxes.index_map.ghosts[rows]) - fluxes.start
    sides[arrived, delivery.send(ends)] = domain.count + numbers.ravel()
    return sides, Halo.of_places(comm, domain.count, *ghosts.T)


def multipoint_matrix(
    operator: Condensed, diagonal: np.ndarray, scale: float, keep_zeros: bool
) -> PETSc.Mat:
    """``scale`` times the sum of S and a diagonal."""
    n, inverse = operator.domain.n, operator.inverse
    divergence = reference.nodal_derivative(n, n - 1, 1).toarray()[0]
    (sides, halo), weight = _sides(operator, divergence < 0), divergence[0] ** 2
    if operator.reaction:
        diagonal = diagonal + operator.mass(np.ones(halo.owned), operator.reaction)
    diagonal = np.append(diagonal / weight, np.zeros(halo.size - halo.owned))
    room = 2 * n + 1 if inverse.is_diagonal else 3**n
    rows = stencil.summed_stencil(inverse.blocks.pattern, inverse.values, sides, diagonal, room)
    rows.data *= scale * weight
    if not keep_zeros:
        rows.eliminate_zeros()
    return sparse.to_petsc(rows, halo, halo)
