"""Absorbing layers, dipoles and probes, against larger boxes and exact fields."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, geometry
from dolfinx import mesh as dmesh

import basix_qtilde as qt
from meshes import rough, scrambled_mesh, smooth, tag_sides
from waves import box, bump, packet, record, tagged

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("centre", [(0, 0), (-2, 2)])
def test_a_pulse_does_not_return_from_the_sides_or_corners(centre):
    points = [(x, y) for x in np.linspace(-9.9, 9.9, 7) for y in np.linspace(-9.9, 9.9, 7)]
    found, exact = (
        record(box(cells, cells), 3, points, 0.125, 320, B=bump(centre, 2.2), pml=pml)
        for cells, pml in ((30, 5.0), (66, None))
    )
    assert np.abs(exact[:, -1]).max() > 0.05  # it did pass the corner
    assert np.abs(found - exact).max() < 1e-4


def test_nor_at_grazing_angles():
    points = [(x, y) for x in np.linspace(0, 44.9, 10) for y in (0.1, 4, 7.9)]
    found, exact = (
        record(box(*counts, low=(0, 0)), 3, points, 0.125, 480, B=bump((0, 0), 2.2), pml=pml)
        for counts, pml in (((50, 13), {"x+": 5, "y+": 5}), ((60, 42), None))
    )
    assert np.abs(found - exact).max() < 1e-4


@pytest.mark.slow
def test_nor_in_3d():
    """An eighth of the box, with the walls of a dipole along z."""
    points, found = [(0, 0, 0), (3.9, 3.9, 3.9), (3.9, 0, 0), (0, 0.5, 3.9), (3, 3.9, 1)], []
    for cells, pml in (9, dict.fromkeys(["x+", "y+", "z+"], 5)), (22, None):
        mesh = box(cells, cells, cells, low=(0, 0, 0))
        walls = {"magnetic": [1, 3], "facet_tags": tag_sides(mesh, [cells] * 3)}
        source = {"current": lambda x: np.outer([0, 0, 1], bump((0, 0, 0), 1.0)(x))}
        found.append(
            record(
                mesh,
                3,
                points,
                0.1,
                340,
                waveform=lambda t: packet(t / 2.5),
                pml=pml,
                **walls,
                **source,
            )
        )
    assert np.abs(found[0] - found[1]).max() < 1e-4 * np.abs(found[1]).max()


@pytest.mark.parametrize(
    ("arguments", "move", "bound"),
    [
        ({"permittivity": [2.0, 1.0], "permeability": 1.5}, None, 1e-4),
        ({"conductivity": 0.1}, None, 1e-4),
        ({"order": 4, "conductivity": 0.1}, None, 1e-4),
        ({"permittivity": lambda x: 1 + (x[1] > 0)}, None, 3e-4),
        (
            {},
            lambda x: (
                x + 0.002 * np.sin(40 * x[:, ::-1]) * (np.abs(x - 0.5) > 0.31) * (x * (1 - x) > 0)
            ),
            1e-3,
        ),
    ],
    ids=["crystal", "lossy", "Runge-Kutta", "substrate", "not boxes"],
)
def test_other_media_schemes_and_cells(arguments, move, bound):
    points = [(7.9, 7.9), (-7.9, 1.0), (0.5, -7.9), (0, 0.5)]
    found, exact = (
        record(mesh, 3, points, 0.1, 300, B=bump((0, 0), 2.4), pml=pml, **arguments)
        for mesh, pml in ((box(26, 26, move=move), 5.0), (box(52, 52), None))
    )
    assert np.abs(found - exact).max() < bound


def test_si_units_give_the_same_record():
    length, epsilon, mu = 1e-6, 8.854e-12, 1.2566e-6
    speed, points = 1 / math.sqrt(epsilon * mu), np.array([[1.0, 2.0]])
    plain = record(box(14, 14), 2, points, 0.1, 200, B=bump((0, 0), 2), pml=4.3)
    mesh = scrambled_mesh(2, 14, lambda x: (14 * x - 7) * length)
    si = {"permittivity": epsilon, "permeability": mu, "pml": 4.3 * length}
    found = record(
        mesh, 2, points * length, 0.1 * length / speed, 200, B=bump((0, 0), 2 * length), **si
    )
    np.testing.assert_allclose(found / [speed, speed, 1], plain, atol=1e-9)


def noisy_energies(mesh, r, pml, steps):
    solver, random = qt.MaxwellSolver(mesh, r, pml=pml), np.random.default_rng(0)
    for field in solver.E, solver.B:
        field.x.array[:] = random.normal(size=field.x.array.size)
    energies = [solver.energy(0)]
    for _ in range(4):
        solver.step(solver.stable_dt, steps // 4)
        energies.append(solver.energy(0))
    return np.array(energies)


@pytest.mark.filterwarnings("ignore:The mesh is rough")
@pytest.mark.parametrize("steps", [4000, pytest.param(100_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("counts", "r", "move", "pml"),
    [
        ((12, 12), 3, None, 5.0),
        ((12, 12), 3, rough(12), 5.0),
        ((6, 3, 3), 2, lambda x: x * [1, 0.1, 0.1], {"x+": 4}),
        ((4, 4, 4), 3, None, {"x+": 3, "y+": 3, "z-": 3}),
    ],
    ids=["boxes", "rough", "needles", "corner"],
)
def test_noise_in_every_mode_does_not_grow(counts, r, move, pml, steps):
    energies = noisy_energies(box(*counts, move=move), r, pml, steps)
    assert energies[1:].max() < 1.5 * energies[0]
    assert steps < 10_000 or energies[-1] < 1.02 * energies[1:-1].max()  # once it has settled


def test_a_layer_forgets_fields_that_are_overwritten():
    solver = qt.MaxwellSolver(box(12, 12), 2, B=bump((0, 0), 1), pml=4)
    solver.step(0.1, 50)
    solver.E.x.array[:], solver.B.x.array[:] = 0, 0
    solver.step(0.1, 5)
    assert solver.energy() == 0


def dipole_field(x, t, moment):
    """E of the dipole whose current is moment × packet(t), so that its charge is a Gaussian."""
    distance = np.linalg.norm(x)
    unit, s = x / distance, t[:, None] - distance - 3.5
    p = np.exp(-(s**2))
    near, far = p / distance**3 - 2 * s * p / distance**2, (4 * s**2 - 2) * p / distance
    return (
        (3 * unit * (unit @ moment) - moment) * near + (unit * (unit @ moment) - moment) * far
    ) / (4 * np.pi)


@pytest.mark.parametrize(
    ("r", "sizes"),
    [
        pytest.param(1, (15, 30), marks=pytest.mark.slow),
        (2, (9, 18)),
        pytest.param(3, (9, 18), marks=pytest.mark.slow),
    ],
)
def test_order_r_towards_the_field_of_a_dipole(r, sizes):
    moment, errors = np.array([0.3, -0.5, 1.0]), []
    directions = np.random.default_rng(0).normal(size=(40, 3))
    points = 1.7 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    for cells in sizes:
        mesh = scrambled_mesh(3, cells, lambda x: 6 * x - 3)
        source = np.full(3, 6 / cells / 3)
        solver = qt.MaxwellSolver(mesh, r, dipoles=[(source, moment)], waveform=packet, order=4)
        probe = solver.probe(points + source / 2)
        solver.step(solver.stable_dt, int(6.5 / solver.stable_dt))
        # By then only its first image in each wall is seen.
        dipoles = [(source, moment)] + [
            (source + 2 * axis * (wall - source), moment * (2 * axis - 1))
            for axis in np.eye(3)
            for wall in (-3, 3)
        ]
        fields = [
            [dipole_field(x - place, probe.t, p) for place, p in dipoles] for x in probe.points
        ]
        exact = np.sum(fields, axis=1).swapaxes(0, 1)
        errors.append(np.linalg.norm(probe.E - exact) / np.linalg.norm(exact))
    assert math.log2(errors[0] / errors[1]) > r - 0.2


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("place", [(0.5, 0.5, 0.5), (0.5, 0.3, 0.7), (0.4, 0.3, 0.7)])
def test_a_dipole_counts_once_wherever_it_is(n, place):
    """Between magnetic walls the integral of ε E is minus that of J."""
    moment = np.array([1.0, -2.0, 3.0])[:n]
    mesh = scrambled_mesh(n, 2, degree=2)  # curved cells are searched in another way
    solver = qt.MaxwellSolver(
        mesh, 2, magnetic="all", dipoles=[(place[:n], moment)], waveform=lambda t: 2 * t
    )
    solver.step(0.02, 10)
    parts = [
        fem.assemble_scalar(fem.form(solver.E[i] * qt.lumped_dx(solver.E.function_space)))
        for i in range(n)
    ]
    np.testing.assert_allclose(mesh.comm.allreduce(np.array(parts)), -0.04 * moment, atol=1e-12)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("n", [2, 3])
def test_a_probe_holds_the_functions_values_after_each_step(n, order):
    points = np.array([[0.21, 0.72, 0.4], [0.9, 0.13, 0.77]]) * [1, 1, n == 3]
    solvers = [
        qt.MaxwellSolver(
            scrambled_mesh(n, 3, smooth if n == 3 else None, comm=comm),
            2,
            E=lambda x: np.sin(3 * x[:n][::-1]),
            order=order,
        )
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    ]
    probe, mesh = solvers[0].probe(points), solvers[1].E.function_space.mesh
    assert probe.E.shape == (0, 2, n)
    for steps in 3, 2:
        solvers[0].step(0.02, steps)
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, n), points)
    cells = geometry.compute_colliding_cells(mesh, near, points).array
    for step in range(5):
        solvers[1].step(0.02)
        assert probe.t[step] == pytest.approx(solvers[1].t)
        for found, field in (probe.E, solvers[1].E), (probe.B, solvers[1].B):
            np.testing.assert_allclose(found[step], field.eval(points, cells).squeeze(), atol=1e-5)


def test_results_do_not_depend_on_the_ranks():
    points = [(0, 0), (1, 1), (0.3, -2), (6, 6)]
    arguments = {"pml": 4, "dipoles": [((1, 0), (1, 2)), ((0.2, 0.1), (0, 1))], "waveform": packet}
    found, alone = (
        record(box(14, 14, comm=comm), 2, points, 0.1, 150, **arguments)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    np.testing.assert_allclose(found, alone, atol=1e-11)


@pytest.mark.parametrize("n", [2, 3])
def test_the_energy_of_a_pulse_passes_a_closed_surface_and_a_plane(n):
    """A plane pulse along x, with E along y, in a medium of index two."""
    mesh = box(20, *[3] * (n - 1), low=[0] + [-1.5] * (n - 1))
    middle = np.array([10.5, 0, 0])[:, None]
    tags = tagged(
        mesh,
        {7: lambda x: np.isclose(x[0], 9), 8: lambda x: (np.abs(x - middle) < 0.6).all(axis=0)},
    )
    shape = bump([4.0], 1.2)
    walls = None
    if n == 3:
        sides = tagged(mesh, {5: lambda x: np.isclose(np.abs(x[2]), 1.5)})
        order = np.argsort(np.append(tags.indices, sides.indices))
        tags = dmesh.meshtags(
            mesh,
            2,
            np.append(tags.indices, sides.indices)[order],
            np.append(tags.values, sides.values)[order],
        )
        walls = [5]
    solver = qt.MaxwellSolver(
        mesh,
        4,
        permeability=4.0,
        E=lambda x: np.outer(np.eye(n)[1], shape(x)),
        B=lambda x: np.outer([2] if n == 2 else [0, 0, 2], shape(x)),
        magnetic=walls,
        facet_tags=tags,
    )
    plane, back, around = (
        solver.flux_probe(7),
        solver.flux_probe(7, direction=-np.eye(n)[0]),
        solver.flux_probe(8),
    )
    energy = solver.energy()
    solver.step(0.025, 520)
    # The pulse's peak is now in the middle of the enclosed cell.
    inside = 1.2 * math.sqrt(np.pi / 2) * math.erf(math.sqrt(2) * 0.5 / 1.2)
    assert np.trapezoid(around.power, around.t) == pytest.approx(-inside, rel=2e-3)
    solver.step(0.1, 70)
    assert np.trapezoid(plane.power, plane.t) == pytest.approx(energy, rel=1e-3)
    np.testing.assert_array_equal(back.power, -plane.power)
    with pytest.raises(ValueError, match="runs along some of the facets"):
        solver.flux_probe(8, direction=np.eye(n)[0])


def test_the_flux_through_absorbing_walls_is_the_energy_lost():
    solver = qt.MaxwellSolver(box(8, 8), 4, B=bump((0, 0), 1.2), absorbing="all")
    probe, energy = solver.flux_probe("all"), solver.energy()
    solver.step(0.05, 200)
    assert np.trapezoid(probe.power, probe.t) == pytest.approx(energy - solver.energy(), rel=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pml": 5}, "thicker than the box allows"),
        ({"pml": {"y-": 10}}, "thicker than the box allows"),
        ({"pml": -1}, "positive thickness"),
        ({"pml": {"z": 1}}, "must name some of the sides"),
        ({"pml": 4, "permittivity": [[2, 0.5], [0.5, 1]]}, "no axis normal to the pml.*unstable"),
        ({"pml": {"x": 4}, "absorbing": "all"}, "absorbing wall runs through"),
        ({"dipoles": [((6, 0), (1, 0))]}, r"dipole at \[6.0, 0.0\] is outside"),
        ({"dipoles": [((0, 0), (0, 0, 1))]}, "must lie in the plane"),
        ({"dipoles": [((0, 0), 1.0)]}, "2 finite numbers"),
        ({"dipoles": ((0, 0), (1, 0))}, "list of pairs"),
    ],
)
def test_bad_input_is_refused_on_all_ranks(arguments, message):
    with pytest.raises(ValueError, match=message):
        qt.MaxwellSolver(box(10, 10), 2, **arguments)


def test_other_faults():
    notched = scrambled_mesh(2, 10, keep=lambda x: (x < 0.8).any(axis=0))
    with pytest.raises(ValueError, match="does not fill the pml"):
        qt.MaxwellSolver(notched, 2, pml=0.4)
    solver = qt.MaxwellSolver(notched, 2, pml={"x-": 0.4, "y-": 0.4})
    with pytest.raises(ValueError, match=r"probe at \[0.9, 0.9\] is outside"):
        solver.probe([(0.5, 0.5), (0.9, 0.9)])
    with pytest.warns(UserWarning, match="only 1 cells thick"):
        qt.MaxwellSolver(box(10, 10), 2, pml=1)
    with pytest.warns(UserWarning, match="inside the pml"):
        qt.MaxwellSolver(box(10, 10), 2, pml=4, dipoles=[((4, 0), (1, 0))])
    qt.MaxwellSolver(box(5, 5, 2), 2, pml={"x+": 4}, permittivity=[1, 2, 3])
    with pytest.raises(ValueError, match=r"biaxial.*unstable"):
        qt.MaxwellSolver(box(5, 5, 2), 2, pml={"y+": 4}, permittivity=[1, 2, 3])
