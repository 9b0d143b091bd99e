"""Each tuned loop against the readable reference, and the cache of compiled kernels."""

import math
import os
import platform
import shutil
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

from basix_qtilde.forms import line
from basix_qtilde.kernels import indices, reference
from basix_qtilde.kernels.batches import Batches
from basix_qtilde.kernels.blocks import BlockPattern
from basix_qtilde.kernels.cell import CellKernels
from basix_qtilde.kernels.geometry import cofactors_of
from basix_qtilde.kernels.metric import Metric
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.kernels.sparse_rows import split_columns, two_point_rows
from basix_qtilde.kernels.wave import WaveKernels
from processes import ROOT, run

CELLS = 7  # not a whole number of batches
BATCHES = Batches(np.array([3, 0, 6, 2, 5, 1, 4]), np.array([4, 7]))


def definite(rng, *shape):
    factor = rng.standard_normal((*shape, shape[-1]))
    return factor @ factor.swapaxes(-1, -2) + np.eye(shape[-1])


def random_map(rng, dofs):
    """Signed indices, and the same gather as a matrix."""
    size = CELLS * dofs // 2 + dofs
    index = np.array([rng.choice(size, dofs, replace=False) for _ in range(CELLS)])
    negative = rng.integers(2, size=index.shape)
    entries = (1.0 - 2 * negative.ravel(), (np.arange(index.size), index.ravel()))
    return SignedIndices.of(index, negative), sp.csr_array(entries, shape=(index.size, size))


@pytest.mark.parametrize("r", [1, 2, 3])
@pytest.mark.parametrize(("n", "k"), [(n, k) for n in (2, 3) for k in range(n + 1)])
@pytest.mark.parametrize("kind", ["diagonal", "constant", "pointwise"])
def test_cell_loops(n, k, r, kind):
    rng, rule, is_pressure = (
        np.random.default_rng(0),
        line.gauss(r + 1 + (kind == "pointwise")),
        k == n,
    )
    points, weights = reference.grid([rule[0]] * n), reference.kron([rule[1]] * n)

    def random_mass(degree):
        m, count = math.comb(n, degree), len(points) if kind == "pointwise" else 1
        values = definite(rng, CELLS, count, m) * (np.eye(m) if kind == "diagonal" else 1)
        metric = Metric(BATCHES, count, m)
        metric[np.arange(CELLS)] = values
        table = reference.tabulate(degree, r, points, is_pressure)
        return metric, sp.block_diag(
            [*map(sp.csr_array, reference.mass_matrices(table, weights, values))]
        )

    dofs, gather = random_map(rng, len(reference.dof_table(n, k, r, False)))
    nodal_dofs, nodal = random_map(rng, math.comb(n, max(k - 1, 0)) * (r + 1) ** n)
    kernels = CellKernels(
        n, k, r, rule, batches=BATCHES, dofs=dofs, nodal_dofs=nodal_dofs, is_pressure=is_pressure
    )
    u, sigma = rng.standard_normal(gather.shape[1]), rng.standard_normal(nodal.shape[1])
    (reaction, operator), terms, extra = random_mass(k), {}, 0
    if k < n:
        terms["c"], upper = random_mass(k + 1)
        d = sp.block_diag([reference.incidence(n, k, r)] * CELLS)
        operator = operator + d.T @ upper @ d
    if k > 0:
        D = sp.block_diag([reference.nodal_derivative(n, k - 1, r)] * CELLS) @ nodal
        pairing, W = (None, sp.eye_array(D.shape[0])) if is_pressure else random_mass(k)
        terms.update(sigma=sigma, b=pairing)
        extra, found = gather.T @ (W @ (D @ sigma)), np.zeros_like(sigma)
        kernels.adjoint(pairing, u, found)
        np.testing.assert_allclose(found, D.T @ (W @ (gather @ u)), atol=1e-10)
        found, apart = np.zeros(D.shape[0]), SignedIndices.of(np.arange(D.shape[0]))
        CellKernels(
            n,
            k,
            r,
            rule,
            batches=BATCHES,
            dofs=apart.reshape(*dofs.shape),
            nodal_dofs=nodal_dofs,
            is_pressure=is_pressure,
        ).derivative(sigma, found)
        np.testing.assert_allclose(found, D @ sigma, atol=1e-12)
    y = np.zeros_like(u)
    kernels.balance(y, u=u, reaction=reaction, **terms)
    np.testing.assert_allclose(y, gather.T @ (operator @ (gather @ u)) + extra, atol=1e-9)


