"""An updated problem equals a new one."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.common import timing

import basix_qtilde as qt
import plain_ufl as plain
from meshes import scrambled_mesh, smooth, tag_sides

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:The mesh is rough"),
]


def assert_same(problem, fresh):
    for found, expected in zip(problem.solve()[:2], fresh.solve(), strict=False):
        assert expected is None or plain.distance(found, expected) < 1e-7


def field(mesh, seed, spread):
    values = plain.random_function(fem.functionspace(mesh, ("DG", 0)), seed)
    values.x.array[:] = np.exp(spread * values.x.array)
    return values


@pytest.mark.parametrize(("n", "r"), [(2, 1), (2, 3), (3, 2)])
def test_darcy(n, r):
    mesh = scrambled_mesh(n, 8 if n == 2 else 3)
    K = field(mesh, 0, 0.5)
    given = {"permeability": K, "source": 1.0, "pressure": {1: 0.0}}
    fixed = {"facet_tags": tag_sides(mesh), "petsc_options": {"ksp_rtol": 1e-12}}
    problem = qt.DarcyProblem(mesh, r, **given, **fixed)
    solver = problem.solver
    problem.solve()

    def check(**changes):
        problem.update(**changes)
        given.update(changes)
        assert_same(problem, fresh := qt.DarcyProblem(mesh, r, **given, **fixed))
        assert problem.flow_rate(1) == pytest.approx(fresh.flow_rate(1), abs=1e-8)

    for spread in (0.1, 3):
        K.x.array[:] *= field(mesh, 1, spread).x.array
        check()
    check(permeability=np.eye(n) + 0.4, storage=10.0)
    check(storage=1e4, robin={2: (2.0, 1.0)})
    mesh.geometry.x[:, :n] = smooth(mesh.geometry.x[:, :n])
    check()
    mesh.geometry.x[:, 0] *= -1  # which turns every cell over
    check()
    check(
        storage=None,
        robin=None,
        pressure=None,
        source=None,
        wells=[([-0.1] + [0.1] * (n - 1), 1), ([-0.9] + [0.7] * (n - 1), -1)],
    )
    assert problem.solver is solver


@pytest.mark.parametrize(("n", "k"), [(2, 0), (2, 1), (2, 2), (3, 1), (3, 2)])
def test_hodge(n, k):
    mesh = scrambled_mesh(n, (5, 5, 1)[:n], keep=lambda x: np.abs(x[:2] - 0.5).max(0) > 0.1)
    b = field(mesh, 0, 0.5)
    given = {
        "f": lambda x: np.sin(x[: n if 0 < k < n else 1] + x[1]),
        "coefficients": (None, b, None),
    }
    problem = qt.HodgeLaplaceProblem(mesh, k, 2, **given)

    def check(**changes):
        problem.update(**changes)
        given.update(changes)
        assert_same(problem, qt.HodgeLaplaceProblem(mesh, k, 2, **given))

    b.x.array[:] *= field(mesh, 1, 0.1).x.array
    check()
    check(reaction=5.0)
    check(reaction=5.5)
    check(coefficients=(None, 1e4, None))
    mesh.geometry.x[:, :n] = smooth(mesh.geometry.x[:, :n])
    check(coefficients=None, reaction=None, essential="all")


def test_the_preconditioner_is_kept_while_it_serves():
    mesh = scrambled_mesh(2, 40)
    K = field(mesh, 0, 0.5)
    problem = qt.DarcyProblem(mesh, 2, K, source=1.0, pressure=0.0)
    problem.solve()
    for factor, set_ups in (
        (field(mesh, 1, 0.05).x.array, 0),
        (1e9, 0),
        (field(mesh, 2, 1).x.array, 1),
    ):
        K.x.array[:] *= factor
        before = timing("qtilde: preconditioner")[0]
        problem.update()
        problem.solve()
        assert timing("qtilde: preconditioner")[0] - before == set_ups
        assert problem.iterations < 30
    problem.update()
    problem.solve()
    assert problem.iterations < 5  # from the last solution


def test_a_failed_update_changes_nothing():
    mesh = scrambled_mesh(2, 4)
    problem = qt.DarcyProblem(mesh, 2, 1.0, pressure=0.0)
    expected = problem.solve(source=2.0)[1]
    with pytest.raises(ValueError, match="permeability is not positive"):
        problem.update(permeability=lambda x: 0.9 - x[0], source=5.0)
    with pytest.raises(TypeError, match="cannot replace r\\. It takes permeability"):
        problem.update(r=3)
    assert plain.distance(problem.solve()[1], expected) < 1e-12
    problem.update()  # which keeps the source that solve() was given
    assert plain.distance(problem.solve()[1], expected) < 1e-9
