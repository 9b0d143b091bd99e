"""A callable is given the time if it asks for it, and its result is never misread."""

import functools

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import plain_ufl as plain
from meshes import scrambled_mesh, tag_sides

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


def ramp(x, t=0.0):
    return np.array([t + 0 * x[0], 0 * x[0]])


class Ramp:
    def __call__(self, x, time=0.0):
        return ramp(x, time)


def field_at_one(mesh, **arguments):
    """The mean of E_x, which is minus the integral of J_x in time."""
    solver = qt.MaxwellSolver(mesh, 1, magnetic="all", order=4, **arguments)
    solver.step(0.1, 10)
    return plain.integral(mesh, solver.E[0] * ufl.dx)


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        (ramp, -0.5),
        (Ramp(), -0.5),
        (lambda x, s: ramp(x, s), -0.5),
        (lambda x, s, /: ramp(x, s), -0.5),
        (lambda x, *, t: ramp(x, t), -0.5),
        (lambda x, size=4, t=0: size * ramp(x, t), -2),
        (functools.wraps(ramp)(lambda *args, **kwargs: ramp(*args, **kwargs)), -0.5),
        (functools.wraps(ramp)(lambda *args: ramp(*args)), -0.5),
        (functools.partial(ramp, t=3.0), -3),
        ({1: ramp}, -0.5),
    ],
)
def test_currents(current, expected):
    mesh = scrambled_mesh(2, 2)
    tags = dmesh.meshtags(mesh, 2, np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32), 1)
    assert field_at_one(mesh, current=current, cell_tags=tags) == pytest.approx(expected)


@pytest.mark.parametrize("current", [lambda x, size=3.0: ramp(x, size), lambda *x: ramp(x[0], 3.0)])
def test_an_unclear_parameter_keeps_its_default_with_a_warning(current):
    with pytest.warns(UserWarning, match="not given the time"):
        assert field_at_one(scrambled_mesh(2, 2), current=current) == pytest.approx(-3)


def test_a_waveform_multiplies_a_current_that_depends_on_time_itself():
    mesh = scrambled_mesh(2, 2)
    time = fem.Constant(mesh, 0.0)
    for arguments in ({"current": ramp}, {"current": ufl.as_vector([time, 0]), "time": time}):
        assert field_at_one(mesh, waveform=lambda t: t, **arguments) == pytest.approx(-1 / 3)


def test_an_initial_field_is_read_at_the_start_time():
    mesh = scrambled_mesh(2, 2)
    assert field_at_one(mesh, E=ramp, time=fem.Constant(mesh, 5.0)) == pytest.approx(5)


@pytest.mark.parametrize("cells", [(2, 1), (2, 2)])
def test_a_constant_tensor_with_as_many_entries_as_there_are_points(cells):
    mesh = scrambled_mesh(2, cells)  # the non-symmetric rule reads one point a cell
    for K in ([2.0, 7.0], [2.0, 0.0, 0.0, 7.0], [[2.0, 0.0], [0.0, 7.0]]):
        problem = qt.DarcyProblem(
            mesh,
            1,
            lambda x, K=K: np.array(K),
            pressure={1: 1.0, 2: 0.0},
            facet_tags=tag_sides(mesh),
            rule="nonsymmetric",
        )
        problem.solve()
        assert problem.flow_rate(2) == pytest.approx(2)
