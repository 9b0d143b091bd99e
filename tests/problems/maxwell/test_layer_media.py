"""The layer in media that are not uniform: its echo, its stability, and the watch on growth."""

import math
import warnings

from mpi4py import MPI

import numpy as np
import pytest

import basix_qtilde as qt
from meshes import rough, tag_sides
from waves import box, bump, packet, record

pytestmark = pytest.mark.parallel
slow = pytest.mark.slow


def in_water(n, r, end, medium, far_end, order):
    """A plane pulse towards x+, in a medium of index nine that is another at x-."""
    mesh = box(30 + end, *[1] * (n - 1), low=[-30] + [0] * (n - 1))
    walls = {"magnetic": [5, 6], "facet_tags": tag_sides(mesh)} if n == 3 else {}
    arguments = {
        medium: lambda x: np.where(x[0] < -24, far_end, 81.0),
        "B": lambda x: np.outer([1] if n == 2 else [0, 0, 1], bump([-2], 2.5)(x)),
        "pml": {"x": 5},
    }
    dt = 0.1 if order == 2 else 0.05
    return record(
        mesh, r, [(8, 0.4, 0.3)[:n]], dt, int(230 / dt), order=order, **arguments, **walls
    )


@pytest.mark.parametrize(
    ("n", "order", "medium"),
    [
        (2, 2, "permittivity"),
        pytest.param(2, 4, "permeability", marks=slow),
        pytest.param(3, 2, "permeability", marks=slow),
    ],
)
def test_a_slow_side_meets_its_bound_beside_a_fast_one(n, order, medium):
    found, exact = (in_water(n, 3, end, medium, 1.0, order) for end in (15, 30))
    assert np.abs(found - exact).max() < 1e-4 * np.abs(exact).max()


@pytest.mark.filterwarnings("ignore:The pml is only")
@pytest.mark.parametrize(("n", "r"), [(2, 1), (2, 2), pytest.param(3, 2, marks=slow)])
def test_at_any_degree_it_does_not_feel_the_other_side(n, r):
    found, alone = (in_water(n, r, 15, "permittivity", far, 2) for far in (1.0, 81.0))
    np.testing.assert_allclose(found, alone, atol=1e-8)


