"""Darcy flow: a multipoint flux method of any order."""

import functools

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer
from dolfinx.mesh import Mesh, MeshTags
from petsc4py import PETSc

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.products import InnerProduct
from basix_qtilde.coefficients.values import Value, coefficient_shapes
from basix_qtilde.domain.boundary import Boundary
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.domain.tags import Tag
from basix_qtilde.elements import check_degree
from basix_qtilde.forms import line
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.laplacian import Laplacian
from basix_qtilde.operators.roughness import warn_if_rough
from basix_qtilde.parallel.collective import together, total
from basix_qtilde.problems.darcy.conditions import ByFacet, DarcyBoundary, Robin
from basix_qtilde.problems.darcy.facet_fluxes import FacetFluxes
from basix_qtilde.problems.darcy.gravity import warn_of_rounding
from basix_qtilde.problems.darcy.postprocessing import (
    Solution,
    postprocess_flux,
    postprocess_pressure,
)
from basix_qtilde.problems.darcy.sources import Wells, check_balance, parse_wells
from basix_qtilde.solvers.flux_balance import solve_balanced
from basix_qtilde.solvers.harmonic import HarmonicSolver
from basix_qtilde.solvers.options import Options, PetscOptions
from basix_qtilde.spaces.loads import VolumeLoad
from basix_qtilde.spaces.points import point_load
from basix_qtilde.spaces.public import PublicSpace

_INACTIVE = (
    " To leave inactive cells out, solve on a submesh: "
    "dolfinx.mesh.create_submesh(mesh, mesh.topology.dim, active_cells)[0]."
)


