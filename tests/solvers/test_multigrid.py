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
from basix_qtilde.parallel.split_matrix import SplitMatrix, local_rows
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners import coarsening, hierarchy, multilevel, two_point
from basix_qtilde.solvers.preconditioners.scalar_multigrid import Cycle
from basix_qtilde.solvers.preconditioners.sub_cell_cycle import SubCellCycle
from basix_qtilde.solvers.preconditioners.two_point import TwoPointMatrix
from benchmarks import families
from meshes import scrambled_mesh, shear, smooth, tag_sides

COMM = MPI.COMM_WORLD


@pytest.mark.parallel
@pytest.mark.parametrize(("n", "r"), [(2, 3), (3, 2)])
def test_the_matrix_free_cycle_is_dense_algebra_on_any_ranks(n, r):
    problem = qt.DarcyProblem(scrambled_mesh(n, 3, smooth), r, lambda x: 1 + x[0], pressure=0.0)
    network, domain, size = TwoPointMatrix(problem._model.operator), problem._model.domain, r**n
    sinks = np.random.default_rng(COMM.rank).random(domain.count * size)
    cycle = SubCellCycle(domain, r, network.conductance, sinks, lambda sums: 0.01 * sums)
    A = sp.vstack(COMM.allgather(local_rows(network.assemble(sinks, 1.0).petsc))).toarray()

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
    x = x + 0.01 * (cells[:, None] == cells) @ (identity - A @ x)
    expected = one_pass(one_pass(x, -1), -1)
    np.testing.assert_allclose(expected, expected.T, atol=1e-12 * expected.max())
    assert np.linalg.eigvalsh(expected)[0] > 0
    load = np.random.default_rng(0).standard_normal(len(A))
    found = np.concatenate(COMM.allgather(cycle(load[ranks == COMM.rank])))
    np.testing.assert_allclose(found, expected @ load, atol=1e-6 * np.abs(found).max())


@pytest.mark.parallel
def test_levels_move_to_fewer_ranks_when_coarsening_stalls():
    """Each rank has one layer of cells, and nearly all the flow is across the layers."""
    size, layers = 600, COMM.size
    along, across = (
        sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
        if m > 1
        else sp.eye_array(1)
        for m in (size, layers)
    )
    whole = sp.csr_array(sp.kronsum(along, 100 * (across - sp.diags_array(across.sum(axis=1)))))
    matrix = SplitMatrix.of_rows(whole[COMM.rank * size : (COMM.rank + 1) * size], size, COMM)
    coarse, interpolation = hierarchy.coarsened(matrix, coarsening.classical)
    assert coarse.width <= 0.6 * matrix.width
    P, found = (
        sp.vstack(COMM.allgather(local_rows(each))) for each in (interpolation, coarse.petsc)
    )
    np.testing.assert_allclose(found.toarray(), (P.T @ whole @ P).toarray(), atol=1e-10)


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
    assert problem.solver.getPC().getType() == ("mg" if options else "python")
    assert problem.iterations <= 40


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The mesh is rough")
@pytest.mark.parametrize("cells", [12, 18, 24])
def test_strong_couplings_between_ranks_do_not_break_the_smoother(cells):
    """On skewed cells they outweigh the diagonal, and plain Gauss–Seidel on each rank diverges."""
    problem = families.darcy(families.box(COMM, [cells] * 3), 1, shape="Kershaw")()
    problem.solve()
    assert problem.solver.getPC().getName() == "multipoint_multigrid"
    assert problem.iterations <= 32


def _turned(x):
    return families.SHAPES["turned plate"](x * [1, 1, 60])


@pytest.mark.parallel
@pytest.mark.parametrize("essential", [None, "all"])
@pytest.mark.parametrize(("transform", "kind"), [(_turned, "python"), (shear, "gamg")])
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
@pytest.mark.parametrize(("r", "large", "most"), [(1, 10**6, 24), (2, 10**6, 32), (2, 0, 40)])
def test_a_field_of_a_million_to_one_on_flat_cells_on_any_ranks(r, large, most, monkeypatch):
    monkeypatch.setattr(two_point, "_LARGE", large)
    mesh = scrambled_mesh(3, 12, lambda x: x * [10, 5, 1])
    K = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    K.interpolate(lambda x: 10 ** (3 * np.sin(x[0] + 9 * x[2]) * np.cos(2 * x[1] + 20 * x[2])))
    problem = qt.DarcyProblem(mesh, r, K, pressure=lambda x: x[0])
    problem.solve()
    assert problem.solver.getPC().getName() == "two_point_multigrid"
    assert problem.iterations <= most


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The mesh is rough")
@pytest.mark.parametrize(
    "arguments", [{}, {"jump": ("checkerboard", 1e4)}, {"shape": "Kershaw"}], ids=str
)
def test_the_v_cycle_is_petscs_on_any_ranks(arguments):
    """Even weights, rough ones, and couplings of either sign."""
    system = families.darcy(families.box(COMM, [18] * 3), 1, **arguments)()._linear.system
    rows, results = system.assembled(0.0), []
    load = np.random.default_rng(COMM.rank).standard_normal(rows.local_size[0])
    for given in {}, {"pc_mg_cycle_type": "v"}:
        with (options := Options(COMM, given, "twin_")).active():
            cycle = Cycle(
                SplitMatrix.of(rows), options, "", rough=bool(arguments), sweeps=(1, 3), signed=True
            )
            results.append(np.concatenate(COMM.allgather(cycle(load))))
        assert cycle._pc.getType() == ("mg" if given else "python")
    np.testing.assert_allclose(*results, rtol=0, atol=1e-5 * np.abs(results[1]).max())


@pytest.mark.parallel
def test_cells_shut_beyond_the_range_of_single_precision_on_any_ranks():
    mesh = scrambled_mesh(2, 48)
    problem = qt.DarcyProblem(
        mesh,
        1,
        lambda x: np.where(x[1] > 0.5, 1e-100, 1.0),
        pressure={1: 1.0, 2: 0.0},
        facet_tags=tag_sides(mesh),
    )
    problem.solve()
    assert problem.solver.getPC().getName() == "two_point_multigrid"
    assert problem.flow_rate(2) == pytest.approx(0.5, rel=1e-8)
