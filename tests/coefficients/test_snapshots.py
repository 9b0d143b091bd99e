"""What is read once stays as it was, and a mesh that has moved is refused."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import plain_ufl as plain
from meshes import scrambled_mesh, shear

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


KINDS = ["constant", "function", "expression", "callable", "tags"]


def changeable(mesh, kind):
    """A value of 2, cell tags, and a function that changes the value."""
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    constant, function = fem.Constant(mesh, 2.0), fem.Function(fem.functionspace(mesh, ("DG", 0)))
    function.x.array[:] = 2
    smooth_function = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    smooth_function.x.array[:] = 1

    def change():
        constant.value = 100.0
        function.x.array[:] = smooth_function.x.array[:] = 100

    def call(x):
        return float(constant) + 0 * x[0]

    left = dmesh.compute_midpoints(mesh, 2, cells)[:, 0] < 0.5
    values = {
        "constant": constant,
        "function": function,
        "expression": constant * smooth_function,
        "callable": call,
        "tags": {0: function, 1: call},
    }
    return values[kind], dmesh.meshtags(mesh, 2, cells, left.astype(np.int32)), change


@pytest.mark.parametrize("kind", KINDS)
def test_darcy(kind):
    mesh = scrambled_mesh(2, 4, shear)
    value, tags, change = changeable(mesh, kind)
    transfer = 2.0 if kind == "tags" else value

    def make(value, transfer):
        return qt.DarcyProblem(mesh, 2, value, storage=value, robin=(transfer, 0.5), cell_tags=tags)

    def results(problem):
        return *problem.solve(previous=lambda x: x[0] ** 2), problem.postprocessed_pressure()

    problem, expected = make(value, transfer), results(make(2.0, 2.0))
    change()
    assert max(map(plain.distance, results(problem), expected)) < 1e-8


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("k", [0, 1, 2])
def test_hodge_laplace(k, kind):
    mesh = scrambled_mesh(2, 4, shear)
    value, tags, change = changeable(mesh, kind)

    def form(degree):
        return lambda x: x[: 1 + (degree == 1)] ** 2

    def make(value):
        data = {name: form(j) for name, j in (("u", k), ("du", k + 1)) if 0 < j <= 2}
        coefficients = [value if 0 <= j <= 2 else None for j in (k - 1, k, k + 1)]
        return qt.HodgeLaplaceProblem(
            mesh,
            k,
            2,
            form(k),
            natural={"all": data},
            coefficients=coefficients,
            reaction=value,
            cell_tags=tags,
        )

    problem, expected = make(value), make(2.0).solve()[1]
    change()
    assert plain.distance(problem.solve()[1], expected) < 1e-8


@pytest.mark.parametrize("kind", KINDS)
def test_maxwell(kind):
    mesh = scrambled_mesh(2, 4, shear)
    value, tags, change = changeable(mesh, kind)
    solvers = [
        qt.MaxwellSolver(
            mesh,
            2,
            permittivity=v,
            permeability=v,
            conductivity=v,
            absorbing="all",
            B=lambda x: x[0],
            cell_tags=tags,
        )
        for v in (value, 2.0)
    ]
    change()
    for solver in solvers:
        solver.step(0.01, 5)
    assert plain.distance(solvers[0].E, solvers[1].E) < 1e-12


@pytest.mark.parametrize(
    "wrap", [lambda g: g, lambda g: lambda x: g.value], ids=["constant", "callable"]
)
def test_data_are_read_by_each_solve_and_post_processing_keeps_those(wrap):
    mesh = scrambled_mesh(2, 4, shear)
    gravity, x = fem.Constant(mesh, (0.0, -1.0)), ufl.SpatialCoordinate(mesh)
    problem = qt.DarcyProblem(mesh, 1, 1.0, gravity=wrap(gravity))
    for size in (1.0, 3.0):
        gravity.value = (0.0, -size)
        problem.solve()
        gravity.value = (50.0, 0.0)
        assert plain.norm(mesh, ufl.grad(problem.postprocessed_pressure() + size * x[1])) < 1e-8


def test_a_moved_mesh_is_refused_until_it_is_moved_back():
    mesh = scrambled_mesh(2, 4)
    darcy, hodge = (
        qt.DarcyProblem(mesh, 1, 1.0, source=1.0, pressure=0.0),
        qt.HodgeLaplaceProblem(mesh, 0, 1, 1.0),
    )
    wave, (flux, _) = qt.MaxwellSolver(mesh, 1), darcy.solve()
    mass, x = qt.LumpedMass(flux.function_space), mesh.geometry.x.copy()
    if mesh.comm.rank == 0:
        mesh.geometry.x[0, 0] += 1e-9
    for call in (
        darcy.solve,
        darcy.flux_map,
        darcy.postprocessed_pressure,
        hodge.solve,
        wave.energy,
        mass.matrix,
        lambda: wave.step(0.01),
        lambda: mass.solve(flux),
    ):
        with pytest.raises(RuntimeError, match="mesh has moved"):
            call()
    mesh.geometry.x[:] = x
    darcy.solve()
    assert darcy.flow_rate("all") == pytest.approx(1)
