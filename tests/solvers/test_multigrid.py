"""The multigrid cycles for pressures, against the two-point matrix."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import plain_ufl as plain
from basix_qtilde.kernels.build import LANES
from basix_qtilde.parallel.split_matrix import local_rows
from basix_qtilde.solvers.preconditioners import algebraic, multilevel
from basix_qtilde.solvers.preconditioners.sub_cell_cycle import SubCellCycle
from basix_qtilde.solvers.preconditioners.two_point import TwoPointMatrix
from benchmarks import families
from meshes import scrambled_mesh, shear, smooth, tag_sides

COMM = MPI.COMM_WORLD
AMG = "hypre" if algebraic.HAS_HYPRE else "gamg"


@pytest.mark.parallel
@pytest.mark.parametrize(("n", "r"), [(2, 3), (3, 2)])
def test_the_matrix_free_cycle_is_dense_algebra_on_any_ranks(n, r):
    mesh = scrambled_mesh(n, 3, lambda x: smooth(x) ** [1, 3, 1][:n])  # some cells are flat
    problem = qt.DarcyProblem(mesh, r, lambda x: 1 + x[0], pressure=0.0)
    network, size = TwoPointMatrix(problem._linear.system), r**n
    network.diagonal = sinks = np.random.default_rng(COMM.rank).random(len(network.diagonal))
    groups = network.semicoarsened()[0]
    cycle = SubCellCycle(network, groups, lambda sums: 0.01 * sums)
    A = sp.vstack(COMM.allgather(local_rows(network.assemble()))).toarray()
    groups = np.concatenate(COMM.allgather(groups.ravel() + 1000 * COMM.rank))
    assert len(A) // size < len(np.unique(groups)) < len(A)

    ranks = np.concatenate(COMM.allgather(np.full(len(sinks), COMM.rank)))
    numbers = np.concatenate(COMM.allgather(np.arange(len(sinks))))
    cells, batches, identity = np.arange(len(A)) // size, numbers // size // LANES, np.eye(len(A))
    colours = np.indices([r] * n).sum(axis=0).ravel()[numbers % size] % 2
    here = ranks[:, None] == ranks
    lagging = (cells[:, None] != cells) & (~here | (batches[:, None] == batches))
    steps = 1 / (A.diagonal() / 1.2 - (A * lagging).sum(axis=1) / 2)

    def one_pass(x, way):
        start = x.copy()
        for batch in np.unique(batches)[::way]:
            before = x.copy()
            for colour in [0, 1, 0, 1][::way]:
                seen = (A * ~lagging) @ x + (A * lagging * here) @ before + (A * ~here) @ start
                x = x + (steps * (batches == batch) * (colours == colour))[:, None] * (
                    identity - seen
                )
        return x

    x = one_pass(one_pass(0 * identity, 1), 1)
    x = x + 0.01 * (groups[:, None] == groups) @ (identity - A @ x)
    expected = one_pass(one_pass(x, -1), -1)
    np.testing.assert_allclose(expected, expected.T, atol=1e-12 * expected.max())
    assert np.linalg.eigvalsh(expected)[0] > 0
    load = np.random.default_rng(0).standard_normal(len(A))
    found = np.concatenate(COMM.allgather(cycle(load[ranks == COMM.rank])))
    np.testing.assert_allclose(found, expected @ load, atol=1e-6 * np.abs(found).max())


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The mesh is rough")
@pytest.mark.parametrize(
    "arguments",
    [
        {"permeability": 2.0},
        {"permeability": plain.tensor, "storage": lambda x: x[0]},
        {"permeability": plain.tensor, "pressure": None},
        {"permeability": plain.tensor, "rule": "nonsymmetric"},
    ],
    ids=["diagonal", "storage", "closed", "nonsymmetric"],
)
@pytest.mark.parametrize(("n", "r"), [(2, 1), (2, 3), (3, 1), (3, 2)])
def test_the_kernels_assemble_what_general_products_do_on_any_ranks(n, r, arguments):
    arguments, full = {"pressure": 0.0, **arguments}, callable(arguments["permeability"])
    if full:
        arguments["permeability"] = lambda x: plain.tensor(x, n)
    mesh = scrambled_mesh(n, 3, smooth if full else None)
    system = qt.DarcyProblem(mesh, 1 if "rule" in arguments else r, **arguments)._linear.system
    found, expected = system.assembled(0.0), system.operator.plain.assemble(system.ties())
    assert (found - system.scale * expected).norm() < 1e-13 * found.norm()


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mg_levels_ksp_max_it": 3},
        {
            "mg_levels_ksp_type": "chebyshev",
            "mg_levels_pc_type": "jacobi",
            "mg_levels_ksp_max_it": 6,
        },
        {"mg_levels_ksp_max_it": 4, "mg_levels_up_ksp_max_it": 4},
    ],
)
@pytest.mark.parametrize("r", [1, 2, 5])
def test_the_smoother_stays_symmetric_under_options_on_any_ranks(r, options):
    mesh = dmesh.create_unit_square(COMM, 36, 36, dmesh.CellType.quadrilateral)
    problem = qt.DarcyProblem(mesh, r, 1.0, source=1.0, pressure=0.0, petsc_options=options)
    problem.solve()
    assert problem.solver.getPC().getType() == ("gamg" if options else AMG if r == 1 else "python")
    assert problem.iterations <= 40


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The mesh is rough")
@pytest.mark.parametrize("cells", [12, 18, 24])
def test_strong_couplings_between_ranks_do_not_break_the_smoother(cells):
    """On skewed cells they outweigh the diagonal, and plain Gauss–Seidel on each rank diverges."""
    problem = families.darcy(families.box(COMM, [cells] * 3), 1, shape="Kershaw")()
    problem.solve()
    assert problem.solver.getPC().getName() == "mpfa_multigrid"
    assert "gave up" not in problem.solver.getName() and problem.iterations <= 65


def _turned(x):
    return families.SHAPES["turned plate"](x * [1, 1, 60])


@pytest.mark.parallel
@pytest.mark.parametrize("essential", [None, "all"])
@pytest.mark.parametrize(("transform", "kind"), [(_turned, AMG), (shear, "gamg")])
@pytest.mark.parametrize("k", [1, 2])
def test_components_come_apart_on_boxes_on_any_ranks(k, transform, kind, essential, monkeypatch):
    monkeypatch.setitem(multilevel._LARGEST_FACTORED, 3, 0)
    mesh, arguments = scrambled_mesh(3, 8, transform), {"f": np.sin, "essential": essential}
    problem = qt.HodgeLaplaceProblem(mesh, k, 1, **arguments)
    found = problem.solve()[1]
    direct = {"ksp_type": "preonly", "pc_type": "lu"}
    expected = qt.HodgeLaplaceProblem(mesh, k, 1, petsc_options=direct, **arguments).solve()[1]
    assert plain.distance(found, expected) < 1e-8
    assert problem.solver.getPC().getMGCoarseSolve().getPC().getType() == kind
    assert problem.iterations <= 30


@pytest.mark.parallel
@pytest.mark.parametrize(("r", "most"), [(1, 24), (2, 32)])
def test_a_field_of_a_million_to_one_on_flat_cells_on_any_ranks(r, most):
    mesh = scrambled_mesh(3, 12, lambda x: x * [10, 5, 1])
    K = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    K.interpolate(lambda x: 10 ** (3 * np.sin(x[0] + 9 * x[2]) * np.cos(2 * x[1] + 20 * x[2])))
    problem = qt.DarcyProblem(mesh, r, K, pressure=lambda x: x[0])
    problem.solve()
    assert problem.solver.getPC().getName() == "tpfa_multigrid"
    assert problem.iterations <= most


@pytest.mark.parallel
@pytest.mark.parametrize("r", [1, 2])
def test_cells_shut_beyond_the_range_of_single_precision_on_any_ranks(r):
    mesh = scrambled_mesh(2, 48)
    problem = qt.DarcyProblem(
        mesh,
        r,
        lambda x: np.where(x[1] > 0.5, 1e-100, 1.0),
        pressure={1: 1.0, 2: 0.0},
        facet_tags=tag_sides(mesh),
    )
    problem.solve()
    assert problem.solver.getPC().getName() == "tpfa_multigrid"
    assert problem.flow_rate(2) == pytest.approx(0.5, rel=1e-8)
