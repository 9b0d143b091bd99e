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

    Args:
        mesh: Quadrilaterals or hexahedra.
        k: The form degree, from 0 to n.
        r: The polynomial degree, from 1.
        essential: Where the trace is zero: "all", or a list of facet tags. The rest is natural.
        facet_tags: The tags that ``essential`` names.
        coefficients: (a, b, c), the weights in the inner products of σ, u and du. None is one.
        cell_tags: For values given as a dict by cell tag.
        proxy: "hcurl" or "hdiv", for the 1-forms of a 2D problem.
        petsc_options: Options for the KSP.
        petsc_options_prefix: Their prefix in PETSc's database.

    Returns:
        As many Functions in Q_r^- Λ^k as the relative Betti number, which may be zero.

    Raises:
        ValueError: `HodgeLaplaceProblem` would refuse an argument.
        ConvergenceError: The solver did not reach its tolerance.
    """
    discrete = discretise(
        mesh,
        k,
        r,
        essential=essential,
        facet_tags=facet_tags,
        coefficients=coefficients,
        cell_tags=cell_tags,
        proxy=proxy,
    )
    options = Options(discrete.domain.comm, petsc_options, petsc_options_prefix)
    solver = HarmonicSolver(discrete.operator, Krylov(options))
    options.report_unused()
    return [
        discrete.function(form, f"harmonic_{i}") for i, form in enumerate(solver.forms.columns())
    ]


class HodgeParts(NamedTuple):
    """The three orthogonal parts of a k-form.

    Attributes:
        exact: The part that is d of a (k - 1)-form, such as a gradient.
        coexact: The part that is the coderivative of a (k + 1)-form.
        harmonic: The part whose derivative and coderivative are both zero.
    """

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

    Args:
        mesh: Quadrilaterals or hexahedra.
        k: The form degree, from 0 to n.
        r: The polynomial degree, from 1.
        f: The k-form to split.
        essential: Where the trace is zero: "all", or a list of facet tags. The rest is natural.
        facet_tags: The tags that ``essential`` names.
        coefficients: (a, b, c), the weights in the inner products of σ, u and du. None is one.
        cell_tags: For values given as a dict by cell tag.
        proxy: "hcurl" or "hdiv", for the 1-forms of a 2D problem.
        petsc_options: Options for the KSP.
        petsc_options_prefix: Their prefix in PETSc's database.

    Returns:
        The three parts, which are orthogonal in L2 with the coefficient b.

    Raises:
        ValueError: `HodgeLaplaceProblem` would refuse an argument.
        ConvergenceError: The solver did not reach its tolerance.
    """
    discrete = discretise(
        mesh,
        k,
        r,
        essential=essential,
        facet_tags=facet_tags,
        coefficients=coefficients,
        cell_tags=cell_tags,
        proxy=proxy,
    )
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
