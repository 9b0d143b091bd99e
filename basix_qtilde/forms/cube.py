"""The combinatorics of the n-cube: its sub-entities, and the components of a k-form on it."""

from itertools import combinations, product
from typing import NamedTuple

Axes = tuple[int, ...]


def components(n: int, k: int) -> list[Axes]:
    """Σ_k: the axes σ of each dx_σ, in the order in which components are stored."""
    return list(combinations(range(n), k))


def sign(axis: int, sigma: Axes) -> int:
    """ε(i, σ), the sign in dx_i ∧ dx_σ = ±dx_(σ+i)."""
    return -1 if sum(other < axis for other in sigma) % 2 else 1


class Entity(NamedTuple):
    """A sub-entity of [0, 1]^n: the points reached from ``corner`` along the ``axes``."""

    corner: tuple[int, ...]
    axes: Axes


def entities(n: int, dimension: int) -> list[Entity]:
    """Δ_l: the sub-entities of one dimension. For n ≤ 3 their order is Basix's."""
    corners = [corner[::-1] for corner in product((0, 1), repeat=n)]
    return [
        Entity(corner, axes)
        for corner in corners
        for axes in components(n, dimension)
        if not any(corner[axis] for axis in axes)
    ]
