"""The interpolations of the scalar multigrid."""

import numpy as np
import pyamg
import scipy.sparse as sp

from basix_qtilde.solvers.preconditioners import coarsening


def test_the_classical_interpolation_is_pyamgs():
    rng, grid = np.random.default_rng(0), pyamg.gallery.poisson((9, 8, 7), format="csr")
    weights = sp.triu(grid, 1, format="csr")
    weights.data *= 10 ** rng.uniform(-3, 3, weights.nnz)
    weights = sp.csr_array(weights + weights.T)
    matrix = sp.csr_array(weights - sp.diags_array(weights.sum(axis=1)))
    levels = pyamg.ruge_stuben_solver(
        matrix,
        strength=("classical", {"theta": 0.5, "norm": "min"}),
        CF=("RS", {"second_pass": True}),
        max_levels=2,
    ).levels
    found = coarsening.classical(matrix, sp.csr_array(matrix.shape))
    np.testing.assert_allclose(found.toarray(), levels[0].P.toarray(), atol=1e-12)
