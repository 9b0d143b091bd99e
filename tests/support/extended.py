"""DOLFINx's matrices of a Hodge Laplacian, solved in 60 digits."""

import decimal

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la
from scipy.sparse.csgraph import reverse_cuthill_mckee

import plain_ufl as plain

COMM = MPI.COMM_WORLD
exact = np.vectorize(decimal.Decimal, otypes=[object])


def whole_matrix(source):
    """Of a form or a PETSc matrix, on every rank, in the global numbering."""
    A = plain.matrix(source) if isinstance(source, ufl.Form) else source
    rows = sp.csr_array(A.getValuesCSR()[::-1], (A.local_size[0], A.size[1]))
    A.destroy()
    return sp.vstack(COMM.allgather(rows), format="csr")


def whole_vector(source):
    """Of a linear form or a Function."""
    if isinstance(source, fem.Function):
        vector = source.x
    else:
        (vector := fem.assemble_vector(plain.form(source))).scatter_reverse(la.InsertMode.add)
    return np.concatenate(COMM.allgather(vector.array[: vector.index_map.size_local]))


def solve(A, b, first=0, dtype=float):
    """By Gaussian elimination with no pivoting, in which the `first` unknowns go first.

    The entries of A and b may be Decimals.
    """
    pattern = sp.csr_array(A != 0).astype(float)
    reach = (pattern @ pattern @ pattern)[first:, first:] if first else pattern
    order = np.append(np.arange(first), first + reverse_cuthill_mckee(sp.csr_matrix(reach)))
    with decimal.localcontext(prec=60):
        A, x = exact(A[np.ix_(order, order)]), exact(b[order])
        is_set = A != 0
        for k in range(len(x)):
            rows, columns = (
                k + 1 + np.flatnonzero(each[k + 1 :]) for each in (is_set[:, k], is_set[k])
            )
            factors = A[rows, k] / A[k, k]
            A[np.ix_(rows, columns)] -= np.outer(factors, A[k, columns])
            is_set[np.ix_(rows, columns)] = True
            x[rows] -= np.multiply.outer(factors, x[k])
        for k in reversed(range(len(x))):
            columns = k + 1 + np.flatnonzero(is_set[k, k + 1 :])
            x[k] = (x[k] - (A[k, columns] @ x[columns] if len(columns) else 0)) / A[k, k]
    return x[np.argsort(order)].astype(dtype)


def without_rounding(A):
    """Less the entries that are zero but for rounding, beside those on the diagonal."""
    A = A.toarray()
    roots = np.sqrt(np.abs(A.diagonal()))
    return A * (np.abs(A) > 1e-14 * np.outer(roots, roots))


def product(*matrices):
    """With no rounding to speak of."""
    result = exact(matrices[0])
    with decimal.localcontext(prec=60):
        for right in map(exact, matrices[1:]):
            left, result = result, exact(np.zeros((len(result), right.shape[1])))
            for column, row in zip(left.T, right, strict=True):
                i, j = np.flatnonzero(column), np.flatnonzero(row)
                result[np.ix_(i, j)] += np.outer(column[i], row[j])
    return result
