"""The Hodge Laplace problem."""

from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer
from dolfinx.mesh import Mesh, MeshTags
from petsc4py import PETSc

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.values import Value
from basix_qtilde.domain.boundary import Boundary, Facets
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.domain.tags import Tag, tag_list
from basix_qtilde.operators.roughness import warn_if_rough
from basix_qtilde.problems.hodge.discretisation import Coefficients, Discretisation
from basix_qtilde.solvers.flux_balance import Drive, solve_balanced
from basix_qtilde.solvers.harmonic import HarmonicSolver
from basix_qtilde.solvers.options import Options, PetscOptions
from basix_qtilde.spaces.loads import BoundaryLoad, natural_load
from basix_qtilde.spaces.traces import interpolate_traces
from basix_qtilde.spaces.trimmed import Adder

Conditions = Tag | Sequence[Tag] | Mapping[Tag, Mapping[str, Value] | None] | None

# The data of each kind of condition, with their degrees less k.
_DATA = {"essential": {"sigma": -1, "u": 0}, "natural": {"u": 0, "du": 1}}


class HodgeLaplaceProblem:
    """Find σ in Q̃_r Λ^(k-1), u in Q_r^- Λ^k and a harmonic p such that, for all τ and v,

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
        coefficients: (a, b, c), each None for one. They are read once, here.
        reaction: A scalar that is not negative, also read once. For a backward Euler step take
            1 / dt, and f = u_old / dt.
        cell_tags: For values given as a dict by cell tag.
        proxy: "hcurl" or "hdiv", for the 1-forms of a 2D problem. The default is "hdiv" for
            k = 2 and "hcurl" otherwise.
        petsc_options: Options for the KSP, which is CG with a multilevel preconditioner.
        petsc_options_prefix: Their prefix in PETSc's database.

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
        boundary, fixed = Boundary(domain, facet_tags), np.zeros_like(domain.exterior)
        given = []
        for kind, conditions in (("essential", essential), ("natural", natural)):
            for tag in tag_list(conditions):
                facets = boundary.claim(tag, kind)
                fixed |= facets & (kind == "essential")
                data = conditions[tag] if isinstance(conditions, Mapping) else None
                if data is not None and (
                    not isinstance(data, Mapping) or data.keys() - _DATA[kind]
                ):
                    raise ValueError(
                        f"{kind}[{tag!r}] must be a dict with keys in {[*_DATA[kind]]}."
                    )
                given += [(kind, name, tag, facets, value) for name, value in (data or {}).items()]
        self._discrete = discrete = Discretisation(
            domain, k, r, fixed, coefficients, reaction, cell_tags, proxy
        )
        self._data: dict[tuple[str, str], list[tuple[Facets, Field]]] = {}
        for kind, name, tag, facets, value in given:
            if (kind, name, k) in (("essential", "u", domain.n), ("natural", "u", 0)):
                raise ValueError(f"For k = {k} a value of u is not {kind} data but the other kind.")
            field = discrete.field(value, f"{kind}[{tag!r}][{name!r}]", k + _DATA[kind][name])
            self._data.setdefault((kind, name), []).append((facets, field))
        self._f = discrete.field(f, "f", k)
        operator, du_product = discrete.operator, discrete.operator.laplacian.c
        self._u_load = self._du_load = None
        if ("natural", "u") in self._data:
            self._u_load = natural_load(
                operator.inverse.blocks.space, discrete.proxy(k), discrete.b
            )
        if du_product and ("natural", "du") in self._data:
            self._du_load = BoundaryLoad(
                operator.space, du_product.proxy, r + 2, du_product.coefficient
            )
        if k > 0:
            warn_if_rough(operator.inverse.blocks, operator.inverse.values, "σ")
        options = Options(domain.comm, petsc_options, petsc_options_prefix)
        self._solver = HarmonicSolver(operator, options)
        self._linear = self._solver.linear
        self.iterations = 0

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP. Its vectors are in an internal basis, not in that of u."""
        return self._linear.ksp

    def solve(
        self, f: Value | None = None
    ) -> tuple[fem.Function | None, fem.Function, fem.Function]:
        """New Functions σ, u and p; σ is None for k = 0.

        Each call reads the current values of f and the boundary data, and reuses the set-up.

        Args:
            f: A right-hand side that replaces the last one.

        Raises:
            ConvergenceError: If the linear solver does not reach its tolerance.
        """
        discrete, operator = self._discrete, self._discrete.operator
        operator.domain.resume()
        field = self._f if f is None else discrete.field(f, "f", discrete.k)
        before = self._linear.iterations
        with Timer("qtilde: right-hand side"):
            load = discrete.load(field) + self._natural_du()
        if operator.space.is_pressure:
            sigma, u, p = self._solve_pressure(load)
        else:
            sigma, u, p = self._solve_form(load)
        self._f, self.iterations = field, self._linear.iterations - before
        if self.iterations:
            self._solver.options.report_unused()
        with Timer("qtilde: recovery"):
            first = None if sigma is None else operator.inverse.blocks.function(sigma, "sigma")
            return first, discrete.function(u, "u"), discrete.function(p, "p")

    def _solve_pressure(self, load: np.ndarray) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
        solver, drive = self._solver, self._drive()
        sigma, u = solve_balanced(solver, load, drive)
        return (
            sigma,
            u,
            solver.forms.part(load - solver.operator.balance(sigma, None)),
        )

    def _solve_form(self, load: np.ndarray) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
        solver, operator = self._solver, self._solver.operator
        given = operator.space.interpolate(self._data.get(("essential", "u"), []), operator.r + 2)
        lifted = (
            self._drive().flux(operator) + operator.sigma(given)
            if operator.k and self._data
            else None
        )
        if self._data:
            load -= operator.balance(lifted, given)
        sigma, u = solver.solve_mixed(load, lifted) if operator.k else (None, solver.solve(load))
        u += given[: operator.halo.owned]
        if ("essential", "u") in self._data:
            u -= solver.forms.part(operator.mass(u))
        return sigma, u, solver.forms.part(load)

    def _drive(self) -> Drive:
        """The boundary data that cause a σ when u is zero."""
        blocks = self._discrete.operator.inverse.blocks

        def add_loads(add: Adder) -> None:
            if self._u_load:
                self._u_load.add(
                    lambda cells, loads: add(cells, -loads), self._data["natural", "u"]
                )

        given = self._data.get(("essential", "sigma"), [])
        return Drive(add_loads, interpolate_traces(blocks.space, blocks.layout, given))

    def _natural_du(self) -> np.ndarray:
        operator = self._discrete.operator
        load = operator.space.layout.zeros()
        if self._du_load:
            self._du_load.add(operator.space.adder(load), self._data["natural", "du"])
        return operator.halo.reverse(load)[: operator.halo.owned] * operator.free()
