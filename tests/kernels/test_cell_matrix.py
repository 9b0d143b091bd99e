"""The blocks of S and their incomplete factor, against dense matrices."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from basix_qtilde.kernels import reference
from basix_qtilde.kernels.blocks import stored_as_blocks
from basix_qtilde.kernels.cell_matrix import CellMatrix
from basix_qtilde.kernels.signed_indices import SignedIndices

CELLS = 5


@pytest.mark.parametrize(("n", "r"), [(2, 1), (2, 2), (2, 3), (3, 1), (3, 2), (3, 3)])
def test_blocks_factor_and_solve(n, r):
    rng, size, nodes = np.random.default_rng(0), r**n, (r + 1) ** n
    # Every cell meets every other at each node, and each pair of cells shares its first DOF there.
    slots = np.arange(CELLS * n).reshape(CELLS, n)
    slots[1::2, 0] = slots[:-1:2, 0]
    slots = np.unique(slots, return_inverse=True)[1].reshape(CELLS, n, 1)
    width = slots.max() + 1
    roots = rng.standard_normal((nodes, width, width))
    inverse = scipy.linalg.block_diag(*(roots @ roots.swapaxes(1, 2) + 8 * width * np.eye(width)))
    rows = (slots + width * np.arange(nodes)).reshape(CELLS, -1)
    dofs, scales = SignedIndices.of(rows, rng.integers(2, size=rows.shape)), 1 + rng.random(CELLS)
    local, gather = reference.nodal_derivative(n, n - 1, r).toarray(), np.eye(len(inverse))
    D = np.vstack(
        [
            s * local * signs @ gather[i]
            for s, signs, i in zip(scales, dofs.signs, rows, strict=True)
        ]
    )
    dense = (D @ inverse @ D.T).reshape(CELLS, size, CELLS, size).swapaxes(1, 2)

    wanted = np.triu(np.ones((CELLS, CELLS)))
    wanted[1, 3] = wanted[2, 4] = 0
    storage, values = stored_as_blocks(sp.csr_array(inverse), symmetric=True)
    source = {
        "pattern": sp.csr_array(wanted),
        "dofs": dofs.with_indices(storage.positions[rows]),
        "blocks": storage,
        "inverse": values,
    }
    for exact, tolerance in (True, 1e-12), (False, 1e-5):
        matrix = CellMatrix(n, r, **source, scales=scales, exact=exact)
        np.testing.assert_allclose(matrix.blocks, dense[wanted > 0], atol=tolerance * dense.max())

    dense[np.diag_indices(CELLS)] *= 2
    matrix.blocks[:] = dense[wanted > 0]
    U = dense * wanted[:, :, None, None]
    for i in range(CELLS):
        U[i] = np.linalg.solve(np.linalg.cholesky(U[i, i]), U[i])
        U[i + 1 :] -= (
            np.einsum("jpa,kpb->jkab", U[i, i + 1 :], U[i]) * wanted[i + 1 :, :, None, None]
        )
    U, load = U.swapaxes(1, 2).reshape(CELLS * size, -1), rng.standard_normal((CELLS, size))
    expected = np.linalg.solve(U.T @ U, load.ravel())
    assert matrix.factor()
    np.testing.assert_allclose(
        matrix.solve(load).ravel(), expected, atol=tolerance * abs(expected).max()
    )
    matrix.blocks[:] = -dense[wanted > 0]
    assert not matrix.factor()
