"""The two sets of degrees of freedom of Q̃_r Λ^k on [0, 1]^n, one sub-entity at a time.

On an entity, each set has (r + 1)^k (r - 1)^(l - k) functionals for each component σ that
is tangent to it: a product of r + 1 along every axis of σ and r - 1 along every other.
"""

from collections.abc import Callable
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from basix_qtilde.forms.cube import Entity, components, entities
from basix_qtilde.forms.line import Array, gauss, lobatto


class Functionals(NamedTuple):
    """The DOFs of one entity. DOF i of u is the sum of weights[i, σ, p] u_σ(points[p])."""

    points: Array  # (points, n)
    weights: Array  # (DOFs, components, points)


DofSet = list[list[Functionals]]  # [entity dimension][entity]


def nodal_dofs(n: int, k: int, r: int) -> DofSet:
    """The values of each tangent component u_σ at the Gauss–Lobatto points.

    A point on an entity's boundary counts only if it gets there along axes of σ: otherwise
    a smaller entity holds both the point and the directions.
    """
    values = np.eye(r + 1)
    return _on_every_entity(n, k, lobatto(r)[0], along=values, across=values[1:-1])


def moment_dofs(n: int, k: int, r: int) -> DofSet:
    """The integrals of tr u ∧ v over each entity.

    With v = ±L_α dx_τ, where τ is the rest of the entity's axes, this is the integral of u_σ
    against an orthonormal L_α of degree at most r along σ and r - 2 along τ.
    """
    points, weights = gauss(r + 1)  # exact, as u_σ has degree r along σ and r + 1 along τ
    legendre = np.polynomial.legendre.legvander(2 * points - 1, r) * np.sqrt(
        2 * np.arange(r + 1) + 1
    )
    moments = legendre.T * weights
    return _on_every_entity(n, k, points, along=moments, across=moments[: r - 1])


DOF_SETS: dict[str, Callable[[int, int, int], DofSet]] = {
    "nodal": nodal_dofs,
    "moments": moment_dofs,
}


def _on_every_entity(n: int, k: int, nodes: Array, along: Array, across: Array) -> DofSet:
    return [
        [_tensor_product(entity, k, nodes, along, across) for entity in entities(n, dimension)]
        for dimension in range(n + 1)
    ]


def _tensor_product(
    entity: Entity, k: int, nodes: Array, along: Array, across: Array
) -> Functionals:
    """Multiply out functionals on the line, each a row of weights for the ``nodes``.

    The order is by component, and then with the last axis fastest.
    """
    n = len(entity.corner)
    lines = [nodes if axis in entity.axes else [entity.corner[axis]] for axis in range(n)]
    points = np.array(list(product(*lines)), dtype=np.float64)
    sigmas = components(n, k)

    blocks = [np.zeros((0, len(sigmas), len(points)))]
    for sigma in combinations(entity.axes, k):
        rows: Array = np.ones((1, 1))
        for axis in entity.axes:
            rows = np.kron(rows, along if axis in sigma else across).astype(np.float64)
        blocks.append(np.zeros((len(rows), len(sigmas), len(points))))
        blocks[-1][:, sigmas.index(sigma)] = rows
    weights = np.concatenate(blocks)

    used = weights.any(axis=(0, 1))
    return Functionals(points[used], np.ascontiguousarray(weights[:, :, used]))
