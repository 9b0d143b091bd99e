"""The order of the cells, the runs in their maps, and the schedule that interleaves the loops."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from dolfinx import mesh as dmesh

import basix_qtilde as qt
from basix_qtilde.domain import assembly
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference, schedule
from basix_qtilde.kernels.batches import Batches
from basix_qtilde.kernels.cell import CellKernels
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.parallel.split_matrix import local_rows
from meshes import scrambled_mesh

TENSOR = np.array([[2.0, 0.7, 0.3], [0.7, 1.0, -0.2], [0.3, -0.2, 1.5]])


def box(n, comm=MPI.COMM_WORLD, length=13):
    if n == 2:
        return dmesh.create_unit_square(comm, length, 9, dmesh.CellType.quadrilateral)
    return dmesh.create_unit_cube(comm, 3, length, 4, dmesh.CellType.hexahedron)


def test_chains_stay_together_and_their_ends_are_pooled():
    """A row of six cells, a ring of five, and two cells that see their facet from the same end."""
    low = np.array([0, 1, 2, 3, 4, 5, 10, 11, 12, 13, 14, 20, 22])
    high = np.array([1, 2, 3, 4, 5, 6, 11, 12, 13, 14, 10, 21, 21])
    names, apart = np.array([3, 0, 5, 1, 4, 2, 6, 8, 7, 10, 9, 11, 12]), 30 + np.arange(13)
    cells = np.argsort(names)
    batches = Batches.along_chains(
        np.column_stack([apart, low[cells]]), np.column_stack([apart + 13, high[cells]])
    )
    assert batches.order.tolist() == [3, 0, 5, 1, 8, 7, 10, 9, 4, 2, 6, 11, 12]
    assert [each.tolist() for each in batches.locate(np.array([9, 12]))] == [[1, 3], [3, 0]]


def test_indices_are_numbered_one_column_of_a_stretch_at_a_time():
    dofs = SignedIndices.of(np.array([[4, 1], [2, 9], [0, 4]]), True)
    numbers = Batches(np.array([2, 0, 1]), np.array([2, 3])).first_seen(dofs, 6)
    assert np.argsort(numbers).tolist() == [0, 4, 1, 2, 3, 5]


@pytest.mark.parametrize("cells", [1, 8, 11])
@pytest.mark.parametrize("kind", ["runs", "rows", "some runs", "none"])
def test_every_kind_of_record_moves_the_same_entries(kind, cells):
    rng, local = np.random.default_rng(0), reference.nodal_derivative(2, 1, 2).toarray()

    def signed_map(width):
        index = np.arange(cells)[:, None] + 2 * np.arange(width)  # the runs overlap
        negative = rng.integers(2, size=index.shape)
        if kind == "rows":
            index, negative = index[:, :1] * 3 + np.arange(width), negative[:, [0] * width]
        elif kind != "runs":
            moved = rng.random(index.shape) < (1 if kind == "none" else 0.1)
            index[moved] = 100 + rng.permutation(moved.sum())
        matrix = np.eye(400)[index] * (1 - 2 * negative[..., None])
        return SignedIndices.of(index, negative), matrix

    (dofs, gather), (nodal_dofs, nodal) = map(signed_map, local.shape)
    kernels = CellKernels(
        2,
        2,
        2,
        line.gauss(3),
        batches=Batches.plain(cells),
        dofs=dofs,
        nodal_dofs=nodal_dofs,
        is_pressure=True,
    )
    D, x = (gather.swapaxes(1, 2) @ local @ nodal).sum(axis=0), rng.standard_normal(400)
    kernels.balance(y := x.copy(), sigma=x)
    kernels.adjoint(None, x, sigma := x.copy())
    np.testing.assert_allclose([y, sigma], [x + D @ x, x + x @ D], atol=1e-12)


@pytest.mark.parametrize("permeability", [1.0, TENSOR], ids=["diagonal", "blocks"])
def test_most_fluxes_of_a_box_mesh_lie_in_runs(permeability):
    problem = qt.DarcyProblem(box(3, MPI.COMM_SELF, 24), 2, permeability, pressure=0.0)
    count, _, packed = problem._model.operator.kernels._cells
    assert packed[packed[:count]].mean() > 0.85 * 81


MESHES = {"box": box, "scrambled": lambda n: scrambled_mesh(n, 9 if n == 2 else 4)}


@pytest.mark.parallel
@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize(("n", "k", "r"), [(2, 2, 1), (2, 1, 2), (3, 3, 2), (3, 2, 2)])
def test_a_product_in_many_stages_is_the_same_on_any_ranks(monkeypatch, mesh, full, n, k, r):
    monkeypatch.setattr(schedule, "_STAGE", 1)
    a, f = TENSOR[:n, :n] if full and k > 1 else 2.0, 1.0 if k == n else np.ones(n)
    problem = qt.HodgeLaplaceProblem(MESHES[mesh](n), k, r, f, coefficients=(a, None, None))
    operator = problem._solver.operator
    matrix = operator.assemble(np.zeros(operator.halo.owned))
    x, y = matrix.createVecs()
    for seed in 0, 1:
        x.array[:] = np.random.default_rng(seed).standard_normal(operator.halo.owned)
        matrix.mult(x, y)
        operator.work[:] = np.nan  # it must be cleared before each use
        np.testing.assert_allclose(operator.apply(x.array), y.array, atol=1e-11 * y.norm())


@pytest.mark.parallel
@pytest.mark.parametrize(("n", "k"), [(2, 0), (2, 1), (3, 0), (3, 2)])
def test_cell_matrices_sum_as_their_entries_do_and_keep_what_cancels_on_any_ranks(n, k):
    mesh = scrambled_mesh(n, 3)
    layout = Domain(mesh).numbering.trimmed(k, 2)
    dofs, size = layout.dofs, layout.halo.index_map.size_global
    rng = np.random.default_rng(mesh.comm.rank)
    matrices = rng.integers(-1, 2, (*dofs.shape, dofs.shape[1])).astype(float)
    values, *places = assembly.cell_triplets(dofs, dofs, matrices)
    places, rows = tuple(layout.halo.global_indices()[each] for each in places), layout.halo
    expected, touched = (
        mesh.comm.allreduce(sp.csr_array((each, places), (size, size)).toarray())
        for each in (values, np.abs(values))
    )
    found, own = (
        local_rows(assembly.summed(layout, layout, matrices)),
        slice(*rows.index_map.local_range),
    )
    np.testing.assert_array_equal(found.toarray(), expected[own])
    assert found.nnz == np.count_nonzero(touched[own])
    assert np.count_nonzero(touched) > np.count_nonzero(expected)


@pytest.mark.parallel
@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("n", [2, 3])
def test_a_leap_in_many_stages_is_the_same_on_any_ranks(monkeypatch, mesh, full, n):
    monkeypatch.setattr(schedule, "_STAGE", 1)
    wave = qt.MaxwellSolver(MESHES[mesh](n), 2, permittivity=TENSOR[:n, :n] if full else 2.0)._wave
    halo, rng = wave.blocks.halo, np.random.default_rng(0)
    e = wave.solve(rng.standard_normal(halo.size))
    b = wave.space.halo.forward(rng.standard_normal(wave.space.halo.size))
    expected = e + 0.2 * wave.solve(wave.force(b - 0.1 * wave.curl(e)))
    wave.leap(wave.kernels.split(b), e, load := np.zeros_like(e), 0.1, 0.2)
    np.testing.assert_allclose(e, expected, atol=1e-11 * np.abs(expected).max())
    assert not load.any()
