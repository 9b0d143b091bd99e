"""The description of a Hodge Laplacian: its coefficients and its essential boundary."""

from collections.abc import Callable
from dataclasses import dataclass

from basix_qtilde.coefficients.products import Product
from basix_qtilde.domain.boundary import Facets
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.operators.lumped_terms import Term
from basix_qtilde.spaces.nodal import NodalSpace


@dataclass(frozen=True)
class Laplacian:
    """a σ = δ(b u) and b dσ + δ(c du) + reaction u = load, on k-forms, before a degree is chosen.

    Attributes:
        a, b, c: The inner products of σ, u and du. There is no a for k = 0 and no c for k = n.
            For k = n, u is a pressure, which meets dσ in the plain integral whatever b is.
        essential: Where the traces of σ and u are given.
        reaction: The inner product of the term without derivatives.
        boundary_terms: More terms in the mass of σ.
        sigma_essential: Where the trace of σ is given, if that is not where u's is. So it is at a
            wall with no slip, in the vorticity form of viscous flow.
    """

    domain: Domain
    k: int
    a: Product | None
    b: Product
    c: Product | None
    essential: Facets
    reaction: Product | None = None
    boundary_terms: Callable[[NodalSpace], list[Term]] = lambda space: []
    sigma_essential: Facets | None = None

    def gauss_points(self, r: int) -> int:
        """Exact where the integrands are polynomials, and one more point elsewhere."""
        products = (self.b, self.c, self.reaction)
        return r + 1 if all(product.cellwise for product in products if product) else r + 2

    def nodal_space(self, r: int) -> NodalSpace:
        """A new one for σ, if k > 0."""
        assert self.a is not None
        return NodalSpace.create(self.domain, self.k - 1, r, self.a.proxy)

    @property
    def fixed_fluxes(self) -> Facets:
        """Where the trace of σ is given."""
        return self.essential if self.sigma_essential is None else self.sigma_essential

    @property
    def symmetric(self) -> bool:
        return self.a is None or self.a.symmetric
