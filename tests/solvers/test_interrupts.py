"""Ctrl-C raises KeyboardInterrupt on every rank, and the object then works again."""

import signal
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc

import basix_qtilde as qt
import plain_ufl as plain
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.multipoint import Multipoint
from basix_qtilde.problems.variational.schur_complement import SchurComplement
from meshes import scrambled_mesh
from solvers import PROBLEMS, answer, ksp_of, ring

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]

COMM = MPI.COMM_WORLD


@pytest.fixture(autouse=True)
def default_handler():
    """A job in the background starts with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def press():
    if COMM.rank == COMM.size - 1:
        signal.raise_signal(signal.SIGINT)


def press_twice():
    for _ in range(2):
        signal.raise_signal(signal.SIGINT)


def once(action, function=lambda *_: None, call=2):
    """The function, but with the action before one of its calls."""
    calls = []

    def wrapped(*arguments, **keywords):
        calls.append(None)
        if len(calls) == call:
            action()
        return function(*arguments, **keywords)

    return wrapped


@pytest.mark.parametrize("action", [press, press_twice])
@pytest.mark.parametrize("place", ["monitor", "product"])
@pytest.mark.parametrize("kind", PROBLEMS)
def test_in_a_solve_on_any_ranks(kind, place, action, monkeypatch):
    mesh = ring()
    expected, problem = answer(PROBLEMS[kind](mesh)), PROBLEMS[kind](mesh)
    if place == "monitor":
        ksp_of(problem).setMonitor(once(action))
    elif kind == "darcy-1" or kind == "saddle":
        owner = Multipoint if kind == "darcy-1" else Condensed
        monkeypatch.setattr(owner, "balance", once(action, owner.balance, 1))
    else:
        owner = SchurComplement if kind in ("forms-coupled", "forms-drift") else Condensed
        monkeypatch.setattr(owner, "apply", once(action, owner.apply, 1))
    with pytest.raises(KeyboardInterrupt):
        answer(problem)
    assert plain.distance(answer(problem), expected) < 1e-8


@pytest.mark.parametrize("kind", PROBLEMS)
def test_an_error_in_a_monitor_on_any_ranks(kind):
    mesh = ring()
    expected, problem = answer(PROBLEMS[kind](mesh)), PROBLEMS[kind](mesh)
    problem.solver.setMonitor(once(lambda: 1 / 0))
    with pytest.raises(PETSc.Error) as caught:
        answer(problem)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert plain.distance(answer(problem), expected) < 1e-8


@pytest.mark.parametrize("action", [press, press_twice])
@pytest.mark.parametrize(
    "call",
    [
        lambda mesh: qt.hodge_eigenpairs(mesh, 1, 2, 3)[0],
        lambda mesh: qt.maxwell_eigenmodes(mesh, 2, 3)[0],
        lambda mesh: plain.norm(mesh, qt.hodge_decomposition(mesh, 1, 2, lambda x: x[:2]).exact),
    ],
    ids=["eigenpairs", "cavity", "decomposition"],
)
def test_in_a_function_on_any_ranks(call, action, monkeypatch):
    expected = call(mesh := ring())
    monkeypatch.setattr(Condensed, "mass", once(action, Condensed.mass, 22))
    with pytest.raises(KeyboardInterrupt):
        call(mesh)
    np.testing.assert_allclose(call(mesh), expected, atol=1e-7)


@pytest.mark.parametrize("order", [2, 4])
def test_a_time_loop_stops_after_a_whole_step_on_any_ranks(order):
    mesh = scrambled_mesh(2, 16)
    whole, broken = (
        qt.MaxwellSolver(mesh, 2, current=(1.0, 0.5), waveform=waveform, order=order, pml=0.25)
        for waveform in (np.sin, once(press, np.sin, 20))
    )
    whole.step(dt := whole.stable_dt, 100)
    with pytest.raises(KeyboardInterrupt):
        broken.step(dt, 100)
    done = round(broken.t / dt)
    assert 0 < done < 30 and COMM.allgather(done) == [done] * COMM.size
    broken.step(dt, 100 - done)
    assert plain.distance(broken.E, whole.E) < 1e-11


def test_a_programs_own_handler_is_left_alone():
    problem, calls = PROBLEMS["darcy-2"](ring()), []
    problem.solver.setMonitor(once(lambda: signal.raise_signal(signal.SIGINT)))
    signal.signal(signal.SIGINT, lambda *_: calls.append(None))
    problem.solve()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    assert len(calls) == 1


def test_a_solve_in_another_thread():
    problem = PROBLEMS["darcy-2"](ring())
    with ThreadPoolExecutor(1) as pool:
        found = pool.submit(answer, problem).result()
    assert plain.distance(found, answer(problem)) < 1e-12
