"""The description of a Hodge Laplacian: its coefficients and its essential boundary."""

from collections.abc import Callable
from dataclasses import dataclass

from basix_qtilde.coefficients.products import InnerProduct
from basix_qtilde.domain.boundary import Facets
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.operators.lumped_terms import Term
from basix_qtilde.spaces.nodal import NodalSpace


@dataclass(frozen=True)
class Laplacian:
    """A Hodge Laplacian on k-forms, before a degree is chosen.

    Attributes:
        lower, middle, upper: The inner products of σ, u and du. For k = n, u is a pressure, which
            meets dσ in the plain integral whatever ``middle`` is.
        essential: Where the traces of σ and u are given.
        zeroth: The inner product of a zeroth-order term.
        boundary_terms: More terms in the mass of σ.
    """

    domain: Domain
    k: int
    lower: InnerProduct | None
    middle: InnerProduct
    upper: InnerProduct | None
    essential: Facets
    zeroth: InnerProduct | None = None
    boundary_terms: Callable[[NodalSpace], list[Term]] = lambda space: []

    def gauss_points(self, r: int) -> int:
        """Exact where the integrands are polynomials, and one more point elsewhere."""
        products = (self.middle, self.upper, self.zeroth)
        return r + 1 if all(product.cellwise for product in products if product) else r + 2
