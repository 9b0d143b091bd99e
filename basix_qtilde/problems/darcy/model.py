"""A Darcy problem's arguments, checked and discretised."""

import functools
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import MeshTags

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.products import InnerProduct
from basix_qtilde.coefficients.values import Value, coefficient_shapes
from basix_qtilde.domain.boundary import Boundary
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.forms import line
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.laplacian import Laplacian
from basix_qtilde.operators.multipoint import condense
from basix_qtilde.parallel.collective import together
from basix_qtilde.problems.darcy.conditions import ByFacet, DarcyBoundary, Robin
from basix_qtilde.problems.darcy.facet_fluxes import FacetFluxes
from basix_qtilde.problems.darcy.sources import Wells, parse_wells
from basix_qtilde.problems.functionals import watch_of
from basix_qtilde.spaces.loads import VolumeLoad
from basix_qtilde.spaces.points import point_load

_INACTIVE = (
    " To leave inactive cells out, solve on a submesh: "
    "dolfinx.mesh.create_submesh(mesh, mesh.topology.dim, active_cells)[0]."
)


class DarcyInput(NamedTuple):
    """The user's arguments. `update` may replace those from the permeability on."""

    r: int
    rule: str
    facet_tags: MeshTags | None
    cell_tags: MeshTags | None
    permeability: Value
    storage: Value | None
    robin: Robin
    source: Value | None
    pressure: ByFacet
    flux: ByFacet
    wells: Wells | None
    gravity: Value | None


class DarcyModel:
    """The operator, with the coefficients as they are now, and the data that each solve reads.

    Args:
        like: An earlier model on the same mesh, which lends its index maps.

    Attributes:
        coefficients: Tells whether they have changed since.
    """

    def __init__(self, domain: Domain, given: DarcyInput, like: "DarcyModel | None" = None) -> None:
        self.domain, self.given, n, r = domain, given, domain.n, given.r
        self.tags = Boundary(domain, given.facet_tags)
        self.boundary = boundary = DarcyBoundary(self.tags, given.pressure, given.flux, given.robin)
        self.permeability = Field(
            domain,
            given.permeability,
            "permeability",
            coefficient_shapes(n),
            cell_tags=given.cell_tags,
            advice=_INACTIVE,
        ).snapshot()
        self.nodes = Grid.tensor(domain, line.lobatto(r)[0])
        self.permeability.record([self.nodes], one_sided=True)  # for the post-processing
        self.source = self.scalar(given.source, "source")
        self.gravity = capacity = reaction = None
        if given.gravity is not None:
            self.gravity = Field(
                domain, given.gravity, "gravity", [(n,)], cell_tags=given.cell_tags
            )

        centred = given.rule != "symmetric"
        self.drag = InnerProduct("hdiv", self.permeability, inverted=True, centred=centred)
        plain = InnerProduct("pressure", self.scalar(1.0, "1"))
        if given.storage is not None:
            capacity = self.scalar(given.storage, "storage").snapshot()
            reaction = InnerProduct("pressure", capacity, semidefinite=True)
        laplacian = Laplacian(
            domain, n, self.drag, plain, None, boundary.closed, reaction, boundary.robin_terms
        )
        self.operator: Condensed = condense(laplacian, r, like.operator if like else None)
        space, points = self.operator.space, len(self.operator.rule[0])
        self.source_load = VolumeLoad(space, r + 1)
        self.storage_load = VolumeLoad(space, points, capacity) if capacity else None
        self.wells = self.well_load(given.wells)
        self.coefficients = watch_of(
            domain.comm, [self.permeability, capacity, *boundary.coefficients()]
        )

    def warn_if_rough(self) -> None:
        if self.given.rule == "symmetric":
            remedy = ", or rule='nonsymmetric', which is exact there" if self.given.r == 1 else ""
            self.operator.inverse.warn_if_rough("flux", remedy)

    def scalar(self, value: Value | None, name: str) -> Field:
        """A scalar datum as a field. None stands for zero."""
        value = 0.0 if value is None else value
        return Field(self.domain, value, name, [()], cell_tags=self.given.cell_tags, default=0.0)

    def well_load(self, wells: Wells | None) -> np.ndarray:
        space, comm = self.operator.space, self.domain.comm
        with together(comm):
            parsed = parse_wells(wells, self.domain) if wells else None
        listed = repr(parsed and [array.tolist() for array in parsed])
        first = comm.bcast(listed)
        with together(comm):
            if listed != first:
                raise ValueError("wells must be the same list on every rank.")
        return point_load(space, *parsed) if parsed else np.broadcast_to(0.0, space.halo.size)

    @functools.cached_property
    def facets(self) -> FacetFluxes:
        return FacetFluxes(self.operator)