class DarcyProblem:
    """Find the flux u in Q̃_r Λ^(n-1) and the pressure p in discontinuous Q_(r-1), with

        u = -K (grad p - gravity),    storage (p - previous) + div u = source + wells.

    A boundary with no condition is closed. In a closed piece with no storage the sources must
    balance, and the pressure has zero mean.

    Args:
        mesh: Quadrilaterals or hexahedra.
        r: The polynomial degree, from 1.
        permeability: K, over the viscosity: a scalar, a diagonal or a full tensor.
        source: The volume injected per unit volume and time.
        pressure: ``{tag: value}``, or one value for the whole boundary.
        flux: The same for the outward normal flux. Of a vector, the normal part is taken.
        robin: The same with pairs (α, g), for u · n = α (p - g) with α > 0.
        wells: A list of (point, rate), the same on all ranks. A positive rate injects.
        gravity: A vector: the density times the acceleration.
        storage: A scalar that is not negative: porosity times compressibility over the time step.
        facet_tags: The tags that the conditions name.
        cell_tags: For a permeability, source, gravity or storage given as a dict by cell tag.
        rule: "symmetric", or at r = 1 "nonsymmetric", which keeps its order on rough meshes.
        petsc_options: Options for the KSP.
        petsc_options_prefix: Their prefix in PETSc's database.

    The permeability, the storage and α are read once, here. Each `solve` reads the current
    values of the source, the boundary data and gravity.

    Attributes:
        iterations: The Krylov iterations of the last `solve`, over all its passes.
    """

    def __init__(
        self,
        mesh: Mesh,
        r: int,
        permeability: Value,
        *,
        source: Value | None = None,
        pressure: ByFacet = None,
        flux: ByFacet = None,
        robin: Robin = None,
        wells: Wells | None = None,
        gravity: Value | None = None,
        storage: Value | None = None,
        facet_tags: MeshTags | None = None,
        cell_tags: MeshTags | None = None,
        rule: str = "symmetric",
        petsc_options: PetscOptions = None,
        petsc_options_prefix: str = "darcy_",
    ) -> None:
        self._domain = domain = Domain(mesh)
        n, self._cell_tags = domain.n, cell_tags
        check_degree(n, n, r)
        _check_rule(r, rule)
        self._tags = Boundary(domain, facet_tags)
        self._boundary = boundary = DarcyBoundary(self._tags, pressure, flux, robin)
        self._permeability = Field(
            domain, permeability, "permeability", coefficient_shapes(n), cell_tags, advice=_INACTIVE
        ).snapshot()
        self._nodes = Grid.tensor(domain, line.lobatto(r)[0])
        self._permeability.record([self._nodes], one_sided=True)  # for the post-processing
        self._source = self._scalar(0.0 if source is None else source, "source")
        self._gravity = None
        if gravity is not None:
            self._gravity = Field(domain, gravity, "gravity", [(n,)], cell_tags)

        drag = InnerProduct("hdiv", self._permeability, inverted=True, centred=rule != "symmetric")
        plain = InnerProduct("pressure", self._scalar(1.0, "1"))
        reaction = None
        if storage is not None:
            capacity = self._scalar(storage, "storage").snapshot()
            reaction = InnerProduct("pressure", capacity, semidefinite=True)
        laplacian = Laplacian(
            domain, n, drag, plain, None, boundary.closed, reaction, boundary.robin_terms
        )
        self._operator = operator = Condensed(laplacian, r)
        if rule == "symmetric":
            remedy = ", or rule='nonsymmetric', which is exact there" if r == 1 else ""
            warn_if_rough(operator.inverse.blocks, operator.inverse.values, "flux", remedy)
        self._source_load = VolumeLoad(operator.space, r + 1)
        self._storage_load = reaction and VolumeLoad(
            operator.space, len(operator.rule[0]), reaction.coefficient
        )
        self._wells = self._well_load(wells)
        options = Options(domain.comm, petsc_options, petsc_options_prefix)
        self._solver = HarmonicSolver(operator, options)
        self._linear, self._public = self._solver.linear, PublicSpace(self._operator.space)
        self._state: Solution | None = None
        self.iterations = 0

    def _scalar(self, value: Value, name: str) -> Field:
        return Field(self._domain, value, name, [()], self._cell_tags, default=0.0)

    def _well_load(self, wells: Wells | None) -> np.ndarray:
        space, comm = self._operator.space, self._domain.comm
        with together(comm):
            parsed = parse_wells(wells, self._domain) if wells else None
        listed = repr(parsed and [array.tolist() for array in parsed])
        first = comm.bcast(listed)
        with together(comm):
            if listed != first:
                raise ValueError("wells must be the same list on every rank.")
        return point_load(space, *parsed) if parsed else space.layout.zeros()

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP. Its vectors are in an internal basis, not in that of p."""
        return self._linear.ksp

    def solve(
        self,
        *,
        source: Value | None = None,
        wells: Wells | None = None,
        previous: Value | None = None,
    ) -> tuple[fem.Function, fem.Function]:
        """New Functions for the flux and the pressure. Each call reuses the set-up.

        Args:
            source: A source that replaces the last one.
            wells: Wells that replace the last ones.
            previous: The pressure before this time step; zero by default.

        Raises:
            ConvergenceError: If the linear solver does not reach its tolerance.
        """
        operator, solver, before = self._operator, self._solver, self._linear.iterations
        self._domain.resume()
        if previous is not None and self._storage_load is None:
            raise ValueError("A previous pressure has no effect without a storage term.")
        field = self._source if source is None else self._scalar(source, "source")
        rates = self._wells if wells is None else self._well_load(wells)
        old = self._scalar(0.0 if previous is None else previous, "previous")
        with Timer("qtilde: right-hand side"):
            # The unknown is the pressure above a level, which may be far larger than its changes.
            level = self._boundary.level()
            if level is None:
                level = 0.0 if previous is None else _mean(old)
            load = self._source_load.vector(field)
            if solver.pieces.shape[1]:
                check_balance(operator, solver.pieces, self._boundary, field, load, rates)
            load += rates
            if self._storage_load:
                load += self._storage_load.vector(old.minus(level))
        sigma, p = solve_balanced(
            solver, load, self._boundary.drive(operator, level, self._gravity)
        )
        p += level * (1 - solver.pieces.sum(axis=1))
        gravity = self._gravity and self._gravity.snapshot()
        if gravity:
            gravity.record([self._nodes], one_sided=True)
        self._source, self._wells, self._state = field, rates, Solution(sigma, p, gravity)
        self.iterations = self._linear.iterations - before
        if gravity:
            warn_of_rounding(operator, gravity, sigma, p, self.solver.rtol)
        if self.iterations:
            solver.options.report_unused()
        with Timer("qtilde: recovery"):
            flux = operator.inverse.blocks.function(sigma, "flux")
            return flux, self._public.function(p, "pressure")

    def _solution(self) -> Solution:
        if self._state is None:
            raise RuntimeError("Call solve() first.")
        return self._state

    @functools.cached_property
    def _facets(self) -> FacetFluxes:
        return FacetFluxes(self._operator)

    def facet_fluxes(self) -> np.ndarray:
        """The flow through each local facet, ghosts included, in the last solution.

        It counts outwards on the boundary. `facet_signs` gives its direction elsewhere.
        """
        return self._facets.values(self._solution().flux)

    def facet_signs(self) -> np.ndarray:
        """+1 where a facet's flux counts out of the cell, else -1; shape (owned cells, 2n).

        The columns follow the mesh's connectivity from cells to facets.
        """
        return self._facets.signs.copy()

    def flow_rate(self, tag: Tag) -> float:
        """The flow out through the boundary facets with this tag, or through "all"."""
        facets = self._domain.numbering.entities(self._domain.n - 1)[self._tags.find(tag)]
        return self._domain.comm.allreduce(float(self.facet_fluxes()[facets].sum()))

    def flux_map(self) -> tuple[PETSc.Mat, PETSc.Vec]:
        """The sparse T and the vector t such that the facet fluxes are T p + t.

        p holds the DOFs of a pressure Function, and t is due to the current boundary data and
        gravity.
        """
        self._domain.resume()
        offset = self._boundary.drive(self._operator, 0.0, self._gravity).flux(self._operator)
        return self._facets.matrix(self._public), self._facets.vector(offset)

    def postprocessed_pressure(self) -> fem.Function:
        """A pressure of order r + 1 in discontinuous Q_r, from the last solution, cell by cell."""
        self._domain.resume()
        return postprocess_pressure(self._operator, self._permeability, self._solution())

    def postprocessed_flux(self) -> fem.Function:
        """The last flux in discontinuous vector Q_r, from its values at the nodes.

        It has no error floor on warped hexahedra. Only the flux itself conserves mass.
        """
        self._domain.resume()
        return postprocess_flux(self._operator, self._solution().flux)


def _mean(field: Field) -> float:
    """The mean of the values at the cells' centres."""
    domain, sums = field.domain, np.array([0.0, field.domain.count])
    sample = field.sampler([Grid.tensor(domain, line.gauss(1)[0])])
    with together(domain.comm):
        sums[0] = sum(sample(cells, 0).sum() for cells in domain.chunks(1))
    return float(np.divide(*total(domain.comm, sums)))


def _check_rule(r: int, rule: str) -> None:
    if rule not in ("symmetric", "nonsymmetric"):
        raise ValueError(f"rule must be 'symmetric' or 'nonsymmetric', not {rule!r}.")
    if rule == "nonsymmetric" and r > 1:
        raise ValueError(
            "The non-symmetric rule exists only for r = 1. It freezes the Jacobian and the "
            "permeability at the cell's centre, which is accurate to first order and no more."
        )