@pytest.mark.parametrize("symmetric", [True, False])
def test_block_loops(symmetric):
    rng = np.random.default_rng(0)
    sizes = rng.integers(1, 16, 120)
    blocks = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    pattern = BlockPattern(blocks.copy(), symmetric)
    values, dense = np.zeros(pattern.stored), np.zeros((pattern.size, pattern.size))
    for block, size in enumerate(sizes):
        rows, negative = pattern.positions[blocks == block], rng.integers(2, size=size)
        matrix = definite(rng, size) + (not symmetric) * 0.3 * np.tri(size)
        dofs = SignedIndices.of(rows, negative)[None, :, None]
        pattern.accumulate(values, dofs, np.array([0.5]), matrix[None, None])
        dense[np.ix_(rows, rows)] = 0.5 * matrix * np.outer(1 - 2 * negative, 1 - 2 * negative)

    def exported():
        rows, backwards = pattern.used(), np.arange(pattern.size)[::-1]
        matrix = np.zeros_like(dense)
        matrix[rows] = pattern.rows(values, rows, backwards, pattern.size).toarray()[:, ::-1]
        return matrix

    np.testing.assert_allclose(exported(), dense)
    np.testing.assert_allclose(pattern.diagonal(values), dense.diagonal())
    x = rng.standard_normal(pattern.size)
    pattern.multiply(values, product := x.copy())
    np.testing.assert_allclose(product, dense @ x, atol=1e-12)
    free = rng.random(pattern.size) < 0.8
    pattern.invert(values, free)
    kept, expected = np.ix_(*[free & (dense.diagonal() > 0)] * 2), np.zeros_like(dense)
    expected[kept] = np.linalg.inv(dense[kept])
    np.testing.assert_allclose(exported(), expected, atol=1e-12)


def start_loading(**environment):
    script = (
        "import numpy as np; from basix_qtilde.kernels.geometry import cofactors_of; "
        "print(cofactors_of(np.diag([2.0, 4])[..., None])[1].item())"
    )
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), **environment}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", script], env=environment, text=True, **pipes)


def test_many_processes_share_one_cache(tmp_path):
    processes = [start_loading(BASIX_QTILDE_CACHE=str(tmp_path)) for _ in range(4)]
    assert [process.communicate(timeout=120)[0] for process in processes] == ["8.0\n"] * 4
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".lock", ".so"]


def test_a_cache_that_cannot_be_written_is_passed_over(tmp_path):
    (tmp_path / "file").touch()
    blocked = str(tmp_path / "file" / "cache")
    process = start_loading(BASIX_QTILDE_CACHE=blocked, XDG_CACHE_HOME=blocked)
    assert process.communicate(timeout=120)[0] == "8.0\n"


def test_a_missing_compiler_is_named(tmp_path):
    process = start_loading(BASIX_QTILDE_CACHE=str(tmp_path), CC=str(tmp_path / "none"))
    assert "needs a C compiler" in process.communicate(timeout=120)[1]


@pytest.mark.parametrize("n", [2, 3])
def test_cofactors(n):
    matrices = np.random.default_rng(0).standard_normal((4, 5, n, n))
    matrices[1, 2, :, 0] = 3 * matrices[1, 2, :, 1]
    matrices[3, 0, :, 0] *= 1e-14
    cofactors, determinants, regular = cofactors_of(np.moveaxis(matrices, (2, 3), (0, 1)))
    np.testing.assert_allclose(determinants, np.linalg.det(matrices), atol=1e-13)
    products = np.einsum("ab...,...cb->...ac", cofactors, matrices)
    np.testing.assert_allclose(products, determinants[..., None, None] * np.eye(n), atol=1e-13)
    assert np.argwhere(~regular).tolist() == [[1, 2], [3, 0]]


