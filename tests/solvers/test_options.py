"""An option takes effect or is reported, and a direct solve uses what PETSc has."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from petsc4py import PETSc

import basix_qtilde as qt
import plain_ufl as plain
from basix_qtilde.solvers import direct
from meshes import scrambled_mesh

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}


@pytest.fixture
def database():
    options = PETSc.Options()
    before = options.getAll()
    yield options
    for name in options.getAll().keys() - before:
        del options[name]


def ring():
    return scrambled_mesh(2, 6, keep=lambda x: np.abs(x - 0.5).max(0) > 0.2)


def load(x):
    return np.array([np.sin(3 * x[1]), x[0] ** 2])


CALLS = {
    "darcy": lambda **o: qt.DarcyProblem(ring(), 2, 1.0, source=1.0, pressure=0.0, **o).solve(),
    "hodge": lambda **o: qt.HodgeLaplaceProblem(ring(), 1, 2, load, **o).solve(),
    "harmonic": lambda **o: qt.harmonic_forms(ring(), 1, 2, **o),
    "decomposition": lambda **o: qt.hodge_decomposition(ring(), 1, 2, load, **o),
    "eigenpairs": lambda **o: qt.hodge_eigenpairs(ring(), 1, 2, 3, **o),
    "cavity": lambda **o: qt.maxwell_eigenmodes(ring(), 2, 2, **o),
}


@pytest.mark.parametrize("call", CALLS)
def test_unused_options_are_named_and_used_ones_are_not(call, database):
    database["mine_pc_typo"] = "lu"
    options = {"ksp_rtoll": 1e-3, "ksp_rtol": 1e-9, "-KSP_type": "cg", "pc_ilu_levels": 2}
    with pytest.warns(UserWarning, match=r"not used: ksp_rtoll, pc_ilu_levels, pc_typo\."):
        CALLS[call](petsc_options=options, petsc_options_prefix="mine_")
    assert [name for name in database.getAll() if name.startswith("mine_")] == ["mine_pc_typo"]


@pytest.mark.parametrize("call", CALLS)
def test_the_database_overrides_the_defaults(call, database):
    database["mine_pc_type"], database["mine_ksp_max_it"] = "jacobi", 1
    with pytest.raises(qt.ConvergenceError, match="after 1 iter"):
        CALLS[call](petsc_options_prefix="mine_")
    CALLS[call](petsc_options_prefix="mine_", petsc_options={"ksp_max_it": 5000})


def test_options_that_petsc_reads_only_while_it_solves():
    options = {"mg_levels_pc_type": "bjacobi", "mg_levels_sub_pc_type": "icc", "pc_type": "gamg"}
    problem = qt.DarcyProblem(
        scrambled_mesh(2, 24), 1, 1.0, source=1.0, pressure=0.0, petsc_options=options
    )
    problem.solve()
    pc = problem.solver.getPC()
    smoother = pc.getMGSmoother(pc.getMGLevels() - 1).getPC()
    assert smoother.getOptionsPrefix().startswith("darcy_mg_levels")
    assert smoother.getType() == "bjacobi"


@pytest.mark.parametrize(("given", "rtol"), [({}, 1e-10), ({"ksp_rtol": 1e-12}, 1e-12)])
def test_a_direct_solve_is_refined_to_the_tolerance(given, rtol):
    mesh = scrambled_mesh(2, 6)  # the constants make the factored matrix a shifted one
    x = ufl.SpatialCoordinate(mesh)[0]
    problem = qt.HodgeLaplaceProblem(mesh, 0, 3, 12 * x - 6, petsc_options={**DIRECT, **given})
    assert problem.solver.rtol == rtol
    assert plain.norm(mesh, problem.solve()[1] - (3 * x**2 - 2 * x**3 - 0.5)) < rtol


@pytest.mark.parametrize("option", [{"eps_smallest_real": None}, {"st_type": "sinvert"}])
def test_options_that_would_give_other_eigenvalues_are_refused(option):
    with pytest.raises(ValueError, match="lowest eigenvalues"):
        CALLS["cavity"](petsc_options=option)


def test_an_option_that_cannot_apply_is_reported():
    with pytest.warns(UserWarning, match="not used: mat_type"):
        CALLS["hodge"](petsc_options={"mat_type": "aij"})


@pytest.mark.parametrize("packages", [[], ["superlu_dist"]])
def test_a_petsc_without_mumps(packages, monkeypatch):
    warnings.filterwarnings("ignore", "This PETSc has no package")
    expected = CALLS["hodge"]()[1], CALLS["cavity"]()[0]
    monkeypatch.setattr(direct, "_PACKAGES", {name: direct._PACKAGES[name] for name in packages})
    for options in ({}, DIRECT, {"pc_type": "cholesky"}):
        assert plain.distance(CALLS["hodge"](petsc_options=options)[1], expected[0]) < 1e-7
    np.testing.assert_allclose(CALLS["cavity"]()[0], expected[1], rtol=1e-8)
    if MPI.COMM_WORLD.size > 1 and not packages:
        with pytest.warns(UserWarning, match="each rank factors.*MUMPS"):
            CALLS["darcy"](petsc_options=DIRECT)
