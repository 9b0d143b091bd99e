"""Darcy flow: a multipoint flux method of any order."""

import functools
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import Timer
from dolfinx.mesh import Mesh, MeshTags
from petsc4py import PETSc

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.sensitivity import Control, Sensitivity
from basix_qtilde.coefficients.values import Value
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.domain.tags import Tag
from basix_qtilde.elements import check_degree
from basix_qtilde.forms import line
from basix_qtilde.kernels import relaxation
from basix_qtilde.operators.sensitivity import MixedVectors
from basix_qtilde.parallel import interrupts
from basix_qtilde.parallel.collective import together, total
from basix_qtilde.parallel.memory import trim_heap
from basix_qtilde.problems.darcy.conditions import ByFacet, Robin
from basix_qtilde.problems.darcy.gradient import differentiate_darcy, transposed_operator
from basix_qtilde.problems.darcy.gravity import warn_of_rounding
from basix_qtilde.problems.darcy.model import DarcyInput, DarcyModel
from basix_qtilde.problems.darcy.postprocessing import (
    Solution,
    postprocess_flux,
    postprocess_pressure,
)
from basix_qtilde.problems.darcy.sources import Wells, check_balance
from basix_qtilde.problems.functionals import LastSolve, sigma_load, u_load, watch_of
from basix_qtilde.problems.updates import require_names
from basix_qtilde.solvers.flux_balance import solve_balanced
from basix_qtilde.solvers.harmonic import HarmonicSolver
from basix_qtilde.solvers.krylov import Krylov
from basix_qtilde.solvers.options import Options, PetscOptions
from basix_qtilde.spaces.public import PublicSpace


class _State(NamedTuple):
    """The last solve. Its ``previous`` pressure is that above the ``level``."""

    solution: Solution
    level: float
    previous: Field
    functions: LastSolve


