"""Bad input raises a clear error on every rank, also where only one rank holds the fault."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt
from meshes import partitioner_for, scrambled_mesh, tag_sides

pytestmark = pytest.mark.parallel

COMM = MPI.COMM_WORLD
ENTRIES = {
    "hodge": lambda mesh, r=1: qt.HodgeLaplaceProblem(mesh, 0, r, 1.0),
    "harmonic": lambda mesh, r=1: qt.harmonic_forms(mesh, 1, r),
    "darcy": lambda mesh, r=1: qt.DarcyProblem(mesh, r, 1.0),
    "maxwell": lambda mesh, r=1: qt.MaxwellSolver(mesh, r),
    "cavity": lambda mesh, r=1: qt.maxwell_eigenmodes(mesh, r, 1),
}


def in_corner(bad, good):
    return lambda x: np.where(
        x[:2].min(0) > 0.75, np.asarray(bad)[..., None], np.asarray(good)[..., None]
    )


def moved(target):
    """The 4 × 4 mesh with the vertex (0.75, 0.75) moved."""
    return scrambled_mesh(2, 4, lambda x: np.where(np.isclose(x, 0.75).all(1)[:, None], target, x))


def surface():
    element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(3,))
    x = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 1], [1, 1, 1]])
    cells = np.arange(4).reshape(1, 4)
    return dmesh.create_mesh(
        COMM,
        cells[: COMM.rank == 0],
        ufl.Mesh(element),
        x[: 4 * (COMM.rank == 0)],
        partitioner_for(False, dmesh.GhostMode.none),
    )


@pytest.mark.parametrize("entry", ENTRIES)
def test_meshes_and_degrees(entry):
    quadrilateral = dmesh.CellType.quadrilateral
    for mesh, message in (
        (dmesh.create_unit_square(COMM, 3, 3), "triangle"),
        (dmesh.create_unit_cube(COMM, 2, 2, 2, dmesh.CellType.prism), "prism"),
        (dmesh.create_unit_square(COMM, 3, 3, quadrilateral, dtype=np.float32), "float32"),
        (surface(), "embedded in 3"),
        (moved((0.95, 0.95)), r"folded cell, cell 15 at \(0.925, 0.925\)"),
        (moved((0.875, 0.875)), r"degenerate cell, cell 15 at"),
        (scrambled_mesh(2, 4, lambda x: np.where(x > [0.9, 2], 0.6, x)), "folded.*overlaps"),
        (scrambled_mesh(2, 4, lambda x: np.where(x > [0.9, 2], 0.75, x)), "degenerate"),
    ):
        with pytest.raises(ValueError, match=message):
            ENTRIES[entry](mesh)
    for r, message in ((0, "r"), (13, "12")):
        with pytest.raises(ValueError, match=message):
            ENTRIES[entry](scrambled_mesh(2, 2), r)
    with pytest.raises(TypeError, match="Mesh"):
        ENTRIES[entry]("mesh.msh")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"k": 3}, ValueError, "k"),
        ({"k": -1}, ValueError, "k"),
        ({"f": 1.0}, ValueError, r"f has the value shape \(\), but it must be \(2,\)"),
        ({"f": lambda x: x}, ValueError, r"shape \(3,\)"),
        ({"f": "one"}, TypeError, "f must be"),
        ({"f": (1j, 0)}, TypeError, "real"),
        ({"f": lambda x: 1j * x[:2]}, TypeError, "real"),
        ({"f": (np.nan, 0)}, ValueError, "NaN"),
        (
            {"f": in_corner((np.nan, 0), (1, 0))},
            ValueError,
            r"f is NaN.*cell 15 at \(0.875, 0.875\)",
        ),
        ({"f": lambda x: x[:2] + {False: 0}[bool(x.max() > 0.9)]}, KeyError, "True"),
        ({"coefficients": (None, [[1, 2], [2, 1]], None)}, ValueError, "positive definite"),
        ({"coefficients": (None, [[2, 1], [0, 2]], None)}, ValueError, "symmetric"),
        (
            {"coefficients": (in_corner(0, 1), None, None)},
            ValueError,
            "a is not positive in cell 15",
        ),
        ({"coefficients": (1, 1)}, ValueError, "triple"),
        ({"coefficients": (1, {1: 1.0}, 1)}, ValueError, "cell_tags"),
        ({"reaction": in_corner(-1, 1)}, ValueError, "reaction is negative in cell 15"),
        ({"essential": [7]}, ValueError, r"no facet tag 7.*\[1, 2, 3, 4\]"),
        ({"essential": "left"}, ValueError, "no facet tag 'left'"),
        ({"essential": [1], "facet_tags": None}, ValueError, "No facet_tags"),
        ({"essential": [1], "natural": {1: {"u": (1, 0)}}}, ValueError, r"Two.*\[1, 2, 3, 4\]"),
        ({"essential": "all", "natural": [2]}, ValueError, "Two conditions"),
        ({"essential": {1: (1, 0)}}, ValueError, "keys in"),
        ({"essential": {2: {"sigma": in_corner(np.inf, 0)}}}, ValueError, "infinite"),
        ({"proxy": "h1"}, ValueError, "proxy"),
        ({"petsc_options": {"ksp_max_it": 1}}, RuntimeError, "DIVERGED_MAX_IT after 1"),
        (
            {"petsc_options": {"ksp_type": "preonly", "pc_type": "jacobi"}},
            RuntimeError,
            "not converge",
        ),
    ],
)
def test_hodge_laplace(arguments, error, message):
    mesh = scrambled_mesh(2, 4)
    arguments = {
        "k": 1,
        "r": 2,
        "f": lambda x: x[:2] ** 2,
        "facet_tags": tag_sides(mesh),
        **arguments,
    }
    with pytest.raises(error, match=message):
        qt.HodgeLaplaceProblem(mesh, **arguments).solve()


def test_interior_tags_and_other_meshes():
    mesh, other = scrambled_mesh(2, 4), scrambled_mesh(2, 4)
    facets = dmesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.5))
    inner = dmesh.meshtags(mesh, 1, facets, 9)
    with pytest.raises(ValueError, match=r"interior.*\[9\]"):
        qt.DarcyProblem(mesh, 1, 1.0, pressure={9: 0.0}, facet_tags=inner)
    with pytest.raises(ValueError, match="another mesh"):
        qt.DarcyProblem(mesh, 1, 1.0, pressure={1: 0.0}, facet_tags=tag_sides(other))
    with pytest.raises(ValueError, match="another mesh"):
        qt.DarcyProblem(mesh, 1, fem.Function(fem.functionspace(other, ("DG", 0))))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"r": 2, "rule": "nonsymmetric"}, "only for r = 1.*first order"),
        ({"rule": "exact"}, "rule must be"),
        ({"pressure": {1: 0.0}, "flux": {1: 1.0}}, "Two conditions"),
        ({"robin": {1: 1.0}}, "pair"),
        ({"robin": {2: (in_corner(0, 1), 0.0)}}, "not positive in cell 15"),
        ({"wells": [(0.5, 0.5)]}, "wells must be"),
        ({"wells": [((0.5, 0.5), np.nan)]}, "wells must be"),
        ({"gravity": 9.81}, "gravity has the value shape"),
        ({"storage": -1.0}, "storage is negative"),
        ({"source": 2.0}, "net inflow is 2,"),
        ({"flux": {1: 1.0}}, "net inflow is -1,"),
    ],
)
def test_darcy(arguments, message):
    mesh = scrambled_mesh(2, 4)
    with pytest.raises(ValueError, match=message):
        qt.DarcyProblem(
            mesh, **{"r": 1, "permeability": 1.0, **arguments}, facet_tags=tag_sides(mesh)
        ).solve()


def test_a_failed_call_loses_nothing():
    mesh = scrambled_mesh(2, 4)
    problem = qt.HodgeLaplaceProblem(mesh, 2, 1, 1.0)
    expected = problem.solve()[1].x.array
    with pytest.raises(ValueError, match="NaN"):
        problem.solve(np.nan)
    np.testing.assert_allclose(problem.solve()[1].x.array, expected)

    solver = qt.MaxwellSolver(
        mesh, 1, current=(1.0, 0.0), waveform=lambda t: 1 if t < 0.02 else np.nan
    )
    for dt in (0, -0.1, np.nan, "0.1"):
        with pytest.raises(ValueError, match="dt must be"):
            solver.step(dt)
    with pytest.raises(ValueError, match="waveform is nan"):
        solver.step(0.01, 5)
    assert solver.t == pytest.approx(0.02)
    assert 0 < solver.energy() < 1
