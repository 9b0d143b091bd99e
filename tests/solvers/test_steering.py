"""What a user sets on `problem.solver`, or names in `qtilde_method`, is what runs."""

from itertools import pairwise

import numpy as np
import pytest
from petsc4py import PETSc

import basix_qtilde as qt
import plain_ufl as plain
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.solvers.preconditioners.algebraic import HAS_HYPRE
from meshes import scrambled_mesh
from solvers import PROBLEMS, answer, ksp_of, ring
from systems import view

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(scope="module", params=PROBLEMS)
def case(request):
    """A function that makes the problem anew, and its answer by a direct solve."""
    mesh, make = ring(), PROBLEMS[request.param]
    expected = answer(make(mesh, petsc_options={"ksp_type": "preonly", "pc_type": "lu"}))
    return lambda **options: make(mesh, petsc_options=options), expected


def test_a_monitor_sees_each_iteration_on_any_ranks(case, shared_path):
    problem, steps = case[0](), []
    ksp = ksp_of(problem)
    ksp.setMonitor(lambda _, step, norm: steps.append(step))
    assert plain.distance(answer(problem), case[1]) < 1e-7
    # Each pass of refinement counts from zero, and the KSP then holds their sum.
    assert ksp.reason > 0 and steps[0] == 0 and all(b in (0, a + 1) for a, b in pairwise(steps))
    assert ksp.its == np.count_nonzero(steps) or isinstance(problem, qt.NonlinearProblem)
    if "An inner solve" not in view(ksp, shared_path):
        assert np.count_nonzero(steps) == problem.iterations > 0


def test_a_tolerance_and_a_limit_take_effect(case):
    counts = []
    for rtol in 1e-3, 1e-12:
        problem = case[0](ksp_rtol=1e-8)
        ksp_of(problem).setTolerances(rtol=rtol)
        answer(problem)
        assert ksp_of(problem).rtol == rtol
        counts.append(ksp_of(problem).its)
    if ksp_of(problem).getPC().getName() != "direct":
        assert counts[0] < counts[1]
        ksp_of(problem).setTolerances(max_it=1)
        with pytest.raises(qt.ConvergenceError, match="after 1 iter"):
            answer(problem)


@pytest.mark.parametrize("before", [False, True], ids=["at once", "after a solve"])
@pytest.mark.parametrize(
    ("ksp_type", "pc_type"),
    [(None, "gamg"), (None, "jacobi"), ("bcgs", "bjacobi"), ("preonly", "lu"), ("fgmres", None)],
)
def test_types_set_on_the_ksp_hold(case, ksp_type, pc_type, before):
    problem = case[0]()
    ksp, pc = ksp_of(problem), ksp_of(problem).getPC()
    if before:
        answer(problem)
    if ksp_type:
        ksp.setType(ksp_type)
    if pc_type:
        pc.setType(pc_type)
    for _ in range(2):
        assert plain.distance(answer(problem), case[1]) < 1e-6
        assert ksp.getType() == (ksp_type or ksp.getType()) and ksp.getPC() == pc
        assert pc.getType() == (pc_type or pc.getType())
        if hasattr(problem, "update"):
            problem.update()


def test_a_pc_of_the_users_own_on_any_ranks(case):
    class Counting:
        calls = 0

        def apply(self, _, x, y):
            self.calls += 1
            x.copy(y)

    problem, context = case[0](), Counting()
    ksp_of(problem).setPC(PETSc.PC().createPython(context, ksp_of(problem).comm))
    assert plain.distance(answer(problem), case[1]) < 1e-6
    assert context.calls >= problem.iterations > 10


def test_an_error_under_petscs_flag_is_of_both_kinds_on_any_ranks(case):
    problem = case[0](ksp_error_if_not_converged=True, ksp_max_it=2000, pc_type="jacobi")
    ksp_of(problem).max_it = 2
    with pytest.raises(qt.ConvergenceError, match="after 2 iter") as caught:
        answer(problem)
    assert isinstance(caught.value, PETSc.Error) and caught.value.ierr == 91
    ksp_of(problem).max_it = 2000
    assert plain.distance(answer(problem), case[1]) < 1e-6


@pytest.mark.parametrize(
    ("kind", "name", "alias"),
    [
        ("darcy-1", "tpfa_multigrid", "two_point_multigrid"),
        ("darcy-1", "mpfa_multigrid", "multipoint_multigrid"),
        ("darcy-1", "mpfa_multigrid", "multipoint_multigrid_by_its_own_couplings"),
        ("darcy-2", "block_icc", "incomplete_factor"),
        ("darcy-2", "block_icc_tpfa", "incomplete_factor_and_two_point_multigrid"),
        ("darcy-skew", "direct", "factorisation"),
        ("hodge", "auxiliary_space", "saddle_point"),
        ("saddle", "p_multigrid", "multigrid_in_the_degree"),
        ("scalar", "lor_multigrid", "subgrid_multigrid"),
        ("forms", "block_icc", "incomplete_factor"),
        ("forms", "additive_schwarz", "ADDITIVE_SCHWARZ"),
        ("forms-drift", "block_icc", "incomplete_factor"),
        ("forms-drift", "direct", "factorisation"),
        ("forms-coupled", "additive_schwarz", "ADDITIVE_SCHWARZ"),
        ("forms-coupled", "block_multigrid", "BLOCK_MULTIGRID"),
        ("newton", "block_icc", "incomplete_factor"),
    ],
)
def test_each_method_by_name_in_the_options(kind, name, alias, shared_path):
    def scalar(mesh, **options):
        return qt.HodgeLaplaceProblem(mesh, 0, 2, lambda x: np.sin(3 * x[0]), **options)

    mesh, make = ring(), PROBLEMS.get(kind, scalar)
    expected = answer(make(mesh))
    for given in name, alias:
        problem = make(mesh, petsc_options={"qtilde_method": given})
        assert plain.distance(answer(problem), expected) < 1e-7
        assert f"PC Object: {name} " in view(problem.solver, shared_path)


