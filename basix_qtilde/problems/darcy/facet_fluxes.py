"""The flow through each facet, and its matrix."""

import numpy as np
from petsc4py import PETSc

from basix_qtilde.domain import assembly
from basix_qtilde.domain.layout import Layout
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel import sparse
from basix_qtilde.spaces.public import PublicSpace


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
        facets = domain.numbering.by_entity(domain.n - 1, 1)
        turned = np.empty(self.signs.shape, bool)
        turned[:, domain.facet_columns] = self.signs != domain.facet_signs
        self._layout = Layout(facets.halo, facets.dofs.flipped(turned))

    def values(self, sigma: np.ndarray) -> np.ndarray:
        fluxes = self._layout.zeros()
        for cells in self._operator.domain.chunks(self._sum.shape[1]):
            self._layout.put(fluxes, cells, self._nodal.gather(sigma, cells) @ self._sum.T)
        return self._layout.synchronise(fluxes)

    def vector(self, sigma: np.ndarray) -> PETSc.Vec:
        halo = self._layout.halo
        return sparse.wrap(self.values(sigma)[: halo.owned], halo).copy()

    def matrix(self, public: PublicSpace) -> PETSc.Mat:
        """The matrix from the DOFs of a pressure Function to the fluxes that it drives."""
        operator = self._operator.plain
        unsigned = operator.domain.numbering.trimmed(operator.k, operator.r)
        from_public = assembly.conforming(
            unsigned, public.basis.layout, assembly.without_rounding(public.inverse)
        )
        gradient = operator.coupling_matrix().transpose(PETSc.Mat()) @ from_public
        to_facets = assembly.conforming(self._layout, operator.inverse.layout, self._sum)
        return to_facets @ operator.stored.matrix() @ gradient