class DarcyProblem:
    """Darcy flow by the multipoint flux mixed method, at any order.

    The flux u is in Q̃_r Λ^(n-1), the pressure p is in discontinuous Q_(r-1), and::

        u = -K (grad p - gravity),    storage (p - previous) + div u = source + wells.

    A boundary with no condition is closed. In a closed part of the mesh with no storage the
    sources must balance, and the pressure has zero mean.

    Args:
        mesh: Quadrilaterals or hexahedra.
        r: The polynomial degree, from 1.
        permeability: K, over the viscosity: a scalar, a diagonal or a full tensor.
        source: The volume injected per unit volume and time.
        pressure: ``{tag: value}``, or one value for the whole boundary.
        flux: The outward normal flux, given like the pressure. Of a vector, its normal part counts.
        robin: Pairs (α, g), given like the pressure, for u · n = α (p - g) with α > 0.
        wells: A list of (point, rate), the same on all ranks. A positive rate injects.
        gravity: A vector: the density times the acceleration.
        storage: A scalar that is not negative: porosity times compressibility over the time step.
        facet_tags: The tags that the conditions name.
        cell_tags: For a permeability, source, gravity or storage given as a dict by cell tag.
        rule: "symmetric", or at r = 1 "nonsymmetric", which keeps its order on rough meshes.
        petsc_options: Options for the KSP.
        petsc_options_prefix: Their prefix in PETSc's database.

    The permeability, the storage and α are read here and by `update`. Each `solve` reads the
    current values of the source, the boundary data and gravity.

    Raises:
        ValueError: The mesh has other cells, a tag is unknown, a facet has two conditions, or a
            coefficient has the wrong shape or is not positive definite.

    Attributes:
        iterations: The Krylov iterations of the last `solve`.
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
        domain = Domain(mesh)
        check_degree(domain.n, domain.n, r)
        _check_rule(r, rule)
        if r > 1:
            relaxation.prepare(domain.n, r)  # for the default preconditioner
        given = DarcyInput(
            r,
            rule,
            facet_tags,
            cell_tags,
            permeability,
            storage,
            robin,
            source,
            pressure,
            flux,
            wells,
            gravity,
        )
        self._model = model = DarcyModel(domain, given)
        model.warn_if_rough()
        self._new_options = functools.partial(
            Options, domain.comm, dict(petsc_options or {}), petsc_options_prefix
        )
        self._solver = HarmonicSolver(model.operator, Krylov(self._new_options()))
        self._linear, self._public = self._solver.linear, PublicSpace(model.operator.space)
        self._state: _State | None = None
        self.iterations = 0
        model.operator.release()

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP. Its vectors are in an internal basis, not in that of p."""
        return self._linear.ksp

    @interrupts.deferring
    def solve(
        self,
        *,
        source: Value | None = None,
        wells: Wells | None = None,
        previous: Value | None = None,
    ) -> tuple[fem.Function, fem.Function]:
        """Solve for the flux and the pressure. Each call reuses the set-up.

        Args:
            source: A source that replaces the last one.
            wells: Wells that replace the last ones.
            previous: The pressure before this time step; zero by default.

        Returns:
            New Functions for the flux and the pressure.

        Raises:
            ConvergenceError: The solver did not reach its tolerance.
            ValueError: The sources of a closed domain do not balance, or a well is off the mesh.
            RuntimeError: The mesh has moved, and `update` was not called.
        """
        model, solver, before = self._model, self._solver, self._linear.iterations
        operator, boundary = model.operator, model.boundary
        model.domain.resume()
        if previous is not None and model.storage_load is None:
            raise ValueError("A previous pressure has no effect without a storage term.")
        field = model.source if source is None else model.scalar(source, "source")
        rates = model.wells if wells is None else model.well_load(wells)
        old = model.scalar(previous, "previous")
        with Timer("qtilde: right-hand side"):
            # The unknown is the pressure above a level, which may be far larger than its changes.
            level = boundary.level()
            if level is None:
                level = 0.0 if previous is None else _mean(old)
            load = model.source_load.vector(field)
            if solver.pieces.shape[1]:
                check_balance(
                    operator, solver.pieces, boundary, source=field, supply=load, wells=rates
                )
            load += rates
            if model.storage_load:
                load += model.storage_load.vector(old.minus(level))
        sigma, p = solve_balanced(
            solver, load, boundary.drive(operator, level, model.gravity), is_balanced=True
        )
        p += level * (1 - solver.pieces.sum(axis=1))
        gravity = model.gravity and model.gravity.snapshot()
        if gravity:
            gravity.record([model.nodes], one_sided=True)
        del load
        if self._state is None and sigma.nbytes > 2**25:  # the flux's Function sets the peak
            trim_heap()
        with Timer("qtilde: recovery"):
            functions = (
                operator.inverse.function(sigma, "flux"),
                self._public.function(p, "pressure"),
            )
        replaced: dict[str, Any] = {"source": source, "wells": wells}
        model.given = model.given._replace(
            **{name: x for name, x in replaced.items() if x is not None}
        )
        model.source, model.wells = field, rates
        data = watch_of(operator.comm, [field, old, model.gravity, *boundary.data()])
        last = LastSolve(functions, model.coefficients, data)
        self._state = _State(Solution(sigma, p, gravity), level, old.minus(level), last)
        self.iterations = self._linear.iterations - before
        if gravity:
            warn_of_rounding(operator, gravity, sigma, p, self.solver.rtol)
        if self.iterations:
            solver.options.report_unused()
        return functions

    @interrupts.deferring
    def update(self, **coefficients: Any) -> None:
        """Read the coefficients and the mesh's coordinates again, and replace those named.

        The index maps are kept, and so is the preconditioner while it serves. If this raises, the
        problem is as it was. Otherwise the last solution is only the next one's first guess.

        Args:
            coefficients: Any of the constructor's permeability, storage, robin, source, pressure,
                flux, wells and gravity.

        Raises:
            TypeError: A keyword is not one of those.
            ValueError: The constructor would refuse a value.
        """
        old = self._model
        require_names(coefficients, DarcyInput._fields[DarcyInput._fields.index("permeability") :])
        model = DarcyModel(old.domain.current(), old.given._replace(**coefficients), old)
        public = self._public
        if model.domain is not old.domain:
            model.warn_if_rough()
            public = PublicSpace(model.operator.space, public.V)
        self._solver = self._solver.renewed(model.operator)
        if self._state and not self._solver.pieces.shape[1]:
            self._linear.guess = self._state.solution.pressure - self._state.level
        self._model, self._public, self._state = model, public, None

    @interrupts.deferring
    def gradient(self, functional: ufl.Form, control: Control) -> fem.Function | np.ndarray:
        """The derivative of an integral of the last solve's Functions, by one adjoint solve.

        Args:
            functional: A UFL form with no arguments, in the Functions that `solve` returned.
            control: A Function or Constant in the UFL expression of any coefficient or datum.

        Returns:
            The derivative in each DOF, as a Function in the control's space or an array.

        Raises:
            RuntimeError: There is no solution for the current coefficients and data.
            ValueError: Nothing depends on the control, or it enters through a callable.
        """
        model, state = self._model, self._last()
        model.domain.resume()
        sensitivity = Sensitivity(model.domain, control)
        on_flux, on_pressure = state.functions.loads(functional)
        loads = sigma_load(model.operator, on_flux), u_load(self._public, on_pressure)
        solver = self._solver
        if not model.operator.laplacian.symmetric:
            solver = HarmonicSolver(transposed_operator(model), Krylov(self._new_options()))
            solver.linear.ksp.setTolerances(*self.solver.getTolerances())
        solution = MixedVectors(state.solution.flux, state.solution.pressure - state.level)
        differentiate_darcy(
            sensitivity, model, solver, state=solution, previous=state.previous, loads=loads
        )
        sensitivity.add_functional(functional)
        return sensitivity.result()

    def _last(self) -> _State:
        if self._state is None:
            raise RuntimeError("Call solve() first.")
        return self._state

    def _derived(self, function: fem.Function) -> fem.Function:
        self._last().functions.derived.add(function.count())
        return function

    def facet_fluxes(self) -> np.ndarray:
        """The flow through each local facet, ghosts included, in the last solution.

        It counts outwards on the boundary. `facet_signs` gives its direction elsewhere.

        Returns:
            The flows by the mesh's facet index; shape (local facets,).

        Raises:
            RuntimeError: There is no solution: call `solve` first.
        """
        return self._model.facets.values(self._last().solution.flux)

    def facet_signs(self) -> np.ndarray:
        """The direction in which `facet_fluxes` counts, seen from each cell.

        Returns:
            +1 where the flow counts out of the cell, else -1; shape (owned cells, 2n). The
            columns follow the mesh's connectivity from cells to facets.
        """
        return self._model.facets.signs.copy()

    def flow_rate(self, tag: Tag) -> float:
        """The flow out through a part of the boundary, in the last solution.

        Args:
            tag: A facet tag, or "all" for the whole boundary.

        Returns:
            The volume in unit time, the same on all ranks.

        Raises:
            RuntimeError: There is no solution: call `solve` first.
            ValueError: No boundary facet has this tag.
        """
        facets = self._model.domain.numbering.entities(self._model.domain.n - 1)[
            self._model.tags.find(tag)
        ]
        return self._model.domain.comm.allreduce(float(self.facet_fluxes()[facets].sum()))

    def flux_map(self) -> tuple[PETSc.Mat, PETSc.Vec]:
        """The sparse T and the vector t such that the facet fluxes are T p + t.

        p holds the DOFs of a pressure Function, and t is due to the current boundary data and
        gravity.

        Returns:
            T, of shape (facets, pressure DOFs), and t, of shape (facets,).
        """
        self._model.domain.resume()
        offset = self._model.boundary.drive(self._model.operator, 0.0, self._model.gravity).flux(
            self._model.operator
        )
        return self._model.facets.matrix(self._public), self._model.facets.vector(offset)

    def postprocessed_pressure(self) -> fem.Function:
        """A pressure of order r + 1 in discontinuous Q_r, from the last solution, cell by cell.

        Returns:
            A new scalar Function.

        Raises:
            RuntimeError: There is no solution: call `solve` first.
        """
        self._model.domain.resume()
        return self._derived(
            postprocess_pressure(
                self._model.operator, self._model.permeability, self._last().solution
            )
        )

    def postprocessed_flux(self) -> fem.Function:
        """The last flux in discontinuous vector Q_r, from its values at the nodes.

        It has no error floor on warped hexahedra. Only the flux itself conserves mass.

        Returns:
            A new Function with n components.

        Raises:
            RuntimeError: There is no solution: call `solve` first.
        """
        self._model.domain.resume()
        return self._derived(postprocess_flux(self._model.operator, self._last().solution.flux))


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
