"""The loops of stencil.c."""

import numpy as np
import scipy.sparse as sp

from basix_qtilde.kernels import build
from basix_qtilde.kernels.blocks import BlockPattern, DiagonalPattern
from basix_qtilde.kernels.indices import narrow
from basix_qtilde.kernels.signed_indices import SignedIndices


def find_sides(
    dofs: SignedIndices, inward: np.ndarray, orientation: np.ndarray, rows: int
) -> np.ndarray:
    """The cell that each flux leaves, and the one that it enters, or -1; shape (rows, 2)."""
    sides = np.full((rows, 2), -1, np.int32)
    cells: tuple = *dofs.shape, narrow(dofs.packed), inward, orientation
    build.load("stencil.c").call("find_sides", *cells, sides)
    return sides


def summed_stencil(
    pattern: BlockPattern | DiagonalPattern,
    inverse: np.ndarray,
    sides: np.ndarray,
    diagonal: np.ndarray,
    room: int,
) -> sp.csr_array:
    """D M⁻¹ Dᵀ plus a diagonal, where Dᵀ takes the difference between those sides.

    Args:
        room: A guess at the most entries in a row.
    """
    call, count = build.load("stencil.c").call, len(diagonal)
    blocks = *pattern.row_tables(), pattern.size, inverse, sides
    while True:
        counts, places = np.ones(count, np.int32), np.full(count, -1, np.int32)
        columns, values = np.empty(count * room, np.int32), np.zeros(count * room)
        columns[::room], values[::room] = np.arange(count), diagonal
        if call("add_vertices", *blocks, room, counts, columns, values, places):
            break
        room += room // 2
    ends = np.append(0, np.cumsum(counts, dtype=np.int64))
    call("compress", count, room, ends, columns, values)
    for array in columns, values:
        array.resize(ends[-1], refcheck=False)
    matrix = sp.csr_array(
        (values, columns, narrow(ends) if ends[-1] < 2**31 else ends), (count,) * 2
    )
    matrix.has_canonical_format = True
    return matrix
