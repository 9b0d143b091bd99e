"""What the Hodge problems share: the checked arguments, the operator, and the output spaces."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.products import InnerProduct
from basix_qtilde.coefficients.values import Value, coefficient_shapes, field_shapes
from basix_qtilde.domain import flat
from basix_qtilde.domain.boundary import Boundary, Facets
from basix_qtilde.domain.maps import Proxy, check_proxy, proxy_of
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.domain.tags import Tag
from basix_qtilde.elements import check_degree
from basix_qtilde.forms import line
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.laplacian import Laplacian
from basix_qtilde.operators.multipoint import condense
from basix_qtilde.parallel.collective import anywhere, together
from basix_qtilde.spaces.loads import VolumeLoad
from basix_qtilde.spaces.public import PublicSpace

Coefficients = Sequence[Value | None] | None  # of σ, u and du; None stands for one


class Discretisation:
    """The Hodge Laplacian on k-forms of degree r.

    For k = n the unknown is the pressure w = b u, where b is the coefficient of u. So its mass
    has the coefficient 1 / b, and it meets dσ and the data in the plain integral.

    Attributes:
        b: The coefficient of u, or None for one.
        c: That of du, or None for k = n.
        fields: All the coefficients.
    """

    def __init__(
        self,
        domain: Domain,
        k: int,
        r: int,
        *,
        essential: Facets,
        coefficients: Coefficients = None,
        reaction: Value | None = None,
        cell_tags: MeshTags | None = None,
        proxy: str | None = None,
        like: "Discretisation | None" = None,
    ) -> None:
        n = domain.n
        check_degree(n, k, r)
        check_proxy(n, 1 if n == 2 else k, proxy)
        self.domain, self.k, self.r, self._cell_tags = domain, k, r, cell_tags
        self._choice = proxy or ("hdiv" if k == n else "hcurl")
        coefficients = (None,) * 3 if coefficients is None else coefficients
        if not isinstance(coefficients, tuple | list) or len(coefficients) != 3:
            raise ValueError("coefficients must be a triple (a, b, c), for σ, u and du.")
        a, b, c = map(self._product, (k - 1, k, k + 1), coefficients, "abc")
        assert b is not None
        self.b = None if coefficients[1] is None else b.coefficient
        reaction_term = None
        if reaction is not None:
            factor = Field(
                domain, reaction, "reaction", [()], cell_tags=cell_tags, default=0.0
            ).snapshot()
            reaction_term = InnerProduct(b.proxy, b.coefficient, b.inverted, factor=factor)
        if self.b:  # its mass and its loads are computed when first needed
            self.b.record([Grid.tensor(domain, line.gauss(r + 2)[0])])
        self.operator: Condensed = condense(
            Laplacian(domain, k, a, b, c, essential, reaction_term),
            r,
            like.operator if like else None,
        )
        # Results keep their space through an update.
        self._V: fem.FunctionSpace | None = like.public.V if like else None
        self.c = c and c.coefficient
        products = (each for each in (a, b, c, reaction_term) if each)
        self.fields = [field for each in products for field in (each.coefficient, each.factor)]
        self.volume_load = VolumeLoad(self.operator.space, r + 2, None if k == n else self.b)

    def proxy(self, degree: int) -> Proxy:
        if degree == self.k == self.domain.n:
            return "pressure"
        return proxy_of(self.domain.n, degree, self._choice)

    def _product(self, degree: int, value: Value | None, letter: str) -> InnerProduct | None:
        if not 0 <= degree <= self.domain.n:
            if value is not None:
                raise ValueError(f"For k = {self.k} there is no coefficient {letter}: pass None.")
            return None
        shapes = coefficient_shapes(math.comb(self.domain.n, degree))
        value, proxy = 1.0 if value is None else value, self.proxy(degree)
        field = Field(
            self.domain, value, f"The coefficient {letter}", shapes, cell_tags=self._cell_tags
        )
        return InnerProduct(proxy, field.snapshot(), inverted=proxy == "pressure")

    def field(self, value: Value, name: str, degree: int) -> Field:
        """A datum that is a form of this degree."""
        if not 0 <= degree <= self.domain.n:
            raise ValueError(f"{name} cannot be given for k = {self.k}, where it does not exist.")
        shapes = field_shapes(math.comb(self.domain.n, degree))
        return Field(self.domain, value, name, shapes, cell_tags=self._cell_tags, default=0.0)

    def load(self, f: Field) -> np.ndarray:
        """The owned, free entries of ⟨b f, v⟩."""
        operator = self.operator
        return self.volume_load.vector(f)[: operator.halo.owned] * operator.free()

    @functools.cached_property
    def public(self) -> PublicSpace:
        return PublicSpace(self.operator.space, self._V)

    def function(self, owned: np.ndarray, name: str) -> fem.Function:
        """The Function u of a vector of unknowns."""
        if not anywhere(self.domain.comm, owned):  # as a harmonic part mostly is
            flat.warn_of_signs(self.domain, self.operator.space.proxy, name)
            return fem.Function(self.public.V, name=name, dtype=np.float64)
        if self.is_scaled:  # project w / b
            owned = self.plain_solve(self.operator.mass(owned))
        return self.public.function(self.operator.halo.extend(owned), name)

    @property
    def is_scaled(self) -> bool:
        """Whether the unknown is b u."""
        return self.b is not None and self.operator.space.is_pressure

    def plain_solve(self, load: np.ndarray) -> np.ndarray:
        """Solve with the mass of an n-form that has no coefficient, cell by cell."""
        space, rule = self.operator.space, line.gauss(self.r + 2)
        metric = InnerProduct("pressure", Field(self.domain, 1.0, "1", [()])).metric(rule[0], 1)
        x = load.reshape(-1, space.cell_size).copy()
        with together(self.domain.comm):
            for cells in self.domain.chunks(space.cell_size**2):
                masses = space.cell_masses(metric, rule, cells)
                x[cells] = np.linalg.solve(masses, x[cells, :, None])[..., 0]
        return x.ravel()


Essential = Tag | Sequence[Tag] | None


def discretise(
    mesh: Mesh,
    k: int,
    r: int,
    *,
    essential: Essential,
    facet_tags: MeshTags | None,
    coefficients: Coefficients,
    cell_tags: MeshTags | None,
    proxy: str | None,
) -> Discretisation:
    domain = Domain(mesh)
    fixed = Boundary(domain, facet_tags).claim_all(essential, "essential")
    return Discretisation(
        domain,
        k,
        r,
        essential=fixed,
        coefficients=coefficients,
        reaction=None,
        cell_tags=cell_tags,
        proxy=proxy,
    )