def test_index_loops():
    rng = np.random.default_rng(0)
    dofs, matrix = random_map(rng, 6)
    x, values = rng.standard_normal(matrix.shape[1]), rng.standard_normal(dofs.shape)
    for signed, plain in (True, matrix), (False, abs(matrix)):
        np.testing.assert_allclose(indices.gather(x, dofs, signed).ravel(), plain @ x)
        indices.add(found := x.copy(), dofs, values, signed)
        np.testing.assert_allclose(found, x + values.ravel() @ plain)
        indices.put(found, dofs, (plain @ x).reshape(dofs.shape), signed)
        np.testing.assert_allclose(found, x)
    positions = rng.permutation(len(x))
    expected = dofs.with_indices(positions[dofs.indices]).packed
    assert np.array_equal(indices.renumber(dofs, positions).packed, expected)
    indices.permute(x, positions, moved := np.zeros_like(x))
    indices.permute(moved, positions, back := np.zeros_like(x), reverse=True)
    assert np.array_equal(moved, x[positions]) and np.array_equal(back, x)

    links = rng.integers(60, size=(40, 2))
    graph = sp.coo_array((np.ones(40), links.T), (60, 60))
    count, labels = indices.connected_parts(links, 60)
    expected = sp.csgraph.connected_components(graph, directed=False)
    assert count == expected[0] and np.array_equal(labels, expected[1])


@pytest.mark.parametrize("offset", [0, 2**40])
def test_split_columns(offset):
    rng = np.random.default_rng(0)
    dense = rng.random((6, 9)) * (rng.random((6, 9)) < 0.5)
    rows = sp.csr_array(dense)
    rows = sp.csr_array((rows.data, rows.indices + np.int64(offset), rows.indptr), (6, offset + 9))
    block, others = split_columns(rows if offset else sp.csr_array(dense), offset + 2, offset + 5)
    np.testing.assert_array_equal(block.toarray(), dense[:, 2:5])
    dense[:, 2:5] = 0
    np.testing.assert_array_equal(others[:, offset:].toarray(), dense)


@pytest.mark.parametrize("first", [0, 2**40])
@pytest.mark.parametrize("groups", [[0, 1, 2, 3], [0, 0, 1, 2]])
def test_two_point_rows(groups, first):
    """A row of four sub-cells in two cells, with the faces numbered from the right."""
    faces, conductance = SignedIndices.of(np.array([[4, 3, 2], [2, 1, 0]])), np.arange(1.0, 6)
    incidence, count = np.diff(np.eye(5), axis=0)[:, ::-1], groups[-1] + 1
    rows = two_point_rows(
        faces,
        np.array([[0, 1], [1, 2]]),
        np.reshape(groups, (2, 2)),
        conductance=conductance[faces.indices],
        diagonal=np.ones(4),
        sums=(first + 1.0 + np.array(groups)) @ np.abs(incidence),
        rows=range(first, first + count),
        width=first + count,
    )
    P, fine = np.eye(count)[groups], incidence * conductance @ incidence.T + np.eye(4)
    np.testing.assert_allclose(rows[:, first:].toarray(), P.T @ fine @ P)


@pytest.mark.parametrize(("n", "r"), [(2, 3), (3, 2)])
def test_a_drift_is_a_derivative_and_then_an_adjoint(n, r):
    rng, m = np.random.default_rng(0), math.comb(n, 2)
    size = len(reference.dof_table(n, 2, r, False))
    dofs = SignedIndices.of(
        np.arange(CELLS * size).reshape(CELLS, size), rng.integers(2, size=(CELLS, size))
    )
    nodal_dofs, nodal = random_map(rng, n * (r + 1) ** n)
    metric = Metric(BATCHES, 1, m)
    metric[np.arange(CELLS)] = definite(rng, CELLS, 1, m)
    kernels = WaveKernels(n, r, line.gauss(r + 1), dofs=dofs, nodal_dofs=nodal_dofs, metric=metric)
    e, b = rng.standard_normal(nodal.shape[1]), rng.standard_normal(CELLS * size)
    kernels.drift(copies := kernels.split(b), e, 0.3, load := np.zeros_like(e))
    kernels.derivative(e, curl := np.zeros_like(b))
    kernels.adjoint(metric, b - 0.3 * curl, expected := np.zeros_like(e))
    np.testing.assert_allclose(kernels.join(copies, np.zeros_like(b)), b - 0.3 * curl)
    np.testing.assert_allclose(load, expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names an x86 processor")
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_the_kernels_are_right_without_avx(tmp_path, compiler):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    wrapper = tmp_path / "cc"
    wrapper.write_text(f'#!/bin/sh\nexec {compiler} "$@" -march=x86-64\n')
    wrapper.chmod(0o755)
    chosen = "not (without_avx or cache or missing_compiler or (cell_loops and not pointwise-3))"
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        "tests/kernels",
        "-k",
        chosen,
    ]
    assert " passed" in run(*command, cwd=ROOT, CC=wrapper, BASIX_QTILDE_CACHE=tmp_path)
