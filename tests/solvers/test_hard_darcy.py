"""Strong anisotropy and skewed cells with default options, and how the solver is chosen."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import basix_qtilde as qt
import plain_ufl as plain
from basix_qtilde.solvers import difficulty, methods, progress
from benchmarks import families
from meshes import rough, scrambled_mesh
from systems import view

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


pytestmark.append(pytest.mark.filterwarnings("ignore:The mesh is rough"))

DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
CASES = {
    "line": {"ratio": 1000},
    "plane": {"ratio": 1000, "axis": (1, 0.4, 0.6), "plane": True},
    "Kershaw": {"shape": "Kershaw"},
    "jumps": {"ratio": 1000, "jump": ("checkerboard", 1e4)},
    "storage": {"ratio": 1000, "axis": (1, -0.8, 0.3), "storage": 1e3},
}


def solved(n, r, cells=None, one_rank=False, **arguments):
    mesh = scrambled_mesh(n, cells or (24 if n == 2 else 6), one_rank=one_rank)
    problem = families.darcy(mesh, r, **arguments)()
    return problem, problem.solve()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("n", "r", "rule"),
    [(n, r, "symmetric") for n in (2, 3) for r in (1, 2, 3)]
    + [(n, 1, "nonsymmetric") for n in (2, 3)],
)
def test_against_a_direct_solve(n, r, rule, case):
    cells = 4 if (n, r) == (3, 3) else None
    (problem, found), (_, expected) = (
        solved(n, r, cells, rule=rule, petsc_options=o, **CASES[case]) for o in (None, DIRECT)
    )
    assert max(map(plain.distance, found, expected)) < 1e-7
    assert problem.iterations <= 90


@pytest.mark.parametrize("r", [1, 2])
def test_ranks_without_cells_and_a_closed_domain_in_si_units(r):
    mesh, K = scrambled_mesh(2, 24, one_rank=True), 1e-15 * np.array([[587.0, 492], [492, 414]])
    wells = [((0.1, 0.8), 1e-6), ((0.9, 0.3), -1e-6)]
    found, expected = (
        qt.DarcyProblem(mesh, r, K, wells=wells, petsc_options=o).solve() for o in (None, DIRECT)
    )
    assert max(map(plain.distance, found, expected)) < 1e-7


@pytest.mark.parametrize("options", [{}, {"ksp_error_if_not_converged": True}])
def test_the_first_iterations_change_the_method_and_all_are_counted(
    options, monkeypatch, capsys, shared_path
):
    """Too few cells are anisotropic for the sample to decide."""
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_BETWEEN_LINES", 0)
    monkeypatch.setenv("BASIX_QTILDE_PROGRESS", "1")
    monkeypatch.setattr(difficulty, "_SHARE", 0.9)  # for any sample, on any ranks
    mesh = scrambled_mesh(2, 64)
    strong = np.array([[587.0, 492], [492, 414]])[..., None]

    def K(x):
        return np.where(
            np.abs(x[:2] - 0.5).max(0) < 1 / 16,
            strong,
            np.eye(2)[..., None],
        )

    problem = qt.DarcyProblem(
        mesh,
        2,
        K,
        source=lambda x: np.sin(90 * x[0]),
        pressure=lambda x: x[0] * x[1],
        petsc_options=options,
    )
    ksp, steps = problem.solver, []
    ksp.setMonitor(lambda _, step, norm: steps.append(step))
    assert ksp.getPC().getName() == "tpfa_multigrid"
    problem.solve()
    assert problem.solver is ksp and ksp.getPC().getName().startswith("block_icc")
    assert problem.iterations == np.count_nonzero(steps) > ksp.its
    said = f"gave up tpfa_multigrid after {steps.index(0, 1) - 1} iterations"
    assert said in view(ksp, shared_path)
    assert said in MPI.COMM_WORLD.bcast(capsys.readouterr().err)
    assert ksp.getErrorIfNotConverged() == bool(options)


def test_a_change_of_method_keeps_the_incomplete_factor(monkeypatch):
    made, make = [], methods.IncompleteFactor
    monkeypatch.setattr(methods, "IncompleteFactor", lambda s: made.append(s) or make(s))
    problem = families.darcy(scrambled_mesh(2, 24), 2, **CASES["line"])()
    problem._linear._give_up(0)
    found = problem.solve()
    assert problem.solver.getPC().getName() == "block_icc_tpfa"
    assert len(made) == 1
    expected = solved(2, 2, petsc_options=DIRECT, **CASES["line"])[1]
    assert max(map(plain.distance, found, expected)) < 1e-7


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({}, "tpfa_multigrid"),
        ({"ratio": 1000}, "block_icc"),
        ({"ratio": 1000, "petsc_options": {"mg_levels_ksp_max_it": 2}}, "tpfa_multigrid"),
        ({"ratio": 1000, "petsc_options": {"pc_type": "gamg"}}, "from_the_options"),
    ],
)
def test_the_view_tells_the_choice_and_options_override_it(arguments, name, shared_path):
    problem, _ = solved(2, 2, 16, **arguments)
    assert f"PC Object: {name} " in view(problem.solver, shared_path)


def test_an_error_says_what_is_hard():
    with pytest.raises(qt.ConvergenceError, match=r"after 3 it.*vary by.*1e\+04.*across the mesh"):
        solved(2, 2, petsc_options={"ksp_max_it": 3}, **CASES["jumps"])


@pytest.mark.parametrize(("wish", "shown"), [("1", True), ("", False)])
def test_a_long_solve_shows_its_progress(wish, shown, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setenv("BASIX_QTILDE_PROGRESS", wish)
    solved(2, 2)
    assert ("residual" in capsys.readouterr().err) == (shown and MPI.COMM_WORLD.rank == 0)


@pytest.mark.parametrize("r", [1, 2])
def test_the_postprocessed_flux_holds_a_constant_on_warped_hexahedra(r):
    mesh, slope = scrambled_mesh(3, 4, rough(4)), np.array([1.0, -2.0, 0.5])
    rule = "nonsymmetric" if r == 1 else "symmetric"
    problem = qt.DarcyProblem(mesh, r, 1.0, pressure=lambda x: slope @ x, rule=rule)
    flux, exact = problem.solve()[0], -ufl.as_vector(slope)
    assert plain.norm(mesh, problem.postprocessed_flux() - exact) < 1e-8
    assert r > 1 or plain.norm(mesh, flux - exact) > 1e-3
