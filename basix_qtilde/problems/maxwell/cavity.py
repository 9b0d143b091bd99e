"""The resonant modes of a cavity."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.products import InnerProduct
from basix_qtilde.coefficients.values import Value, widen
from basix_qtilde.domain import topology
from basix_qtilde.domain.mesh import Grid
from basix_qtilde.forms import line
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.laplacian import Laplacian
from basix_qtilde.parallel import interrupts
from basix_qtilde.parallel.collective import geometric_mean, together
from basix_qtilde.problems.maxwell.medium import Medium, Walls
from basix_qtilde.solvers import eigen
from basix_qtilde.solvers.harmonic import HarmonicSolver
from basix_qtilde.solvers.krylov import Krylov
from basix_qtilde.solvers.options import Options, PetscOptions


def _typical(field: Field) -> float:
    """The size of a coefficient on 3 components."""
    domain = field.domain
    sample = field.sampler([Grid.tensor(domain, line.gauss(1)[0])])
    with together(domain.comm):
        sizes = [np.abs(widen(sample(c, 0), (3, 3))).max(axis=(1, 2, 3)) for c in domain.chunks(1)]
    values = np.concatenate([np.empty(0), *sizes])
    return geometric_mean(domain.comm, values[values > 0])


def _laplacian(medium: Medium) -> Laplacian:
    """The Hodge Laplacian on 2-forms with E as σ. Its exact modes are the cavity's."""
    domain = medium.domain
    if domain.n == 2:  # the unknown is H = B / μ
        b, c = InnerProduct("pressure", medium.mu), None
    else:  # any weight on div B would do; this one suits the preconditioner
        weight = 1 / (_typical(medium.epsilon) * _typical(medium.mu) ** 2)
        b = medium.magnetic
        c = InnerProduct("density", Field(domain, weight, "weight", [()]))
    return Laplacian(domain, 2, medium.electric, b, c, medium.conducting)


@interrupts.deferring
def maxwell_eigenmodes(
    mesh: Mesh,
    r: int,
    count: int,
    *,
    permittivity: Value = 1.0,
    permeability: Value = 1.0,
    magnetic: Walls = None,
    facet_tags: MeshTags | None = None,
    cell_tags: MeshTags | None = None,
    petsc_options: PetscOptions = None,
    petsc_options_prefix: str = "maxwell_",
) -> tuple[np.ndarray, list[fem.Function]]:
    """The lowest non-zero ω² of curl(μ⁻¹ curl E) = ω² ε E, ascending, and the modes E.

    Args:
        mesh: Quadrilaterals or hexahedra.
        r: The polynomial degree, from 1.
        count: The number of modes.
        permittivity: ε: a scalar, a diagonal or a full tensor.
        permeability: μ, likewise.
        magnetic: Facet tags, or "all", for walls with H × n = 0. The others are conducting.
        facet_tags: The tags that ``magnetic`` names.
        cell_tags: For values given as a dict by cell tag.
        petsc_options: Options for both SLEPc's EPS and the KSP of the inner solves.
        petsc_options_prefix: Their prefix in PETSc's database.

    Returns:
        ω², of shape (count,), and as many Functions in Q̃_r Λ¹. They are orthonormal under the
        lumped mass with ε.

    Raises:
        ValueError: `MaxwellSolver` would refuse an argument, or the count is out of range.
        ConvergenceError: The solver did not reach its tolerance.
    """
    medium = Medium(
        mesh,
        r,
        permittivity=permittivity,
        permeability=permeability,
        magnetic=magnetic,
        absorbing=None,
        facet_tags=facet_tags,
        cell_tags=cell_tags,
    )
    domain, operator = medium.domain, Condensed(_laplacian(medium), r)
    operator.inverse.warn_if_rough("E")
    options = Options(operator.comm, petsc_options, petsc_options_prefix)
    eigen.factor_if_small(operator, options)
    solver = HarmonicSolver(operator, Krylov(options))
    available = (
        domain.comm.allreduce(operator.halo.owned - len(operator.fixed))
        - solver.forms.basis.shape[1]
    )
    if domain.n == 3:  # less the rank of div
        open_cells = (domain.exterior & ~medium.conducting).any(axis=1)
        closed = topology.untouched(domain, *topology.cell_pieces(domain, 2), open_cells).sum()
        available -= domain.comm.allreduce(domain.count) * r**3 - closed
    eigen.check_count(count, available)

    def inverse(load: np.ndarray) -> np.ndarray:
        if domain.n == 2:
            return solver.solve(load)
        # The curl-curl part of S, between two solves, removes the modes of div B.
        return solver.solve(operator.balance(solver.solve_mixed(load)[0], None))

    values, vectors = eigen.lowest_eigenpairs(solver, inverse, count, available)
    options.report_unused()
    fields = (operator.sigma(operator.halo.extend(b)) for b in (vectors / np.sqrt(values)).T)
    return values, [operator.inverse.function(e, f"E_{i}") for i, e in enumerate(fields)]
