"""Harmonic forms, the Hodge decomposition, and the spectrum of the Hodge Laplacian."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from basix_qtilde.operators.boundary import Boundary, Tag
from basix_qtilde.operators.domain import Domain
from basix_qtilde.operators.fields import Value
from basix_qtilde.problems.setting import Coefficients, HodgeSetting
from basix_qtilde.solvers import eigen
from basix_qtilde.solvers.harmonic import HarmonicSolver
from basix_qtilde.solvers.mass import solve_mass
from basix_qtilde.solvers.options import PetscOptions

Essential = Tag | Sequence[Tag] | None


def _setting(
    mesh: Mesh,
    k: int,
    r: int,
    essential: Essential,
    facet_tags: MeshTags | None,
    coefficients: Coefficients,
    cell_tags: MeshTags | None,
    proxy: str | None,
) -> HodgeSetting:
    domain = Domain(mesh)
    fixed = Boundary(domain, facet_tags).claim_all(essential, "essential")
    return HodgeSetting(domain, k, r, fixed, coefficients, None, cell_tags, proxy)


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
    setting = _setting(mesh, k, r, essential, facet_tags, coefficients, cell_tags, proxy)
    solver = HarmonicSolver(setting.operator, petsc_options, petsc_options_prefix)
    return [setting.function(form, f"harmonic_{i}") for i, form in enumerate(solver.forms())]


class HodgeParts(NamedTuple):
    """The three orthogonal parts of a k-form."""

    exact: fem.Function
    coexact: fem.Function
    harmonic: fem.Function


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
    setting = _setting(mesh, k, r, essential, facet_tags, coefficients, cell_tags, proxy)
    operator, load = setting.operator, setting.load(setting.field(f, "f", k))
    solver = HarmonicSolver(operator, petsc_options, petsc_options_prefix)
    whole = solve_mass(operator, load)
    harmonic = solver.basis @ solver.coefficients(load)
    if operator.space.m == 1:  # one of the other parts does not exist
        exact = (whole - harmonic) * (k > 0)
    else:
        exact = operator.derivative(operator.sigma(operator.halo.extend(solver.solve(load)[0])))
        exact = exact[: operator.halo.owned]
    parts = (exact, whole - harmonic - exact, harmonic)
    return HodgeParts(*map(setting.function, parts, HodgeParts._fields))


def hodge_eigenpairs(
    mesh: Mesh,
    k: int,
    r: int,
    count: int,
    *,
    essential: Essential = None,
    facet_tags: MeshTags | None = None,
    coefficients: Coefficients = None,
    cell_tags: MeshTags | None = None,
    proxy: str | None = None,
    petsc_options: PetscOptions = None,
    petsc_options_prefix: str = "hodge_",
) -> tuple[np.ndarray, list[fem.Function]]:
    """The lowest eigenvalues of the Hodge Laplacian, ascending, and their orthonormal modes u.

    Each harmonic form gives one zero. ``petsc_options`` reach both SLEPc's EPS and the KSP of
    the inner solves. The other arguments are those of `HodgeLaplaceProblem`.
    """
    setting = _setting(mesh, k, r, essential, facet_tags, coefficients, cell_tags, proxy)
    operator = setting.operator
    size = operator.comm.allreduce(operator.halo.owned - len(operator.fixed))
    eigen.check_count(count, size)
    options = (eigen.factor_if_small(operator, petsc_options), petsc_options_prefix)
    solver = HarmonicSolver(operator, *options)
    modes = list(solver.forms())
    values, zeros = np.zeros(len(modes)), len(modes)
    if count > zeros:
        found, vectors = eigen.lowest_eigenpairs(
            operator, lambda load: solver.solve(load)[0], count - zeros, size - zeros, *options
        )
        values, modes = np.append(values, found), [*modes, *vectors.T]
    return values[:count], [setting.function(x, f"mode_{i}") for i, x in enumerate(modes[:count])]
