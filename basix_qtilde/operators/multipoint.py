"""S for k = n and r = 1, which is the multipoint flux approximation (MPFA), by its stencil."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc

from basix_qtilde.kernels import reference, stencil
from basix_qtilde.kernels.metric import Metric
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.facet_inverse import FacetInverse
from basix_qtilde.operators.inverse import Inverse
from basix_qtilde.operators.inverse_mass import InverseMass
from basix_qtilde.operators.laplacian import Laplacian
from basix_qtilde.operators.lumped_terms import Term
from basix_qtilde.operators.stencil_inverse import CellMasses
from basix_qtilde.operators.vertex_inverse import VertexInverse
from basix_qtilde.parallel import sparse
from basix_qtilde.spaces.nodal import NodalSpace


def condense(laplacian: Laplacian, r: int, like: Condensed | None = None) -> Condensed:
    """The fastest form of S, under the usual quadrature rule."""
    if r > 1 or laplacian.b.proxy != "pressure":
        return Condensed(laplacian, r, like=like)
    domain, earlier = laplacian.domain, like.inverse if like else None
    stencil.prepare(domain.n, laplacian.symmetric)
    domain.numbering.forgo_chains()
    with Timer("qtilde: nodal space"):
        space = earlier.space.on(domain) if earlier else laplacian.nodal_space(1)
    return Multipoint(laplacian, space, earlier)


class Multipoint(Condensed):
    """S by its stencil, with neither cell kernels nor a stored M⁻¹. `plain` has both."""

    def __init__(
        self, laplacian: Laplacian, space: NodalSpace, like: Inverse | None = None
    ) -> None:
        with Timer("qtilde: lumped mass"):
            masses = CellMasses(laplacian, space)
            self._inverse = FacetInverse.of(masses) or VertexInverse(masses, like)
        super().__init__(laplacian, 1, inverse_mass=self._inverse)
        self._divergence = reference.nodal_derivative(self.k, self.k - 1, 1).toarray()

    def like(self, laplacian: Laplacian) -> Condensed:
        return Multipoint(laplacian, self._inverse.space, self._inverse)

    def _prepare_kernels(self) -> None:
        pass

    @functools.cached_property
    def plain(self) -> Condensed:
        terms: list[Term] = [self._inverse.masses.boundary_term]
        laplacian = replace(self.laplacian, boundary_terms=lambda _: terms)
        return Condensed(laplacian, 1, self.rule, InverseMass.of(laplacian, self._inverse.space))

    def compact(self) -> None:
        pass

    def _sinks(self, metric: Metric) -> np.ndarray:
        """The mass matrix, which is diagonal."""
        return self.space.cell_diagonals(metric, self.rule).ravel()

    @functools.cached_property
    def _reaction(self) -> np.ndarray | None:
        return self._sinks(self.reaction) if self.reaction else None

    def sigma(self, u: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        layout = self.inverse.layout
        out = np.empty(layout.halo.size) if out is None else out
        out.fill(0)
        for cells in self.domain.slices(self._divergence.size):
            layout.add(out, cells, self.space.layout.gather(u, cells) @ self._divergence)
        return self.inverse.solve(out)

    def balance(
        self,
        sigma: np.ndarray | None,
        u: np.ndarray | None,
        out: np.ndarray | None = None,
        reaction: Metric | None = None,
    ) -> np.ndarray:
        y = np.empty(self.halo.size) if out is None else out
        sinks = self._sinks(reaction) if reaction else self._reaction
        y[:] = 0 if u is None or sinks is None else sinks * u
        if sigma is None:
            return y
        for cells in self.domain.slices(self._divergence.size):
            fluxes = self.inverse.layout.gather(sigma, cells)
            self.space.layout.add(y, cells, fluxes @ self._divergence.T)
        return y

    def apply(self, x: np.ndarray) -> np.ndarray:
        halo = self._inverse.cells
        u, y = halo.extend(np.asarray(x, float)), np.zeros(halo.size)
        self._inverse.stencil.add_product(u, y)
        y = halo.reverse(y)[: halo.owned]
        if self._reaction is not None:
            y += self._reaction * x
        return y

    def mass(self, x: np.ndarray, metric: Metric | None = None) -> np.ndarray:
        return self._sinks(metric or self.b) * x

    def conductances(self) -> np.ndarray:
        return self._inverse.conductances

    def diagonals(self) -> Iterator[np.ndarray]:
        yield self._inverse.conductances @ np.ones(2 * self.k)
        if self._reaction is not None:
            yield self._reaction.copy()

    def assemble(self, diagonal: np.ndarray, shift: float = 0.0) -> PETSc.Mat:
        halo, own = self._inverse.cells, diagonal + self.balance(None, np.ones(len(diagonal)))
        if shift:
            own += shift * self._sinks(self.b)
        rows = self._inverse.stencil.matrix(np.append(own, np.zeros(halo.size - halo.owned)))
        return sparse.to_petsc(rows, halo, halo)
