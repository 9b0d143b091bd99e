"""Small flows keep their digits, and a solve that falls short says so."""

import numpy as np
import pytest
import ufl

import basix_qtilde as qt
import plain_ufl as plain
from basix_qtilde.solvers.progress import Progress
from meshes import scrambled_mesh, tag_sides
from plain_ufl import largest

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


def sealed(contrast, seals):
    """K, and the resistance along x, with seals an eighth thick that begin at these x."""

    def permeability(x):
        inside = np.any([(start < x[0]) & (x[0] < start + 0.125) for start in seals], axis=0)
        return np.where(inside, 1 / contrast, 1.0)

    return permeability, 1 + 0.125 * len(seals) * (contrast - 1)


@pytest.mark.parametrize(("n", "r"), [(2, 1), (2, 2), (2, 4), (3, 2)])
@pytest.mark.parametrize(
    ("contrast", "seals"), [(1e12, [0.5]), (1e16, [0.5]), (1e12, [0.25, 0.75])]
)
def test_the_flow_across_seals_is_uniform(n, r, contrast, seals):
    mesh = scrambled_mesh(n, (16, 5, 3)[:n])
    K, resistance = sealed(contrast, seals)
    tags = tag_sides(mesh)
    darcy = qt.DarcyProblem(mesh, r, K, pressure={1: 1.3, 2: 0.3}, facet_tags=tags)
    hodge = qt.HodgeLaplaceProblem(
        mesh,
        n,
        r,
        0.0,
        coefficients=(lambda x: 1 / K(x), None, None),
        natural={1: {"u": 1.3}, 2: {"u": 0.3}},
        essential=range(3, 2 * n + 1),
        facet_tags=tags,
    )
    for problem in (darcy, hodge):
        flux = problem.solve()[0]
        flux.x.array[:] *= resistance
        assert plain.norm(mesh, flux - ufl.unit_vector(0, n)) < 1e-7


def test_a_tiny_flow_under_gravity_comes_with_its_accuracy():
    mesh = scrambled_mesh(2, (16, 5))
    K, resistance = sealed(1e12, [0.5])
    problem = qt.DarcyProblem(
        mesh, 2, K, pressure={1: 1.0, 2: 0.0}, gravity=(2.3, 0.0), facet_tags=tag_sides(mesh)
    )
    with pytest.warns(UserWarning, match="flux is accurate only to about") as caught:
        flux = problem.solve()[0]
    claimed = float(str(caught[0].message).split("about ")[1].split(",")[0])
    error = plain.norm(mesh, flux * resistance / 3.3 - ufl.unit_vector(0, 2))
    assert claimed / 100 < error < claimed


def test_separate_pieces_at_rest_draw_no_warning():
    mesh = scrambled_mesh(2, 9, keep=lambda x: np.abs(x[0] - 0.5) > 0.1)
    problem = qt.DarcyProblem(mesh, 2, 1.0, pressure={1: 1.0, 2: 0.0}, facet_tags=tag_sides(mesh))
    problem.solve()
    assert largest(mesh, problem.facet_fluxes()) < 1e-20


@pytest.mark.parametrize("k", [1, 2])
def test_a_solver_that_stops_early_is_found_out(k):
    problem = qt.HodgeLaplaceProblem(
        scrambled_mesh(2, 12), k, 2, lambda x: x[: 3 - k] ** 2, petsc_options={"pc_type": "jacobi"}
    )
    problem.solver.atol = 1e30  # so that it claims to have converged before it has begun
    with pytest.raises((UserWarning, qt.ConvergenceError), match=r"accurate only|not converge"):
        problem.solve()


def test_a_correcting_pass_stops_at_the_tolerance_of_the_whole_solve(monkeypatch):
    """CG is made to stop early once, so that the true residual fails its check."""
    problem = qt.DarcyProblem(scrambled_mesh(2, 24), 2, 1.0, source=1.0, pressure=0.0)
    expected, ksp, tolerances = problem.solve()[1], problem.solver, []
    usual, watch = problem.iterations, Progress.__call__

    def stop_once(progress, _, step, norm):
        if step == 0:
            tolerances.append(ksp.rtol)
        if len(tolerances) == 1 and step == usual // 2:
            return ksp.ConvergedReason.CONVERGED_RTOL
        return watch(progress, ksp, step, norm)

    monkeypatch.setattr(Progress, "__call__", stop_once)
    assert plain.distance(problem.solve()[1], expected) < 1e-8
    assert tolerances[0] == ksp.rtol == 1e-10 and 1e-8 < tolerances[1] <= 1e-4
    assert problem.iterations < 1.5 * usual
