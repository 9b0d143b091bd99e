"""Maxwell's equations against exact solutions, conservation laws and benchmark eigenvalues."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem

import basix_qtilde as qt
import plain_ufl as plain
from meshes import rough, scrambled_mesh, shear, smooth, tag_sides

pytestmark = pytest.mark.parallel

FULL = np.array([[2.0, 0.7, 0.3], [0.7, 1.0, -0.2], [0.3, -0.2, 1.5]])


def advance(solver, duration, fraction=0.9):
    steps = int(np.ceil(duration / (fraction * solver.stable_dt)))
    solver.step(duration / steps, steps)


def worst_errors(solver, gaps, r):
    """The largest over time: at any one moment the fast modes in the error have a phase."""
    errors = []
    for _ in range(8):
        advance(solver, 0.04)
        errors.append(plain.norms(solver.E.function_space.mesh, gaps, r + 2))
    return np.max(errors, axis=0)


def blob(n):
    return lambda x: np.exp(-20 * ((x[:n] - 0.45) ** 2).sum(0)) * np.arange(1, n + 1)[:, None]


def wall_mode(x, n):
    """A field with no tangential part on the walls of the unit box."""
    if n == 3:
        return plain.box_mode(x, 3, 2)
    return ufl.as_vector(
        [
            ufl.cos(np.pi * x[0]) * ufl.sin(np.pi * x[1]),
            2 * ufl.sin(np.pi * x[0]) * ufl.cos(np.pi * x[1]),
        ]
    )


@pytest.mark.parametrize(("n", "r"), [(2, 1), (2, 2), (2, 3), (3, 1), (3, 2)])
def test_order_r_with_a_current_and_full_tensors(n, r):
    for transform in (None, smooth):
        errors = []
        for cells in (8, 16) if n == 2 else (4, 8):
            mesh = scrambled_mesh(n, cells, transform)
            x, t = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.0)
            shape, epsilon = wall_mode(x, n), plain.tensor(x, n)
            mu = 1.5 if n == 2 else ufl.as_matrix(FULL)
            E, B = ufl.cos(2 * t) * shape, -ufl.sin(2 * t) / 2 * ufl.curl(shape)
            H = B / mu if n == 2 else ufl.as_matrix(np.linalg.inv(FULL)) * B
            J = plain.delta(H, n, 2) + 2 * ufl.sin(2 * t) * epsilon * shape
            solver = qt.MaxwellSolver(
                mesh,
                r,
                permittivity=epsilon,
                permeability=mu,
                current=J,
                time=t,
                E=E,
                order=4 if r > 2 else 2,
            )
            errors.append(worst_errors(solver, [E - solver.E, B - solver.B], r))
        assert np.log2(errors[0] / errors[1]).min() > r - 0.2


@pytest.mark.parametrize(("n", "r"), [(2, 1), (2, 3), (3, 2)])
def test_order_r_without_a_current(n, r):
    # The cavity is the image of the unit box under A, and ε and μ are those that A induces.
    A = shear(np.eye(n)).T
    epsilon = A @ A.T / np.linalg.det(A)
    mu = epsilon if n == 3 else 1 / np.linalg.det(A)
    for transform in (shear, lambda x: shear(smooth(x))):
        errors = []
        for cells in (8, 16) if n == 2 else (4, 8):
            mesh = scrambled_mesh(n, cells, transform)
            t, y = (
                fem.Constant(mesh, 0.0),
                np.pi * ufl.as_matrix(np.linalg.inv(A)) * ufl.SpatialCoordinate(mesh),
            )
            mode = [ufl.cos(y[0]) * ufl.sin(y[1]), -ufl.sin(y[0]) * ufl.cos(y[1]), 0][:n]
            E = (
                ufl.as_matrix(np.linalg.inv(A).T)
                * ufl.as_vector(mode)
                * (ufl.sin(y[2]) if n == 3 else 1)
            )
            solver = qt.MaxwellSolver(
                mesh, r, permittivity=epsilon, permeability=mu, E=E, time=t, order=4
            )
            omega = np.pi * np.sqrt(n)
            gaps = [
                ufl.cos(omega * t) * E - solver.E,
                ufl.sin(omega * t) / omega * ufl.curl(E) + solver.B,
            ]
            errors.append(worst_errors(solver, gaps, r))
        assert np.log2(errors[0] / errors[1]).min() > r - 0.2


@pytest.mark.parametrize(("n", "order"), [(2, 2), (2, 4), (3, 2)])
def test_energy_and_div_b_over_ten_thousand_steps(n, order):
    comm = MPI.COMM_WORLD
    mesh = scrambled_mesh(n, 3, rough(3), comm=comm if comm.size <= 2 else MPI.COMM_SELF)
    solver = qt.MaxwellSolver(
        mesh,
        2,
        permittivity=FULL[:n, :n],
        permeability=FULL if n == 3 else 2.0,
        E=blob(n),
        magnetic=[1, 4],
        facet_tags=tag_sides(mesh),
        order=order,
    )
    energy = solver.energy(solver.stable_dt)
    for _ in range(10):
        solver.step(solver.stable_dt, 1000)
        assert solver.energy() == pytest.approx(energy, rel=1e-11, abs=0)
    assert solver.t == pytest.approx(1e4 * solver.stable_dt)
    if n == 3:
        divergence, size = plain.norms(mesh, [ufl.div(solver.B), solver.B], 4)
        assert divergence < 1e-11 * size


@pytest.mark.parametrize("n", [2, 3])
def test_the_step_and_its_limit_against_plain_ufl(n):
    mesh, r = scrambled_mesh(n, 3 if n == 2 else 2, rough(3), comm=MPI.COMM_SELF), 2
    solver = qt.MaxwellSolver(mesh, r, permittivity=FULL[:n, :n], E=blob(n), magnetic="all")
    V = solver.E.function_space
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    M = plain.matrix(ufl.inner(ufl.as_matrix(FULL[:n, :n]) * u, v) * qt.lumped_dx(V))[:, :]
    A = plain.matrix(ufl.inner(ufl.curl(u), ufl.curl(v)) * plain.dx(mesh, r + 2))[:, :]
    limit = 2 / np.sqrt(scipy.linalg.eigvalsh(A, M)[-1])
    assert 0.975 * limit < solver.stable_dt < limit
    start, dt = solver.E.x.array.copy(), solver.stable_dt
    assert solver.energy() == pytest.approx(start @ M @ start / 2)
    solver.step(dt)
    np.testing.assert_allclose(
        solver.E.x.array, start - dt**2 / 2 * np.linalg.solve(M, A @ start), atol=1e-12
    )
    with pytest.raises(ValueError, match=f"limit, stable_dt, is {dt}"):
        solver.step(1.01 * dt)


@pytest.mark.parametrize(
    "conductivity", [None, 0.7, FULL[:2, :2]], ids=["none", "scalar", "tensor"]
)
@pytest.mark.parametrize("order", [2, 4])
def test_the_order_in_time(order, conductivity):
    mesh, fields = scrambled_mesh(2, 3, smooth), []
    for steps in (16, 32, 64):
        solver = qt.MaxwellSolver(
            mesh,
            1,
            permittivity=FULL[1:, 1:],
            conductivity=conductivity,
            current=blob(2),
            waveform=np.cos,
            B=lambda x: x[0],
            order=order,
        )
        solver.step(1 / steps, steps)
        fields.append(solver.E)
    ratio = plain.distance(fields[0], fields[1]) / plain.distance(fields[1], fields[2])
    assert np.log2(ratio) == pytest.approx(order, abs=0.15)


def test_a_conductor_relaxes_at_its_rate():
    mesh = scrambled_mesh(2, 3, shear)
    solver = qt.MaxwellSolver(
        mesh,
        2,
        permittivity=2.0,
        conductivity=3.0,
        current=(3.0, 0.0),
        E=(1.0, 2.0),
        magnetic="all",
        order=4,
    )
    solver.step(0.01, 100)
    decay = np.exp(-1.5)
    assert plain.norm(mesh, solver.E - ufl.as_vector([2 * decay - 1, 2 * decay])) < 1e-6


@pytest.mark.parametrize(("n", "order"), [(2, 2), (2, 4), (3, 2)])
def test_an_absorbing_wall_lets_a_plane_wave_out(n, order):
    # Along x the medium is anisotropic; the side walls are those that the wave does not feel.
    epsilon = np.diag([1.0, 4.0, 2.0])[:n, :n]
    mu = np.diag([1.0, 3.0, 0.5]) if n == 3 else 0.5
    mesh = scrambled_mesh(n, (16, 1, 1)[:n])
    solver = qt.MaxwellSolver(
        mesh,
        3,
        permittivity=epsilon,
        permeability=mu,
        absorbing=[1, 2],
        magnetic=[5, 6] if n == 3 else None,
        E=lambda x: np.exp(-80 * (x[0] - 0.5) ** 2) * np.eye(n)[:, 1:2],
        facet_tags=tag_sides(mesh),
        order=order,
    )
    energies = [solver.energy()]
    for _ in range(3):
        advance(solver, 0.5, 0.5)
        energies.append(solver.energy())
    assert energies[-1] < 1e-5 * energies[0] and energies[1] > 0.5 * energies[0]


def test_a_current_that_stops_leaves_no_static_field():
    # J = curl ψ carries no charge, so once the waves have left nothing may remain.
    mesh = scrambled_mesh(2, 4)
    x, t = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.0)
    J = plain.delta(x[0] * (1 - x[0]) * x[1] * (1 - x[1]), 2, 2)
    solver = qt.MaxwellSolver(mesh, 2, permittivity=FULL[:2, :2], current=J, time=t)
    advance(solver, 3.0)
    # Every curl-free field of Q̃ is the sum of a gradient and one that Π removes.
    V = solver.E.function_space
    noise = plain.random_function(V)
    boundary = tag_sides(mesh).indices
    noise.x.array[fem.locate_dofs_topological(V, 1, boundary)] = 0
    static = noise - qt.trim(noise)
    charge = ufl.inner(ufl.as_matrix(FULL[:2, :2]) * solver.E, static) * qt.lumped_dx(V)
    assert abs(plain.integral(mesh, charge)) < 1e-12 < 1e-3 < plain.norm(mesh, solver.E)


def test_the_result_does_not_depend_on_the_ranks():
    def run(comm, **options):
        mesh = scrambled_mesh(3, 3, smooth, comm=comm, **options)
        solver = qt.MaxwellSolver(
            mesh,
            2,
            permittivity=FULL,
            conductivity=lambda x: x[0] > 0.5,
            E=blob(3),
            B=(0, 0, 1.0),
            current=lambda x, t: np.sin(t) * x,
            absorbing=[1, 3],
            magnetic=2,
            facet_tags=tag_sides(mesh),
        )
        solver.step(solver.stable_dt, 20)
        return [solver.stable_dt, solver.energy(), *plain.norms(mesh, [solver.E, solver.B], 4)]

    expected = run(MPI.COMM_SELF, seed=5)
    np.testing.assert_allclose(run(MPI.COMM_WORLD), expected, rtol=1e-11)
    np.testing.assert_allclose(run(MPI.COMM_WORLD, one_rank=True), expected, rtol=1e-11)


@pytest.mark.parametrize("n", [2, 3])
def test_fields_can_be_set_and_restarted(n):
    mesh = scrambled_mesh(n, 3, rough(3))
    first = qt.MaxwellSolver(mesh, 2, E=blob(n))
    dt, E = first.stable_dt, first.E
    first.step(dt, 5)
    second, third = qt.MaxwellSolver(mesh, 2, E=first.E, B=first.B), qt.MaxwellSolver(mesh, 2)
    third.E.x.array[:], third.B.x.array[:] = first.E.x.array, first.B.x.array
    for solver in (first, second, third):
        for _ in range(3):
            solver.step(dt)
    assert max(plain.distance(second.E, E), plain.distance(third.E, E)) < 1e-12


def test_the_l_shaped_cavity():
    # M. Dauge's benchmark values.
    mesh = scrambled_mesh(2, 32, lambda x: 2 * x - 1, keep=lambda x: x.min(0) < 0.5)
    values, modes = qt.maxwell_eigenmodes(mesh, 3, 5)
    assert values[0] == pytest.approx(1.47562182, rel=4e-4)
    assert values[1:] == pytest.approx([3.53403137, 9.86960440, 9.86960440, 11.38947940], rel=1e-6)
    assert plain.norms(mesh, [modes[2], ufl.curl(modes[2])], 4) == pytest.approx(
        [1, np.pi], rel=1e-5
    )


@pytest.mark.parametrize("options", [None, {"ksp_type": "cg"}], ids=["direct", "iterative"])
def test_the_cube_in_si_units(options):
    epsilon, mu = 8.854e-12, 4e-7 * np.pi
    mesh = scrambled_mesh(3, 2, lambda x: 0.01 * x)
    values, _ = qt.maxwell_eigenmodes(
        mesh, 3, 6, permittivity=epsilon, permeability=mu, petsc_options=options
    )
    np.testing.assert_allclose(
        values * epsilon * mu * (0.01 / np.pi) ** 2, [2, 2, 2, 3, 3, 5], rtol=0.04
    )


@pytest.mark.parametrize("n", [2, 3])
def test_eigenmodes_against_a_dense_solve_on_a_domain_with_a_hole(n):
    def make(comm):
        return scrambled_mesh(
            n, 3, shear, keep=lambda x: np.abs(x[:2] - 0.5).max(0) > 0.2, comm=comm
        )

    mesh, epsilon = make(MPI.COMM_SELF), FULL[:n, :n]
    V = fem.functionspace(mesh, qt.element(mesh.basix_cell(), 1, 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    M = plain.matrix(ufl.inner(ufl.as_matrix(epsilon) * u, v) * qt.lumped_dx(V))[:, :]
    A = plain.matrix(ufl.inner(ufl.curl(u), ufl.curl(v)) / 2 * ufl.dx)[:, :]
    spectrum = scipy.linalg.eigvalsh(A, M)
    values, _ = qt.maxwell_eigenmodes(
        make(MPI.COMM_WORLD), 1, 6, permittivity=epsilon, permeability=2.0, magnetic="all"
    )
    np.testing.assert_allclose(values, spectrum[spectrum > 1e-8][:6], rtol=1e-7)