@pytest.mark.filterwarnings("ignore:The wave speeds")
@pytest.mark.parametrize(
    ("ratio", "cells"), [(3.4, 5), pytest.param(2, 5, marks=slow), pytest.param(9, 6, marks=slow)]
)
def test_a_side_with_two_media_side_by_side_meets_its_bound(ratio, cells):
    arguments = {"permittivity": lambda x: np.where(x[1] < 10, ratio**2, 1.0), "B": bump([0], 2.5)}
    points, steps = [(10, y) for y in (0.5, 9.5, 10.5, 19.5)], int(450 * ratio**0.8)
    found, exact = (
        record(box(end, 20, low=(0, 0)), 3, points, 0.1, steps, pml=pml, **arguments)
        for end, pml in ((12 + cells, {"x+": cells}), (10 + steps // 18, None))
    )
    assert np.abs(found - exact).max() < 1e-4 * np.abs(exact).max()


def test_a_side_with_both_media_asks_for_the_cells_that_it_needs():
    arguments = {"permittivity": lambda x: np.where(x[1] < 1, 81.0, 1.0), "B": bump([0], 2.5)}

    with pytest.warns(UserWarning, match=r"at x\+ differ by a factor of 9.*give it 9 cells"):
        qt.MaxwellSolver(box(17, 2, low=(0, 0)), 3, pml={"x+": 5}, **arguments)
    with warnings.catch_warnings(action="error"):
        found, exact = (
            record(box(end, 2, low=(0, 0)), 3, [(10, 0.5)], 0.1, 1500, pml=pml, **arguments)
            for end, pml in ((21, {"x+": 9}), (100, None))
        )
    assert np.abs(found - exact).max() < 1e-4 * np.abs(exact).max()


def with_noise(solver):
    random = np.random.default_rng(MPI.COMM_WORLD.rank)
    for field in solver.E, solver.B:
        field.x.array[:] = random.normal(size=field.x.array.size)
    with pytest.warns(UserWarning, match="not small in the pml"):
        return solver.energy(0)


@pytest.mark.filterwarnings("ignore:The mesh is rough", "ignore:The wave speeds")
@pytest.mark.parametrize("steps", [600, pytest.param(6000, marks=slow)])
@pytest.mark.parametrize(
    ("counts", "r", "move", "arguments"),
    [
        ((12, 12), 3, None, {"pml": 5}),
        ((12, 12), 3, rough(12), {"pml": 5}),
        ((12, 12), 2, None, {"pml": 4, "order": 4, "adiabatic": "x"}),
        ((5, 4, 4), 3, None, {"pml": {"x-": 3, "y+": 3, "z-": 3}, "adiabatic": ["y+", "z"]}),
    ],
    ids=["boxes", "rough", "absorbers", "3D"],
)
def test_corners_between_unlike_sides_are_stable(counts, r, move, arguments, steps):
    """The jump runs through cells, which the filter's share of the step must allow for."""
    solver = qt.MaxwellSolver(
        box(*counts, move=move), r, permittivity=lambda x: 1 + 80 * (x[0] > 0.5), **arguments
    )
    energy = with_noise(solver)
    for _ in range(4):
        solver.step(solver.stable_dt, steps // 4)
        assert solver.energy(0) < 1.5 * energy


def rod(x):
    return np.where(np.abs(x[:2]).max(axis=0) < 1, 10.0, 1.0)


def loaded_guide(r=2, tail=0.0, **arguments):
    return qt.MaxwellSolver(
        box(4, 4, 20),
        r,
        pml={"z": 5},
        dipoles=[((-0.8, -0.6, 0.4), (1, 1, 1))],
        waveform=lambda t: math.sin(0.75 * t) * (math.exp(-((t / 4 - 4) ** 2)) + tail),
        **{"permittivity": rod} | arguments,
    )


@pytest.mark.parametrize(
    ("r", "order"), [(2, 2), *(pytest.param(*each, marks=slow) for each in [(2, 4), (3, 2)])]
)
def test_a_loaded_guide_loses_its_energy(r, order):
    with pytest.warns(UserWarning, match=r"runs into the pml.*z- and z\+") as caught:
        solver = loaded_guide(r, order=order)
    assert len(caught) == 1
    energies = []
    for time in 40, 200, 200, 200:
        solver.step(solver.stable_dt, int(time / solver.stable_dt))
        energies.append(solver.energy())
    # What stays is the static field of the charges left, and waves at their cut-off.
    assert np.all(np.diff(energies) < 0) and energies[-1] < energies[0] / 3


@pytest.mark.parametrize(
    "arguments",
    [
        {"permittivity": lambda x: 1 + 9 * (x[0] < 0), "pml": {"z": 4}},
        {"permittivity": lambda x: 1 + (rod(x) > 1), "pml": {"z": 4}},
        {"permittivity": rod, "pml": {"z": 4, "x+": 4}},
    ],
    ids=["slab", "weak core", "open"],
)
def test_other_guides_keep_the_matched_layer(arguments):
    with warnings.catch_warnings(action="error"):
        qt.MaxwellSolver(box(10, 4, 9), 2, **arguments)


def test_an_absorber_takes_a_plane_wave():
    found, exact = (
        record(box(end, 1, low=(0, 0)), 3, [(8, 0.5)], 0.1, 600, B=bump([0], 2.5), **arguments)
        for end, arguments in ((20, {"pml": {"x+": 10}, "adiabatic": True}), (45, {}))
    )
    assert np.abs(found - exact).max() < 1e-3 * np.abs(exact).max()


@slow
def test_a_thicker_absorber_echoes_less_of_a_guided_wave():
    def guided(length, **arguments):
        source = {
            "current": lambda x: np.outer(
                [0, 1, 0], np.cos(np.pi * x[0] / 4) * x[2] * np.exp(-(x[2] ** 2) / 2)
            ),
            "waveform": lambda t: math.sin(0.65 * (t - 80)) * math.exp(-(((t - 80) / 24) ** 2)),
        }
        mesh, points = box(4, 4, length, low=(-2, -2, 0)), [(-0.2, 0.2, 5.6)]
        return record(mesh, 2, points, 0.24, 1000, permittivity=rod, **source, **arguments)[:, :3]

    exact = guided(112)
    for cells, bound in (20, 2e-2), (40, 2e-3):
        found = guided(6 + cells, pml={"z+": cells}, adiabatic=True)
        assert np.abs(found - exact).max() < bound * np.abs(exact).max()
    # The table in docs/open-space.md, which has one digit.
    table = {
        (5, False): 2e-3,
        (5, True): 1e-1,
        (10, True): 6e-2,
        (20, True): 1e-2,
        (40, True): 2e-3,
    }
    for (cells, adiabatic), echo in table.items():
        found = guided(6 + cells, pml={"z+": cells}, adiabatic=adiabatic)
        assert np.abs(found - exact).max() / np.abs(exact).max() == pytest.approx(echo, rel=0.5)


@pytest.mark.parametrize(
    ("steps", "arguments"),
    [
        (10_000, {}),
        pytest.param(1, {"tail": 1e-3}, marks=slow),
        pytest.param(1000, {"order": 4}, marks=slow),
        pytest.param(1000, {"permittivity": lambda x: 1 + 9 * (x[0] < 0)}, marks=slow),
    ],
)
def test_growth_stops_the_run_on_all_ranks(steps, arguments):
    solver = loaded_guide(adiabatic=False, **arguments)
    dt = solver.stable_dt
    solver.step(dt, int(40 / dt))
    early = solver.energy()
    with pytest.raises(RuntimeError, match=r"pml is unstable.*adiabatic="):
        for _ in range(10_000 // steps):
            solver.step(dt, steps)
    assert early < solver.energy() < 1e4 * early
    with pytest.raises(RuntimeError, match="pml is unstable"):
        solver.step(dt)


def test_so_it_does_with_one_step_a_call_and_a_field_that_is_written_to():
    solver = loaded_guide(1, adiabatic=False, permittivity=lambda x: 3 * rod(x) - 2)
    with pytest.raises(RuntimeError, match="pml is unstable"):
        for step in range(5000):
            if step % 50 == 0:
                solver.B.x.array[:] *= 1 + 1e-6
            solver.step(solver.stable_dt)


QUIET_RUNS = {
    "a steady wave": {"dipoles": [((0.2, 0.1), (1, 1))], "waveform": math.sin},
    "a rising wave": {"dipoles": [((0, 0), (1, 1))], "waveform": lambda t: math.exp(t / 9)},
    "a late pulse": {"dipoles": [((0, 0), (1, 1))], "waveform": lambda t: packet(t - 300)},
    "one kick": {"dipoles": [((0, 0), (1, 1))], "waveform": lambda t: float(t < 0.2)},
    "charges in the layer": {"dipoles": [((3.3, 0), (1, 0))], "waveform": lambda t: float(t < 5)},
    "a static field": {"E": [1.0, 0.0], "magnetic": "all", "pml": {"x": 4}},
    "a net charge": {"E": lambda x: [np.tanh(x[0]), 0 * x[0]], "magnetic": "all", "pml": {"x": 4}},
    "a pulse with a mean": {"B": bump([0], 0.7), "pml": {"x": 4}},
    "a field in the layer": {"B": bump((5, 5), 1)},
}


@pytest.mark.filterwarnings("ignore:The mesh is rough", "ignore:.*the pml")
@pytest.mark.parametrize(
    ("move", "order", "steps"),
    [
        (None, 2, 1500),
        pytest.param(rough(12), 2, 8000, marks=slow),
        pytest.param(None, 4, 2000, marks=slow),
    ],
    ids=["boxes", "rough", "Runge-Kutta"],
)
@pytest.mark.parametrize("name", QUIET_RUNS)
def test_no_false_alarm(name, move, order, steps):
    solver = qt.MaxwellSolver(
        box(12, 12, move=move), 2, order=order, **{"pml": 4} | QUIET_RUNS[name]
    )
    solver.step(solver.stable_dt, steps)
    assert 0 < solver.energy() < math.inf


def test_nor_from_a_current_that_is_read_afresh_or_a_field_that_is_pumped():
    shape = bump((0, 0), 0.5)
    solver = qt.MaxwellSolver(
        box(12, 12), 2, pml=4, current=lambda x, t: np.outer([t, 1], shape(x))
    )
    solver.step(solver.stable_dt, 300)
    solver = qt.MaxwellSolver(box(12, 12), 2, pml=4, B=shape)
    start = solver.B.x.array.copy()
    with warnings.catch_warnings(action="error"):
        for step in range(300):
            solver.B.x.array[:] += 1.05**step * start * (np.abs(start) > 1e-3)
            solver.step(solver.stable_dt)


@pytest.mark.parametrize("adiabatic", ["y", ["x", "w"], 1.5, [1]])
def test_absorbers_are_sides_of_the_layer(adiabatic):
    with pytest.raises(ValueError, match=r"adiabatic must be .* \['x', 'x-', 'x\+'\]"):
        qt.MaxwellSolver(box(10, 2), 2, pml={"x": 4}, adiabatic=adiabatic)
    with pytest.raises(ValueError, match="adiabatic needs a pml"):
        qt.MaxwellSolver(box(10, 2), 2, adiabatic=True)
