"""The inverse of the lowest-order flux's lumped mass, as far as its two forms are alike."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from basix_qtilde.domain import flat
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.stencil import Stencil
from basix_qtilde.operators.inverse import Inverse
from basix_qtilde.operators.laplacian import Laplacian
from basix_qtilde.parallel.collective import anywhere, largest, together
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.spaces.nodal import NodalSpace


class CellMasses:
    """Each cell's part of the lumped mass at r = 1, with the terms on its boundary facets.

    Attributes:
        points: The matrices that a cell has: one for all its corners, or one for each.
    """

    def __init__(self, laplacian: Laplacian, space: NodalSpace) -> None:
        product, terms = laplacian.a, laplacian.boundary_terms(space)
        assert product is not None
        self.laplacian, self.space = laplacian, space
        self.points = 1 if product.cellwise and not terms else space.points
        with together(space.domain.comm):
            chunks = [chunk for term in terms for chunk in term()]
        self._lined = np.unique(np.concatenate([np.empty(0, int), *(cells for cells, _ in chunks)]))
        self._terms = np.zeros((len(self._lined), space.points, space.m, space.m))
        for cells, matrices in chunks:
            self._terms[np.searchsorted(self._lined, cells)] += matrices
        product.record(line.lobatto(1)[0])
        self._pullback = product.on(line.lobatto(1)[0])

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        """The matrices, without the rule's weights; shape (cells, points or 1, n, n)."""
        matrices, lined = self._pullback(cells), self._lined
        if len(lined):
            matrices = np.broadcast_to(matrices, (len(cells), *self._terms.shape[1:])).copy()
            places = np.minimum(np.searchsorted(lined, cells), len(lined) - 1)
            is_lined = lined[places] == cells
            matrices[is_lined] += self._terms[places[is_lined]]
        return matrices

    def boundary_term(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The sum of the Laplacian's boundary terms, as they were when this was made."""
        if len(self._lined):
            yield self._lined, self._terms


class StencilInverse(Inverse):
    """M⁻¹ for k = n and r = 1, on DOLFINx's vectors, with the sparse matrix D M⁻¹ Dᵀ.

    Args:
        cells: The exchange of a value for each cell that the stencil reaches.
        stencil: This rank's part of D M⁻¹ Dᵀ.
        conductances: Of each cell's facets, under the diagonal of M⁻¹; shape (cells, 2n).
    """

    def __init__(
        self, masses: CellMasses, *, cells: Halo, stencil: Stencil, conductances: np.ndarray
    ) -> None:
        self.masses, self.space, domain = masses, masses.space, masses.space.domain
        self.cells, self.stencil, self.conductances = cells, stencil, conductances
        self._closed = np.flatnonzero(masses.laplacian.fixed_fluxes.any(axis=1))
        self.largest = 2 ** (domain.n - 1) * largest(domain.comm, conductances)
        sums = stencil.ground.sum() + stencil.weights.sum()
        if anywhere(domain.comm, not np.isfinite(sums + self.largest)):
            self._name_a_node(self.solve(np.ones(self.layout.halo.size)), "The lumped mass")
            raise ValueError("The coefficient of the flux is beyond the range of double precision.")

    @property
    def diagonal(self) -> np.ndarray:
        domain, x = self.space.domain, self.layout.zeros()
        facets = reference.projection(domain.n, domain.n - 1, 1).toarray().argmax(axis=0)
        for cells in domain.slices(len(facets)):
            means = 2 ** (domain.n - 1) * self.conductances[cells]
            self.layout.put_unsigned(x, cells, means.take(facets, axis=1))
        return self.layout.synchronise(x)

    @property
    def magnitudes(self) -> np.ndarray:
        return self.conductances.ravel()

    def release(self) -> None:
        pass

    def _add_product(self, x: np.ndarray, y: np.ndarray, factor: float, transposed: bool) -> None:
        """Add the terms of M x from the cells that have fixed DOFs to a cell-assembled y."""
        domain, layout = self.space.domain, self.layout
        with together(domain.comm):
            for cells in domain.chunks(self.space.points, self._closed):
                local = layout.gather(x, cells).reshape(len(cells), domain.n, -1, 1).swapaxes(1, 2)
                masses = self.masses(cells)
                product = (masses.swapaxes(2, 3) if transposed else masses) @ local
                product *= factor / self.space.points
                layout.add(y, cells, product.swapaxes(1, 2).reshape(len(cells), -1))

    def _subtract_trace(self, load: np.ndarray, trace: np.ndarray) -> None:
        self._add_product(trace, load, -1.0, transposed=False)

    def on_fixed(self, x: np.ndarray) -> np.ndarray:
        self._add_product(x, y := self.layout.zeros(), 1.0, transposed=True)
        return self.layout.halo.reverse(y)[: self.layout.halo.owned]

    def function(self, x: np.ndarray, name: str) -> fem.Function:
        flat.warn_of_signs(self.space.domain, self.space.proxy, name)
        u = fem.Function(self.space.V, name=name, dtype=np.float64)
        u.x.array[:] = x[: len(u.x.array)]
        return u

    def vector(self, values: np.ndarray) -> np.ndarray:
        return self.layout.halo.extend(values[: self.layout.halo.owned])
