"""The inverse of the lowest-order flux's lumped mass, where that is one number a facet."""

import functools

import numpy as np

from basix_qtilde.domain.boundary import trace_mask
from basix_qtilde.kernels.metric import is_diagonal
from basix_qtilde.kernels.stencil import Stencil
from basix_qtilde.operators.stencil_inverse import CellMasses, StencilInverse
from basix_qtilde.parallel.collective import anywhere, together


class FacetInverse(StencilInverse):
    """M⁻¹ for a diagonal mass in each cell, which gives the two-point stencil (TPFA).

    That is so on boxes, with a permeability that is constant on each and diagonal in its axes.

    Args:
        resistances: The reciprocal of each facet's conductance, as a local vector.
    """

    is_diagonal = True

    def __init__(self, masses: CellMasses, resistances: np.ndarray) -> None:
        domain, self.layout = masses.space.domain, masses.space.layout
        conductances = domain.numbering.by_entity(domain.n - 1, 1).gather_unsigned(resistances)
        with np.errstate(all="ignore"):
            np.reciprocal(conductances, out=conductances)
        cells, beyond = domain.cell_graph
        with together(domain.comm):  # since its kernel may fail to compile on one rank
            stencil = Stencil.of_pairs(beyond, conductances, domain.facet_columns, cells.size)
        super().__init__(masses, cells=cells, stencil=stencil, conductances=conductances)

    @classmethod
    def of(cls, masses: CellMasses) -> "FacetInverse | None":
        """The inverse of these masses, or None unless they are of this kind. Collective."""
        if masses.points > 1:
            return None
        domain, n, fits = masses.space.domain, masses.space.domain.n, True
        facets = domain.numbering.by_entity(n - 1, 1)
        resistances = facets.zeros()
        with together(domain.comm):
            for cells in domain.chunks(n):
                matrices = masses(cells)[:, 0]
                if not (fits := is_diagonal(matrices)):
                    break
                halves = np.einsum("cii->ci", matrices) / 2
                facets.add_unsigned(resistances, cells, np.repeat(halves, 2, axis=1))
        if anywhere(domain.comm, not fits):
            return None
        closed = trace_mask(
            domain, facets, n - 1, 1, nodal=False, facets=masses.laplacian.fixed_fluxes
        )
        facets.halo.sum(resistances)[closed] = np.inf
        return cls(masses, resistances)

    @functools.cached_property
    def _entries(self) -> np.ndarray:
        """The diagonal in rows of a facet's DOFs, of which one is kept if they lie together."""
        rows = self.diagonal.reshape(-1, self.space.points // 2)
        is_even = all(np.array_equal(column, rows[:, 0]) for column in rows.T[1:])
        return rows[:, :1].copy() if is_even else rows

    def solve(self, x: np.ndarray) -> np.ndarray:
        for row in np.atleast_2d(x):
            rows = self.layout.halo.sum(row).reshape(-1, self.space.points // 2)
            rows *= self._entries
        return x
