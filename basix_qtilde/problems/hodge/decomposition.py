"""Harmonic forms, and the Hodge decomposition."""

from typing import NamedTuple

from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from basix_qtilde.coefficients.values import Value
from basix_qtilde.parallel import interrupts
from basix_qtilde.problems.hodge.discretisation import Coefficients, Essential, discretise
from basix_qtilde.solvers.harmonic import HarmonicSolver
from basix_qtilde.solvers.krylov import Krylov
from basix_qtilde.solvers.mass_solver import solve_mass
from basix_qtilde.solvers.options import Options, PetscOptions


@interrupts.deferring
def harmonic_forms(
    mesh: Mesh,
    k: int,
    r: int,
    *,
    essential: Essential = None,
    facet_tags: MeshTags | None = None,
    coefficients: Coefficients = None,
    cell_tags: MeshTags | None = None,
    proxy: str | None = None,
    petsc_options: PetscOptions = None,
    petsc_options_prefix: str = "harmonic_",
) -> list[fem.Function]:
    """A basis of the discrete harmonic k-forms, orthonormal in L2 with the coefficient b.

    The arguments are those of `HodgeLaplaceProblem`.
    """
    discrete = discretise(mesh, k, r, essential, facet_tags, coefficients, cell_tags, proxy)
    options = Options(discrete.domain.comm, petsc_options, petsc_options_prefix)
    solver = HarmonicSolver(discrete.operator, Krylov(options))
    options.report_unused()
    return [
        discrete.function(form, f"harmonic_{i}") for i, form in enumerate(solver.forms.columns())
    ]


class HodgeParts(NamedTuple):
    """The three orthogonal parts of a k-form."""

    exact: fem.Function
    coexact: fem.Function
    harmonic: fem.Function


@interrupts.deferring
def hodge_decomposition(
    mesh: Mesh,
    k: int,
    r: int,
    f: Value,
    *,
    essential: Essential = None,
    facet_tags: MeshTags | None = None,
    coefficients: Coefficients = None,
    cell_tags: MeshTags | None = None,
    proxy: str | None = None,
    petsc_options: PetscOptions = None,
    petsc_options_prefix: str = "hodge_",
) -> HodgeParts:
    """Split the L2 projection of f onto Q_r^- Λ^k into exact, coexact and harmonic parts.

    The exact part is dσ and the harmonic part is p, in the `HodgeLaplaceProblem` with the same
    arguments. On the essential boundary all three parts have zero trace.
    """
    discrete = discretise(mesh, k, r, essential, facet_tags, coefficients, cell_tags, proxy)
    operator, load = discrete.operator, discrete.load(discrete.field(f, "f", k))
    options = Options(operator.comm, petsc_options, petsc_options_prefix)
    solver = HarmonicSolver(operator, Krylov(options))
    whole = solve_mass(operator, load)
    harmonic = solver.forms.part(load)
    if operator.space.m == 1:  # one of the other parts does not exist
        exact = (whole - harmonic) * (k > 0)
    else:
        exact = operator.derivative(solver.solve_mixed(load)[0])
        exact = exact[: operator.halo.owned]
    options.report_unused()
    parts = (exact, whole - harmonic - exact, harmonic)
    return HodgeParts(*map(discrete.function, parts, HodgeParts._fields))
