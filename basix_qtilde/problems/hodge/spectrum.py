"""The spectrum of the Hodge Laplacian."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from basix_qtilde.parallel import interrupts
from basix_qtilde.problems.hodge.discretisation import Coefficients, Essential, discretise
from basix_qtilde.solvers import eigen
from basix_qtilde.solvers.harmonic import HarmonicSolver
from basix_qtilde.solvers.krylov import Krylov
from basix_qtilde.solvers.options import Options, PetscOptions


@interrupts.deferring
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

    Args:
        mesh: Quadrilaterals or hexahedra.
        k: The form degree, from 0 to n.
        r: The polynomial degree, from 1.
        count: The number of eigenpairs.
        essential: Where the trace is zero: "all", or a list of facet tags. The rest is natural.
        facet_tags: The tags that ``essential`` names.
        coefficients: (a, b, c), the weights in the inner products of σ, u and du. None is one.
        cell_tags: For values given as a dict by cell tag.
        proxy: "hcurl" or "hdiv", for the 1-forms of a 2D problem.
        petsc_options: Options for both SLEPc's EPS and the KSP of the inner solves.
        petsc_options_prefix: Their prefix in PETSc's database.

    Returns:
        The eigenvalues, of shape (count,), with one zero for each harmonic form, and as many
        Functions in Q_r^- Λ^k.

    Raises:
        ValueError: `HodgeLaplaceProblem` would refuse an argument, or the count is out of range.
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
    operator = discrete.operator
    size = operator.comm.allreduce(operator.halo.owned - len(operator.fixed))
    eigen.check_count(count, size)
    if k > 0:
        operator.inverse.warn_if_rough("σ")
    options = Options(operator.comm, petsc_options, petsc_options_prefix)
    eigen.factor_if_small(operator, options)
    solver = HarmonicSolver(operator, Krylov(options))
    modes = list(solver.forms.columns())
    values, zeros = np.zeros(len(modes)), len(modes)
    if count > zeros:
        found, vectors = eigen.lowest_eigenpairs(solver, solver.solve, count - zeros, size - zeros)
        values, modes = np.append(values, found), [*modes, *vectors.T]
    options.report_unused()
    return values[:count], [discrete.function(x, f"mode_{i}") for i, x in enumerate(modes[:count])]
