"""The interpolations of the scalar multigrid."""

import numpy as np
import pyamg
import scipy.sparse as sp

from basix_qtilde.solvers.preconditioners import coarsening


def rough_laplacian():
    rng, grid = np.random.default_rng(0), pyamg.gallery.poisson((9, 8, 7), format="csr")
    weights = sp.triu(grid, 1, format="csr")
    weights.data *= 10 ** rng.uniform(-3, 3, weights.nnz)
    weights = sp.csr_array(weights + weights.T)
    return sp.csr_array(weights - sp.diags_array(weights.sum(axis=1)))


def test_the_classical_interpolation_is_pyamgs():
    matrix = rough_laplacian()
    levels = pyamg.ruge_stuben_solver(
        matrix,
        strength=("classical", {"theta": 0.5, "norm": "min"}),
        CF=("RS", {"second_pass": True}),
        max_levels=2,
    ).levels
    found = coarsening.classical(matrix, sp.csr_array(matrix.shape))
    np.testing.assert_allclose(found.toarray(), levels[0].P.toarray(), atol=1e-12)


def test_pairs_are_strongly_coupled_and_none_is_missed():
    matrix = rough_laplacian()
    outside = sp.diags_array(-1e9 * (np.arange(matrix.shape[0]) < 50), format="csr")
    outside.eliminate_zeros()
    P = coarsening.paired(matrix, outside, twice=False).toarray()
    assert np.array_equal(P.sum(axis=1), np.ones(len(P))) and set(P.sum(axis=0)) == {1, 2}
    weights, alone = np.maximum(-matrix.toarray(), 0), P @ P.sum(axis=0) == 1
    shares = weights / np.maximum(weights.max(axis=1), -outside.diagonal())[:, None]
    strong = (shares > 0.5) & (shares.T > 0.25)
    assert (strong | strong.T)[P @ P.T - np.eye(len(P)) > 0].all()
    assert alone[:50].all() and not np.triu(strong)[np.ix_(alone, alone)].any()


def test_pairs_of_pairs_follow_the_strong_direction():
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(8, 8))
    matrix = sp.csr_array(sp.kronsum(100 * line, line))
    P = coarsening.paired(matrix, sp.csr_array(matrix.shape), twice=True)
    assert np.array_equal(P.toarray(), np.kron(np.eye(16), np.ones((4, 1))))
