"""The boundary conditions of a Darcy problem, and the loads that they give."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.samplers import Sampler
from basix_qtilde.coefficients.sensitivity import Sensitivity, Weighted
from basix_qtilde.coefficients.values import PlainValue
from basix_qtilde.domain.boundary import Boundary, Facets, each_side, facet_grid
from basix_qtilde.domain.tags import Tag
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.lumped_terms import Term, boundary_term
from basix_qtilde.operators.sensitivity import MixedVectors, nodal_components, sigma_reactions
from basix_qtilde.parallel.collective import together
from basix_qtilde.problems.darcy.gravity import gravity_load
from basix_qtilde.solvers.flux_balance import Drive
from basix_qtilde.spaces.loads import natural_load
from basix_qtilde.spaces.nodal import NodalSpace
from basix_qtilde.spaces.trace_sensitivity import differentiate_traces
from basix_qtilde.spaces.traces import interpolate_traces, node_grids, tangential
from basix_qtilde.spaces.trimmed import Adder, TrimmedSpace

# One value for the whole boundary, or one for each facet tag.
ByFacet: TypeAlias = PlainValue | Mapping[Tag, PlainValue] | None
# The same for pairs of a transfer coefficient and an outer pressure.
Robin: TypeAlias = (
    tuple[PlainValue, PlainValue] | Mapping[Tag, tuple[PlainValue, PlainValue]] | None
)


class DarcyBoundary:
    """Pressure, flux and Robin conditions.

    Attributes:
        closed: The facets whose flux is given, which are all that have no other condition.
    """

    def __init__(self, boundary: Boundary, pressure: ByFacet, flux: ByFacet, robin: Robin) -> None:
        self._domain = domain = boundary.domain
        self.closed = domain.exterior.copy()
        self._pressures: list[tuple[Facets, Field]] = []
        self._transfers: list[tuple[Facets, Field]] = []
        self.fluxes: list[tuple[Facets, Field]] = []
        conditions: dict[str, Any] = {"pressure": pressure, "flux": flux, "robin": robin}
        for kind, values in conditions.items():
            if not isinstance(values, Mapping):
                values = {} if values is None else {"all": values}
            for tag, value in values.items():
                facets, name = boundary.claim(tag, kind), f"{kind}[{tag!r}]"
                if kind == "flux":
                    self.fluxes.append((facets, Field(domain, value, name, [(), (domain.n,)])))
                    continue
                if kind == "robin":
                    if not isinstance(value, tuple | list) or len(value) != 2:
                        raise ValueError(f"{name} must be a pair (transfer coefficient, pressure).")
                    transfer, value = value
                    self._transfers.append((facets, Field(domain, transfer, f"{name}[0]", [()])))
                self._pressures.append((facets, Field(domain, value, name, [()])))
                self.closed &= ~facets

    def robin_terms(self, space: NodalSpace) -> list[Term]:
        """p = g + (u · n) / α puts the product of normal fluxes, over α, in the mass."""
        return [self._robin_term(space, facets, field) for facets, field in self._transfers]

    def _robin_term(self, space: NodalSpace, facets: Facets, field: Field) -> Term:
        sample = field.sampler(node_grids(space), self._domain.sides, one_sided=True)

        def resistance(cells: np.ndarray, side: int, normals: np.ndarray) -> np.ndarray:
            transfer = sample(cells, side)
            if (transfer <= 0).any():
                cell = transfer.min(axis=1).argmin()
                raise field.reject(cells[cell], transfer[cell].min(), "not positive")
            return normals[..., :, None] * normals[..., None, :] / transfer[..., None, None]

        return boundary_term(space, facets, resistance)

    def level(self) -> float | None:
        """The middle of the range of the given pressures, if there are any."""
        domain, bounds = self._domain, np.full(2, -np.inf)
        centres = [facet_grid(domain, side, [np.array([0.5])] * domain.n) for side in domain.sides]
        for facets, field in self._pressures:
            sample = field.sampler(centres, domain.sides)
            with together(domain.comm):
                for number, _, cells in each_side(domain, facets, 1):
                    values = sample(cells, number)
                    bounds = np.maximum(bounds, [values.max(), -values.min()])
        domain.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        return float(bounds[0] - bounds[1]) / 2 if np.isfinite(bounds[0]) else None

    def drive(self, operator: Condensed, level: float, gravity: Field | None) -> Drive:
        """What these conditions and gravity drive when the pressure is ``level``."""
        inverse = operator.inverse
        parts = [(facets, field.minus(level)) for facets, field in self._pressures]

        def add_loads(add: Adder) -> None:
            natural_load(inverse.space, "pressure").add(
                lambda cells, loads: add(cells, -loads), parts
            )
            if gravity:
                gravity_load(operator).add(add, gravity)

        return Drive(add_loads, interpolate_traces(inverse.space, inverse.layout, self.fluxes))

    def coefficients(self) -> list[Field]:
        return [field for _, field in self._transfers]

    def data(self) -> list[Field]:
        return [field for _, field in (*self._pressures, *self.fluxes)]

    def differentiate(
        self,
        sensitivity: Sensitivity,
        operator: Condensed,
        flux: np.ndarray,
        adjoint: MixedVectors,
        load: np.ndarray,
    ) -> None:
        """Add the conditions' part of a gradient, given the functional's ``load`` on the flux."""
        assert adjoint.sigma is not None
        space, layout = operator.inverse.space, operator.inverse.layout
        gather = space.gatherer(layout, adjoint.sigma)
        natural_load(space, "pressure").differentiate(sensitivity, gather, self._pressures)
        if self.fluxes:
            reactions = sigma_reactions(operator, adjoint, load)
            differentiate_traces(sensitivity, space, layout, reactions, self.fluxes)
        pair = [nodal_components(operator, each) for each in (flux, adjoint.sigma)]
        domain, grids = self._domain, node_grids(space)
        weights = reference.kron([line.lobatto(space.r)[1]] * (domain.n - 1))

        def weighted(facets: Facets, sample: Sampler) -> Weighted:
            for number, side, cells in each_side(domain, facets, space.points):
                nodes = reference.trace_dofs(domain.n, 0, space.r, side, nodal=True)
                first, second = (
                    each(cells)[:, nodes][..., tangential(space, side)] for each in pair
                )
                areas = grids[number].at(cells).normals(side)[1]
                scale = -weights / areas / sample(cells, number) ** 2
                yield cells, number, scale[..., None] * first * second

        for facets, field in self._transfers:
            sample = field.sampler(grids, domain.sides, one_sided=True)
            sensitivity.add(field, grids, weighted(facets, sample), domain.sides, one_sided=True)

    def outflow(self, operator: Condensed, points: int) -> np.ndarray:
        """What the given fluxes take from each sub-cell, by a Gauss rule."""
        domain, n = self._domain, self._domain.n
        faces = TrimmedSpace(domain, n - 1, operator.r, "hdiv")
        fluxes = faces.layout.gather(faces.interpolate(self.fluxes, points))
        return (
            fluxes @ reference.incidence(n, n - 1, operator.r).T * domain.orientation[:, None]
        ).ravel()