@pytest.mark.parametrize(
    ("kind", "name", "message"),
    [
        ("darcy-2", "mpfa_multigrid", "only for k = n and r = 1.*takes tpfa_multigrid, block_icc"),
        ("hodge", "multigrid", "not a method.*takes p_multigrid, auxiliary_space, direct"),
        ("forms", "p_multigrid", "only for k < n"),
        (
            "forms-coupled",
            "tpfa_multigrid",
            "no Hodge Laplacian.*block_multigrid, direct, additive_s",
        ),
    ],
)
def test_a_method_that_cannot_apply_is_refused_on_all_ranks(kind, name, message):
    with pytest.raises(ValueError, match=message):
        answer(PROBLEMS[kind](ring(), petsc_options={"qtilde_method": name}))


def test_a_method_beside_a_pc_type_is_reported():
    options = {"qtilde_method": "block_icc", "pc_type": "jacobi"}
    with pytest.warns(UserWarning, match="not used: qtilde_method"):
        answer(PROBLEMS["darcy-2"](ring(), petsc_options=options))


@pytest.mark.parametrize("pc_type", ["hypre", "gamg"])
@pytest.mark.parametrize("kind", ["darcy-1", "darcy-skew", "forms"])
def test_petscs_multigrid_gets_s_from_the_kernels(kind, pc_type, monkeypatch):
    mesh, options = ring(), {"pc_type": pc_type}
    expected = answer(PROBLEMS[kind](mesh))
    monkeypatch.delattr(Condensed, "assemble")
    monkeypatch.delattr(
        "basix_qtilde.problems.variational.schur_complement.SchurComplement.assemble"
    )
    if pc_type == "hypre" and not HAS_HYPRE:
        with pytest.raises(ValueError, match="has no hypre"):
            PROBLEMS[kind](mesh, petsc_options=options)
        return
    problem = PROBLEMS[kind](mesh, petsc_options=options)
    assert plain.distance(answer(problem), expected) < 1e-7
    assert problem.solver.getPC().getType() == pc_type


def test_options_reach_boomeramg_and_the_eigenvalue_solver(shared_path):
    mesh = scrambled_mesh(2, 12)
    values = [
        qt.hodge_eigenpairs(mesh, 1, 2, 3, petsc_options=options)[0]
        for options in (None, {"qtilde_method": "auxiliary_space"})
    ]
    np.testing.assert_allclose(*values, rtol=1e-7)
    option = "pc_hypre_boomeramg_strong_threshold" if HAS_HYPRE else "pc_gamg_threshold"
    for kind in "darcy-1", "darcy-2":
        problem = PROBLEMS[kind](mesh, petsc_options={option: 0.0625})
        problem.solve()
        assert "0.0625" in view(problem.solver, shared_path)


@pytest.mark.parametrize("pc_type", [None, "jacobi"])
@pytest.mark.parametrize("kind", ["darcy-1", "forms", "forms-coupled"])
def test_another_prefix_and_the_database(kind, pc_type):
    mesh, database = ring(), PETSc.Options("later_")
    usual, problem = (PROBLEMS[kind](mesh) for _ in range(2))
    expected, given = answer(usual), {"ksp_type": "gmres", "pc_type": pc_type}
    given = {name: value for name, value in given.items() if value}
    problem.solver.setOptionsPrefix("later_")
    for name, value in given.items():
        database[name] = value
    problem.solver.setFromOptions()
    for name in given:
        del database[name]
    assert plain.distance(answer(problem), expected) < 1e-7
    assert problem.solver.getType() == "gmres"
    assert problem.solver.getPC().getType() == (pc_type or usual.solver.getPC().getType())


@pytest.mark.parametrize(
    ("kind", "ksp_type", "name"),
    [
        ("darcy-skew", "gmres", "block_icc"),
        ("darcy-skew", "cg", "tpfa_multigrid"),
        ("saddle", "gmres", "auxiliary_space"),
    ],
)
def test_a_krylov_method_gets_the_first_preconditioner_that_suits_it(kind, ksp_type, name):
    mesh = ring()
    problem = PROBLEMS[kind](mesh, petsc_options={"ksp_type": ksp_type})
    assert plain.distance(answer(problem), answer(PROBLEMS[kind](mesh))) < 1e-7
    assert (problem.solver.getType(), problem.solver.getPC().getName()) == (ksp_type, name)
