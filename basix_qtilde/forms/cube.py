"""The combinatorics of the n-cube: its sub-entities, and the components of a k-form on it."""

from itertools import combinations, product
from typing import NamedTuple

Axes = tuple[int, ...]


def components(n: int, k: int) -> list[Axes]:
    """Σ_k: the axes σ of each dx_σ, in the order in which components are stored.

    Args:
        n: The dimension.
        k: The form degree.

    Returns:
        C(n, k) tuples, each of k increasing axes.
    """
    return list(combinations(range(n), k))


def sign(axis: int, sigma: Axes) -> int:
    """ε(i, σ), the sign in dx_i ∧ dx_σ = ±dx_(σ+i)."""
    return -1 if sum(other < axis for other in sigma) % 2 else 1


class Entity(NamedTuple):
    """A sub-entity of [0, 1]^n: the points reached from ``corner`` along the ``axes``."""

    corner: tuple[int, ...]
    axes: Axes


def entities(n: int, dimension: int) -> list[Entity]:
    """Δ_l: the sub-entities of one dimension. For n ≤ 3 their order is Basix's.

    Args:
        n: The dimension of the cube [0, 1]^n.
        dimension: That of the sub-entities: 0 for vertices, 1 for edges, and so on.

    Returns:
        Named tuples of a ``corner``, and the ``axes`` along which the entity runs from it.
    """
    corners = [corner[::-1] for corner in product((0, 1), repeat=n)]
    return [
        Entity(corner, axes)
        for corner in corners
        for axes in components(n, dimension)
        if not any(corner[axis] for axis in axes)
    ]
