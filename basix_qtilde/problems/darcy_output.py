"""What follows from a Darcy solution: facet fluxes, their matrix, and a better pressure."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from basix_qtilde.elements import element
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.operators import sparse
from basix_qtilde.operators.basis import PublicSpace, reference_frame
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.domain import Grid
from basix_qtilde.operators.fields import Field
from basix_qtilde.operators.layout import Layout
from basix_qtilde.operators.nodal import NodalSpace
from basix_qtilde.operators.parallel import together
from basix_qtilde.operators.products import InnerProduct


class FacetFluxes:
    """Sums nodal fluxes over the facets, which are numbered as in the mesh's topology.

    Attributes:
        signs: +1 where a facet's flux counts out of the cell, as on the boundary; (cells, 2n).
    """

    def __init__(self, operator: Condensed) -> None:
        self._operator, domain, r = operator, operator.domain, operator.r
        self._nodal = operator.inverse.layout
        weights, ends = line.lobatto(r)[1][None], np.eye(r + 1)[[0, r]]
        self._sum = reference.componentwise(domain.n, domain.n - 1, weights, ends)
        self.signs = np.where(domain.exterior, 1, domain.facet_signs).astype(np.int8)
        facets = domain.numbering.trimmed(domain.n - 1, 1)
        codes = facets.codes.copy()
        codes[:, domain.facet_columns] ^= self.signs != domain.facet_signs
        self._layout = Layout(facets.halo, codes)

    def values(self, sigma: np.ndarray) -> np.ndarray:
        fluxes = self._layout.zeros()
        for cells in self._operator.domain.chunks(self._sum.shape[1]):
            self._layout.put(fluxes, cells, self._nodal.gather(sigma, cells) @ self._sum.T)
        return self._layout.settle(fluxes)

    def vector(self, sigma: np.ndarray) -> PETSc.Vec:
        halo = self._layout.halo
        return sparse.wrap(self.values(sigma)[: halo.owned], halo).copy()

    def matrix(self, public: PublicSpace) -> PETSc.Mat:
        """From the DOFs of a pressure Function to the fluxes that it drives."""
        operator = self._operator
        unsigned = operator.domain.numbering.trimmed(operator.k, operator.r)
        from_public = sparse.conforming(
            unsigned, public.basis.layout, sparse.pruned(public.inverse)
        )
        gradient = operator.nodal_derivative_matrix().transpose() @ from_public
        to_facets = sparse.conforming(self._layout, self._nodal, self._sum)
        return to_facets @ operator.inverse.matrix() @ gradient


def postprocess(
    operator: Condensed,
    permeability: Field,
    gravity: Field | None,
    sigma: np.ndarray,
    p: np.ndarray,
) -> fem.Function:
    """In each cell, the polynomial in Q_r with p's mean whose gradient best fits Darcy's law.

    The fit is made on the reference cell, so one matrix serves all cells.
    """
    domain, n, r = operator.domain, operator.domain.n, operator.r
    nodes, weights = line.lobatto(r)
    slope, volume = line.lagrange(nodes, nodes, 1), reference.kron([weights] * n)
    gradient = np.vstack(
        [reference.kron([slope if a == b else np.eye(r + 1) for b in range(n)]) for a in range(n)]
    )
    weighted = gradient.T * np.tile(volume, n)
    fit = np.linalg.solve(weighted @ gradient + np.outer(volume, volume), weighted)  # of mean zero
    grid = Grid.tensor(domain, nodes)
    means = p.reshape(-1, r**n) @ (volume @ operator.space.tabulate(grid.points)[0])
    resistance = InnerProduct("hdiv", permeability, inverted=True).on(nodes)
    force = gravity and gravity.sampler([grid], one_sided=True)
    space = NodalSpace(
        domain, fem.functionspace(domain.mesh, element(domain.mesh.basix_cell(), n, r))
    )
    result, frame = fem.Function(space.V, name="pressure"), reference_frame(n, "hdiv")
    with together(domain.comm):
        for cells in domain.chunks(len(volume)):
            flux = operator.inverse.layout.gather(sigma, cells).reshape(len(cells), n, -1)
            drag = (resistance(cells) @ flux.swapaxes(1, 2)[..., None])[..., 0] @ frame.T
            target = -drag * domain.orientation[cells, None, None]
            if force:
                jacobians = np.moveaxis(grid.jacobians(cells), (0, 1), (2, 3))
                target += (force(cells, 0)[:, :, None] @ jacobians)[:, :, 0]
            values = target.swapaxes(1, 2).reshape(len(cells), -1) @ fit.T + means[cells, None]
            space.layout.put(result.x.array, cells, values)
    result.x.scatter_forward()
    return result
