"""The lumped Hodge Laplacian at degree one as scalar Laplacians, one for each component.

That is what it is where the cells are nearly boxes, and the coefficients nearly balanced.
"""

import numpy as np
from petsc4py import PETSc

from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import anywhere, geometric_mean
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.parallel.split_matrix import local_rows, owned_rows

_DIRECTION = np.array([1, 0.5377, 0.2893])  # any that no edge is likely to be normal to
_ROUNDING = 1e-10  # of the diagonal
_WRONG_SIGN = 0.1  # the largest sum of a row's positive couplings, over its diagonal


def decoupled(
    matrix: PETSc.Mat, constants: np.ndarray, halo: Halo
) -> tuple[PETSc.Mat, PETSc.Vec] | None:
    """diag(s) matrix diag(s) and the scales s, if that is nearly a graph Laplacian.

    Args:
        constants: The owned entries of each constant unit field.
    """
    comm, sizes = halo.comm, np.linalg.norm(constants, axis=0)
    if anywhere(comm, sizes == 0):
        return None
    sizes /= geometric_mean(comm, sizes)
    scales = sparse.wrap(np.copysign(sizes, _DIRECTION[: len(constants)] @ constants), halo)
    scaled = matrix.copy()
    scaled.diagonalScale(scales, scales)
    rows, diagonal = local_rows(scaled), scaled.getDiagonal().array
    scaled.destroy()
    shares = rows.data / np.repeat(diagonal, np.diff(rows.indptr))
    positive = np.add.reduceat(np.maximum(shares, 0), rows.indptr[:-1])  # with the diagonal
    if anywhere(comm, ~(positive <= 1 + _WRONG_SIGN)):
        return None
    rows.data[np.abs(shares) <= _ROUNDING] = 0
    rows.eliminate_zeros()
    return owned_rows(rows, halo.owned, comm), scales
