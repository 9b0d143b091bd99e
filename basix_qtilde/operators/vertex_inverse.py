"""The inverse of the lowest-order flux's lumped mass, vertex by vertex."""

import numpy as np

from basix_qtilde.domain.boundary import trace_mask
from basix_qtilde.domain.stars import Stars
from basix_qtilde.kernels.stencil import VertexMass
from basix_qtilde.operators.inverse import Inverse
from basix_qtilde.operators.stencil_inverse import CellMasses, StencilInverse
from basix_qtilde.parallel.collective import anywhere, together


class VertexInverse(StencilInverse):
    """M⁻¹ with a block at each vertex, which gives the multipoint stencil.

    A block of M⁻¹ has four times the entries of a row of that stencil, and a solve needs it only
    for the flux at the end. So the first few uses compute the blocks again, where there is a load.
    The vectors have some more ghosts than DOLFINx's.

    Args:
        like: An earlier inverse on the same mesh, which may lend its index maps. A problem that is
            updated is solved many times, so the blocks are then stored.
    """

    def __init__(self, masses: CellMasses, like: Inverse | None = None) -> None:
        laplacian, space, domain = masses.laplacian, masses.space, masses.space.domain
        if isinstance(like, VertexInverse) and like.stars.vertices.symmetric == laplacian.symmetric:
            self.stars: Stars = like.stars
        else:
            self.stars = Stars(domain, space.layout, symmetric=laplacian.symmetric)
        stars, comm, self.layout = self.stars, domain.comm, self.stars.layout
        sent = np.empty((len(stars.sent), masses.points, space.m, space.m))
        with together(comm):
            for rows in domain.chunks(space.points, np.arange(len(sent))):
                sent[rows] = masses(stars.sent[rows])
        fixed = trace_mask(
            domain, self.layout, space.k, 1, nodal=True, facets=laplacian.fixed_fluxes
        )
        self._fixed = np.flatnonzero(fixed)
        self._mass = VertexMass(stars.vertices, masses, stars.send(sent), fixed)
        signs = np.append(domain.orientation, stars.send(domain.orientation[stars.sent]))
        with together(comm):
            stencil, conductances, is_diagonal = self._mass.stencil(signs, store=bool(like))
        self.is_diagonal = not anywhere(comm, not is_diagonal)
        np.add.at(conductances, stars.sent, stars.reply(conductances[domain.count :]))
        super().__init__(
            masses, cells=stars.cells, stencil=stencil, conductances=conductances[: domain.count]
        )

    def solve(self, x: np.ndarray) -> np.ndarray:
        rows, halo = np.atleast_2d(x), self.layout.halo
        for row in rows:
            halo.sum(row)
            row[self._fixed] = row[self.stars.elsewhere] = 0
        with together(halo.comm):
            self._mass.solve(rows)
        for row in rows:
            halo.sum(row)
        return x
