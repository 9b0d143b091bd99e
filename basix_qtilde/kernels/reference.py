"""The operators on one cell as plain matrices: the definition that the tuned loops must match.

A form is stored component by component, each as a C-ordered tensor with one index an axis.

- A *nodal* form, in Q̃_r Λ^k, holds its values on the Lobatto grid.
- A *trimmed* form, in Q_r^- Λ^k, holds its integrals over the k-faces of that grid. So d is the
  grid's incidence matrix, and turning a cell only permutes the DOFs and flips their signs.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from basix_qtilde.forms import line

Axes = tuple[int, ...]
Rule = tuple[np.ndarray, np.ndarray]  # points and weights on [0, 1]


def components(n: int, k: int) -> list[Axes]:
    """The axes σ of each component dx_σ."""
    return list(itertools.combinations(range(n), k)) if k >= 0 else []


def derivative_terms(n: int, k: int) -> Iterator[tuple[int, int, int, int]]:
    """Each (source, axis, target, sign) with dx_axis ∧ dx_source = sign dx_target."""
    for source, sigma in enumerate(components(n, k)):
        for axis in sorted(set(range(n)) - set(sigma)):
            target = components(n, k + 1).index(tuple(sorted((*sigma, axis))))
            yield source, axis, target, (-1) ** sum(other < axis for other in sigma)


@functools.cache
def dof_table(n: int, k: int, r: int, nodal: bool) -> tuple[tuple[Axes, Axes], ...]:
    """The component and the grid index of each DOF."""
    return tuple(
        (sigma, index)
        for sigma in components(n, k)
        for index in np.ndindex(*(r + (nodal or axis not in sigma) for axis in range(n)))
    )


@functools.cache
def trace_dofs(n: int, k: int, r: int, side: tuple[int, int], *, nodal: bool) -> np.ndarray:
    """The DOFs that make up the trace on a side (axis, end), which is the facet x_axis = end."""
    axis, end = side
    table = dof_table(n, k, r, nodal)
    return np.flatnonzero([axis not in sigma and index[axis] == end * r for sigma, index in table])


def grid(points: Sequence[np.ndarray]) -> np.ndarray:
    """The product of one set of points an axis; shape (points, n)."""
    return np.stack(np.meshgrid(*points, indexing="ij"), axis=-1).reshape(-1, len(points))


def grid_order(points: np.ndarray) -> np.ndarray:
    """The indices that put the points of a product, in any order, in that of `grid`."""
    return np.lexsort(np.round(points, 8).T[::-1])


def kron(factors: Sequence[np.ndarray]) -> np.ndarray:
    """The product of one matrix, or one set of weights, an axis."""
    return functools.reduce(np.kron, factors)


def componentwise(n: int, k: int, along: np.ndarray, across: np.ndarray) -> sp.csr_array:
    """Apply ``along`` on each component's own axes and ``across`` on the others."""
    blocks = [
        sp.csr_array(kron([along if axis in sigma else across for axis in range(n)]))
        for sigma in components(n, k)
    ]
    return sp.csr_array(sp.block_diag(blocks))


@functools.cache
def incidence(n: int, k: int, r: int) -> sp.csr_array:
    """d, from trimmed k-forms to trimmed (k + 1)-forms."""
    blocks: list[list] = [[None] * len(components(n, k)) for _ in components(n, k + 1)]
    for source, axis, target, sign in derivative_terms(n, k):
        factors = [np.eye(r + (other not in components(n, k)[source])) for other in range(n)]
        factors[axis] = np.diff(factors[axis], axis=0)
        blocks[target][source] = sp.csr_array(sign * kron(factors))
    return sp.block_array(blocks, format="csr")


@functools.cache
def projection(n: int, k: int, r: int) -> sp.csr_array:
    """Π, from nodal to trimmed forms."""
    return componentwise(n, k, line.truncation(r), np.eye(r + 1))


@functools.cache
def embedding(n: int, k: int, r: int) -> sp.csr_array:
    """The inclusion of the trimmed forms in the nodal ones."""
    return componentwise(n, k, line.histopolation(r, line.lobatto(r)[0]), np.eye(r + 1))


@functools.cache
def nodal_derivative(n: int, k: int, r: int) -> sp.csr_array:
    """d = dΠ, from nodal k-forms to trimmed (k + 1)-forms."""
    return incidence(n, k, r) @ projection(n, k, r)


def edge_basis(r: int, points: np.ndarray, is_pressure: bool) -> np.ndarray:
    """The basis along a component's own axes. That of a pressure is dual to the forms'."""
    return (line.averaging if is_pressure else line.histopolation)(r, points)


def tabulate(k: int, r: int, points: np.ndarray, is_pressure: bool = False) -> np.ndarray:
    """The trimmed basis of each component; shape (components, points, DOFs of a component)."""
    n = points.shape[1]
    along = [edge_basis(r, x, is_pressure) for x in points.T]
    across = [line.lagrange(line.lobatto(r)[0], x) for x in points.T]
    tables = []
    for sigma in components(n, k):
        table = np.ones((len(points), 1))
        for axis in range(n):
            factor = along[axis] if axis in sigma else across[axis]
            table = (table[:, :, None] * factor[:, None, :]).reshape(len(points), -1)
        tables.append(table)
    return np.array(tables)


def cell_matrices(test: np.ndarray, metric: np.ndarray, trial: np.ndarray) -> np.ndarray:
    """Σ testᵀ metric trial, from tables (m, points, DOFs) and (cells, points or 1, m, m)."""
    if metric.shape[1] == 1:
        parts = test.swapaxes(1, 2)[:, None] @ trial
        parts[np.abs(parts) < 1e-14 * np.abs(parts).max()] = 0
        return np.tensordot(metric[:, 0], parts, 2)
    weighed = (metric @ trial.swapaxes(0, 1)).reshape(len(metric), -1, trial.shape[2])
    return test.swapaxes(0, 1).reshape(-1, test.shape[2]).T @ weighed


def mass_matrices(table: np.ndarray, weights: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Each cell's mass matrix, from a `tabulate` and a metric (cells, points or 1, m, m)."""
    count, _, size = table.shape
    matrices = np.empty((len(metric), count, size, count, size))
    for a, b in np.ndindex(count, count):
        if metric.shape[1] == 1:
            block = metric[:, :, a, b, None] * (table[a].T * weights @ table[b])
        else:
            block = table[a].T * (weights * metric[:, :, a, b])[:, None, :] @ table[b]
        matrices[:, a, :, b, :] = block
    return matrices.reshape(len(metric), count * size, count * size)
