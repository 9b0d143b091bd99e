"""Interpolations from a coarser level, for one rank's rows of a matrix like a graph Laplacian.

Each takes the ``block`` of couplings within the rank, and those that lead ``outside`` it. PyAMG is
imported late, since that is slow and not always needed.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from basix_qtilde.kernels.sparse_rows import pairs, strong_couplings, triple_product

Coarsening = Callable[[sp.csr_array, sp.csr_array], sp.csr_array]

_STRENGTH = 0.5
_DAMPING = 2 / 3


def classical(block: sp.csr_array, outside: sp.csr_array) -> sp.csr_array:
    """Ruge and Stüben's, by PyAMG's compiled loops. Its wrappers cost as much again."""
    from pyamg import amg_core

    if (size := block.shape[0]) == 0:
        return block
    kept, rows = np.zeros(size, bool), np.flatnonzero(np.diff(outside.indptr))
    if len(rows):
        # Couplings to other ranks go to the diagonal, so that constants stay interpolated.
        # A row whose strong couplings all lead there cannot be interpolated, and is kept.
        kept[rows] = _lowest(block[rows]) > _STRENGTH * _lowest(outside[rows])
        block = sp.csr_array((block.data.copy(), block.indices, block.indptr), block.shape)
        block[rows, rows] += outside[rows].sum(axis=1)
    strong = strong_couplings(block, _STRENGTH)
    coarse = _coarse_rows(strong)
    coarse[kept] = 1
    if not coarse.any():
        return sp.csr_array((size, 0))
    amg_core.remove_strong_FF_connections(size, *_arrays(strong), coarse)
    strong.eliminate_zeros()
    ends = np.empty(size + 1, np.int32)
    amg_core.rs_classical_interpolation_pass1(size, strong.indptr, strong.indices, coarse, ends)
    columns, weights = np.empty(ends[-1], np.int32), np.empty(ends[-1])
    amg_core.rs_classical_interpolation_pass2(
        size, *_arrays(block), *_arrays(strong), coarse, ends, columns, weights, True
    )
    weights[~np.isfinite(weights)] = 0
    return sp.csr_array((weights, columns, ends), (size, coarse.sum()))


def _arrays(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return matrix.indptr, matrix.indices, matrix.data


def _coarse_rows(strong: sp.csr_array) -> np.ndarray:
    """One for each row that the next level keeps, and zero for the others."""
    from pyamg import amg_core

    size, graph = strong.shape[0], (strong.indptr, strong.indices)
    back = sp.csr_array((np.ones(strong.nnz, bool), *graph[::-1]), strong.shape).tocsc()
    influence, coarse = np.zeros((2, size), np.int32)
    amg_core.rs_cf_splitting(size, *graph, back.indptr, back.indices, influence, coarse)
    amg_core.rs_cf_splitting_pass2(size, *graph, coarse)
    return coarse


def _lowest(rows: sp.csr_array) -> np.ndarray:
    return np.minimum(np.minimum.reduceat(rows.data, rows.indptr[:-1]), 0)


def paired(block: sp.csr_array, outside: sp.csr_array, twice: bool) -> sp.csr_array:
    """Constants on strongly coupled pairs, or on pairs of those.

    That is less accurate than the others, but the next level stays as sparse as this one.
    """
    lowest, rows = np.zeros(block.shape[0]), np.flatnonzero(np.diff(outside.indptr))
    if len(rows):
        lowest[rows] = _lowest(outside[rows])
    first = pairs(block, _STRENGTH, lowest)
    if not twice:
        return first
    of_pairs = np.bincount(first.indices[rows], lowest[rows], first.shape[1]).astype(float)
    second = pairs(triple_product(first.T.tocsr(), block, first), _STRENGTH, of_pairs)
    entries = first.data, second.indices[first.indices], first.indptr
    return sp.csr_array(entries, (first.shape[0], second.shape[1]))


def aggregated(block: sp.csr_array, outside: sp.csr_array) -> sp.csr_array:
    """For even weights: constants on small aggregates, smoothed by a step of Jacobi's."""
    from pyamg.aggregation.aggregate import standard_aggregation

    if block.shape[0] == 0:
        return block
    constants = sp.csr_array(standard_aggregation(block)[0], dtype=float)
    # The eigenvalues of a graph Laplacian over its diagonal are below two.
    steps = _DAMPING / block.diagonal()
    smoother = sp.csr_array(
        (-np.repeat(steps, np.diff(block.indptr)) * block.data, block.indices, block.indptr),
        block.shape,
    )
    smoother.setdiag(1 - _DAMPING - steps * outside.sum(axis=1))
    return triple_product(sp.eye_array(block.shape[0], format="csr"), smoother, constants)
