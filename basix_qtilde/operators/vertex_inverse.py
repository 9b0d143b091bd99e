"""The inverse of the lowest-order flux's lumped mass, vertex by vertex."""

import functools
from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from basix_qtilde.coefficients.products import Pullback
from basix_qtilde.domain import flat
from basix_qtilde.domain.boundary import trace_mask
from basix_qtilde.domain.stars import Stars
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.stencil import VertexMass
from basix_qtilde.operators.inverse import Inverse
from basix_qtilde.operators.laplacian import Laplacian
from basix_qtilde.operators.lumped_terms import Term
from basix_qtilde.parallel.collective import anywhere, largest, together
from basix_qtilde.spaces.nodal import NodalSpace


def _summed(space: NodalSpace, terms: list[Term]) -> tuple[np.ndarray, np.ndarray]:
    """The cells that have any of the terms, ascending, and the sum of their matrices."""
    with together(space.domain.comm):
        chunks = [chunk for term in terms for chunk in term()]
    cells = np.unique(np.concatenate([np.empty(0, int), *(cells for cells, _ in chunks)]))
    sums = np.zeros((len(cells), space.points, space.m, space.m))
    for part, matrices in chunks:
        sums[np.searchsorted(cells, part)] += matrices
    return cells, sums


def _masses(
    pullback: Pullback, boundary: tuple[np.ndarray, np.ndarray], cells: np.ndarray
) -> np.ndarray:
    matrices, (lined, terms) = pullback(cells), boundary
    if len(lined):
        matrices = np.broadcast_to(matrices, (len(cells), *terms.shape[1:])).copy()
        places = np.minimum(np.searchsorted(lined, cells), len(lined) - 1)
        is_lined = lined[places] == cells
        matrices[is_lined] += terms[places[is_lined]]
    return matrices


class VertexInverse(Inverse):
    """M⁻¹ for k = n and r = 1, and the sparse matrix D M⁻¹ Dᵀ.

    A block of M⁻¹ has four times the entries of a row of that matrix, and a solve needs it only
    for the flux at the end. So the first few uses compute the blocks again, where there is a load.
    The vectors are DOLFINx's, with some more ghosts.

    Args:
        like: An earlier one on the same mesh, which lends its index maps. A problem that is
            updated is solved many times, so the blocks are then stored.

    Attributes:
        stencil: This rank's part of D M⁻¹ Dᵀ, on the cells of the `stars`.
        conductances: Of each cell's facets, under the diagonal of M⁻¹; shape (cells, 2n).
    """

    def __init__(
        self, laplacian: Laplacian, space: NodalSpace, like: "VertexInverse | None" = None
    ) -> None:
        domain, product, self.space = laplacian.domain, laplacian.a, space
        assert product is not None
        if like and like.stars.vertices.symmetric == product.symmetric:
            self.stars: Stars = like.stars
        else:
            self.stars = Stars(domain, space.layout, symmetric=product.symmetric)
        stars, comm = self.stars, domain.comm
        self.layout, terms = stars.layout, laplacian.boundary_terms(space)
        self._boundary = _summed(space, terms)
        product.record(line.lobatto(1)[0])
        self._masses = functools.partial(_masses, product.on(line.lobatto(1)[0]), self._boundary)
        points = 1 if product.cellwise and not terms else space.points
        sent = np.empty((len(stars.sent), points, space.m, space.m))
        with together(comm):
            for rows in domain.chunks(space.points, np.arange(len(sent))):
                sent[rows] = self._masses(stars.sent[rows])
        fixed = trace_mask(
            domain, self.layout, space.k, 1, nodal=True, facets=laplacian.fixed_fluxes
        )
        self._fixed = np.flatnonzero(fixed)
        self._closed = np.flatnonzero(laplacian.fixed_fluxes.any(axis=1))
        self._mass = VertexMass(stars.vertices, self._masses, stars.send(sent), fixed)
        signs = np.append(domain.orientation, stars.send(domain.orientation[stars.sent]))
        with together(comm):
            self.stencil, conductances, is_diagonal = self._mass.stencil(signs, store=bool(like))
        self.is_diagonal = not anywhere(comm, not is_diagonal)
        np.add.at(conductances, stars.sent, stars.reply(conductances[domain.count :]))
        self.conductances = conductances[: domain.count]
        self.largest = 2 ** (domain.n - 1) * largest(comm, self.conductances)
        sums = self.stencil.ground.sum() + self.stencil.weights.sum()
        if anywhere(comm, not np.isfinite(sums + self.largest)):
            self._name_a_node(self.solve(np.ones(self.layout.halo.size)), "The lumped mass")
            raise ValueError("The coefficient of the flux is beyond the range of double precision.")

    def boundary_term(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The sum of the Laplacian's boundary terms, as they were when this was made."""
        if len(self._boundary[0]):
            yield self._boundary

    @property
    def diagonal(self) -> np.ndarray:
        domain, x = self.space.domain, self.layout.zeros()
        facets = reference.projection(domain.n, domain.n - 1, 1).toarray().argmax(axis=0)
        for cells in domain.slices(len(facets)):
            means = 2 ** (domain.n - 1) * self.conductances[cells]
            self.layout.put_unsigned(x, cells, means[:, facets])
        return self.layout.synchronise(x)

    @property
    def magnitudes(self) -> np.ndarray:
        return self.conductances.ravel()

    def release(self) -> None:
        pass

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

    def _add_product(self, x: np.ndarray, y: np.ndarray, factor: float, transposed: bool) -> None:
        """Add the terms of M x from the cells that have fixed DOFs to a cell-assembled y."""
        domain, layout = self.space.domain, self.layout
        with together(domain.comm):
            for cells in domain.chunks(self.space.points, self._closed):
                local = layout.gather(x, cells).reshape(len(cells), domain.n, -1, 1).swapaxes(1, 2)
                masses = self._masses(cells)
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
