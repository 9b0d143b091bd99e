"""The Hodge Laplace problem."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import Timer
from dolfinx.mesh import Mesh, MeshTags
from petsc4py import PETSc

from basix_qtilde.coefficients.sensitivity import Control, Sensitivity
from basix_qtilde.coefficients.values import Value
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.operators.sensitivity import MixedVectors
from basix_qtilde.parallel import interrupts
from basix_qtilde.problems.functionals import LastSolve, watch_of
from basix_qtilde.problems.hodge.discretisation import Coefficients
from basix_qtilde.problems.hodge.gradient import differentiate_hodge
from basix_qtilde.problems.hodge.model import Conditions, HodgeInput, HodgeModel
from basix_qtilde.problems.updates import require_names
from basix_qtilde.solvers.flux_balance import solve_balanced
from basix_qtilde.solvers.harmonic import HarmonicSolver
from basix_qtilde.solvers.krylov import Krylov
from basix_qtilde.solvers.options import Options, PetscOptions


class HodgeLaplaceProblem:
    """The Hodge Laplace problem for k-forms, in mixed form with a lumped mass for σ.

    Find σ in Q̃_r Λ^(k-1), u in Q_r^- Λ^k and a harmonic p such that, for all τ and v::

        ⟨a σ, τ⟩_h - ⟨b u, dτ⟩ = -∫ ⟨b u, n ∧ Πτ⟩ ds,
        ⟨b (dσ + reaction u + p), v⟩ + ⟨c du, dv⟩ = ⟨b f, v⟩ + ∫ ⟨c du, n ∧ v⟩ ds,

    with u orthogonal to the harmonic forms. The boundary integrals hold the natural data.

    Args:
        mesh: Quadrilaterals or hexahedra.
        k: The degree of the form u, from 0 to n.
        r: The polynomial degree, from 1.
        f: The right-hand side.
        essential: Where the traces of σ and u are given: "all" or a list of facet tags for zero
            traces, or ``{tag: {"sigma": value, "u": value}}``.
        natural: ``{tag: {"u": value, "du": value}}``. The rest of the boundary is natural with
            zero data. In both dicts the tag may be "all", a value is the whole field, of which
            the condition takes its part, and a missing value is zero.
        facet_tags: The tags that the conditions name.
        coefficients: (a, b, c), each None for one. They are read here and by `update`.
        reaction: A scalar that is not negative, read likewise. For a backward Euler step take
            1 / dt, and f = u_old / dt.
        cell_tags: For values given as a dict by cell tag.
        proxy: "hcurl" or "hdiv", for the 1-forms of a 2D problem. The default is "hdiv" for
            k = 2 and "hcurl" otherwise.
        petsc_options: Options for the KSP.
        petsc_options_prefix: Their prefix in PETSc's database.

    Raises:
        ValueError: The mesh has other cells, a degree is out of range, a tag is unknown, a facet
            has two conditions, or a coefficient has the wrong shape or is not positive definite.

    Attributes:
        iterations: The Krylov iterations of the last `solve`.
    """

    def __init__(
        self,
        mesh: Mesh,
        k: int,
        r: int,
        f: Value,
        *,
        essential: Conditions = None,
        natural: Conditions = None,
        facet_tags: MeshTags | None = None,
        coefficients: Coefficients = None,
        reaction: Value | None = None,
        cell_tags: MeshTags | None = None,
        proxy: str | None = None,
        petsc_options: PetscOptions = None,
        petsc_options_prefix: str = "hodge_",
    ) -> None:
        domain = Domain(mesh)
        given = HodgeInput(
            k, r, proxy, facet_tags, cell_tags, f, coefficients, reaction, essential, natural
        )
        self._model = model = HodgeModel(domain, given)
        model.warn_if_rough()
        options = Options(domain.comm, petsc_options, petsc_options_prefix)
        self._solver = HarmonicSolver(model.discrete.operator, Krylov(options))
        self._state: tuple[MixedVectors, LastSolve] | None = None
        self._linear = self._solver.linear
        self.iterations = 0

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP. Its vectors are in an internal basis, not in that of u."""
        return self._linear.ksp

    @interrupts.deferring
    def solve(
        self, f: Value | None = None
    ) -> tuple[fem.Function | None, fem.Function, fem.Function]:
        """Solve for σ, u and the harmonic part p.

        Each call reads the current values of f and the boundary data, and reuses the set-up.

        Args:
            f: A right-hand side that replaces the last one.

        Returns:
            New Functions for σ, u and p. For k = 0, σ is None.

        Raises:
            ConvergenceError: The solver did not reach its tolerance.
            RuntimeError: The mesh has moved, and `update` was not called.
        """
        model, discrete, operator = self._model, self._model.discrete, self._solver.operator
        operator.domain.resume()
        field = model.f if f is None else discrete.field(f, "f", discrete.k)
        before = self._linear.iterations
        with Timer("qtilde: right-hand side"):
            load = discrete.load(field) + model.natural_du()
        if operator.space.is_pressure:
            sigma, u, p = self._solve_pressure(load)
        else:
            sigma, u, p = self._solve_form(load)
        model.f, model.given = field, model.given if f is None else model.given._replace(f=f)
        self.iterations = self._linear.iterations - before
        if self.iterations:
            self._solver.options.report_unused()
        with Timer("qtilde: recovery"):
            first = None if sigma is None else operator.inverse.function(sigma, "sigma")
            functions = first, discrete.function(u, "u"), discrete.function(p, "p")
        data = watch_of(
            operator.comm, [field, *(x for parts in model.data.values() for _, x in parts)]
        )
        harmonic = operator.halo.extend(p) if self._solver.forms.basis.shape[1] else None
        state = MixedVectors(sigma, operator.halo.extend(u), harmonic)
        self._state = state, LastSolve(functions, model.coefficients, data)
        return functions

    @interrupts.deferring
    def update(self, **coefficients: Any) -> None:
        """Read the coefficients and the mesh's coordinates again, and replace those named.

        The index maps are kept, and so is the preconditioner while it serves. If this raises, the
        problem is as it was. Otherwise the last solution is only the next one's first guess.

        Args:
            coefficients: Any of the constructor's f, coefficients, reaction, essential and natural.

        Raises:
            TypeError: A keyword is not one of those.
            ValueError: The constructor would refuse a value.
        """
        old = self._model
        require_names(coefficients, HodgeInput._fields[HodgeInput._fields.index("f") :])
        model = HodgeModel(old.domain.current(), old.given._replace(**coefficients), old)
        if model.domain is not old.domain:
            model.warn_if_rough()
        self._solver = self._solver.renewed(model.discrete.operator)
        if self._state and not self._solver.pieces.shape[1]:
            operator = self._solver.operator
            self._linear.guess = self._state[0].u[: operator.halo.owned] * operator.free()
        self._model, self._state = model, None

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
        if self._state is None:
            raise RuntimeError("Call solve() first.")
        self._model.domain.resume()
        sensitivity, (state, last) = Sensitivity(self._model.domain, control), self._state
        differentiate_hodge(sensitivity, self._model, self._solver, state, last.loads(functional))
        sensitivity.add_functional(functional)
        return sensitivity.result()

    def _solve_pressure(self, load: np.ndarray) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
        solver, drive = self._solver, self._model.drive()
        sigma, u = solve_balanced(solver, load, drive)
        return (
            sigma,
            u,
            solver.forms.part(load - solver.operator.balance(sigma, None)),
        )

    def _solve_form(self, load: np.ndarray) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
        solver, operator = self._solver, self._solver.operator
        given = operator.space.interpolate(
            self._model.data.get(("essential", "u"), []), operator.r + 2
        )
        lifted = (
            self._model.drive().flux(operator) + operator.sigma(given)
            if operator.k and self._model.data
            else None
        )
        if self._model.data:
            load -= operator.balance(lifted, given)
        sigma, u = solver.solve_mixed(load, lifted) if operator.k else (None, solver.solve(load))
        u += given[: operator.halo.owned]
        if ("essential", "u") in self._model.data:
            u -= solver.forms.part(operator.mass(u))
        return sigma, u, solver.forms.part(load)
