"""Reading a value on a cell's boundary from that cell's own side of a jump."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from basix_qtilde.coefficients.samplers import Sampler
from basix_qtilde.coefficients.values import Accepted
from basix_qtilde.domain.maps import Side
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.parallel.collective import warn

_SMALLEST_INSET, _LARGEST_INSET = 1e-7, 1e-2  # in cell widths
_ROUNDINGS = 256  # that a computed point may be off by; most come from FFCx's tables
_SAME = 1e-5  # a smaller relative difference is not taken for a jump

# What can jump as a function of x, itself or in its derivative.
_KINKED = (
    ufl.classes.Conditional,
    ufl.classes.Abs,
    ufl.classes.MinValue,
    ufl.classes.MaxValue,
    ufl.classes.Atan2,
)


def may_jump(value: Accepted) -> bool:
    """Whether the value may jump as a function of x. A Function knows its cell already."""
    if isinstance(value, Expr):
        return any(extract_type(value, kind) for kind in _KINKED)
    return callable(value)


def _inset(domain: Domain) -> float:
    """How far inside a cell a point is safe from the rounding of its coordinates.

    It is a power of ten, so that like meshes share their compiled expressions.
    """
    inset = 10.0 ** math.ceil(math.log10(max(_ROUNDINGS * domain.resolution, _SMALLEST_INSET / 2)))
    if inset > _LARGEST_INSET:
        warn(
            f"The coordinates resolve only {domain.resolution:.1g} of the smallest cell's width, "
            "so a value that jumps between cells may be read on the wrong side. Move the mesh "
            "nearer the origin, or give the value as a DG 0 Function or by cell tag."
        )
    return min(inset, _LARGEST_INSET)


def one_sided_sampler(
    prepare: Callable[[Sequence[Grid], Sequence[Side] | None], Sampler],
    grids: Sequence[Grid],
    sides: Sequence[Side] | None,
) -> Sampler:
    """Samples on the grids that are limits from inside each cell."""
    inset = _inset(grids[0].domain)
    # Far from the origin a smooth value changes over the inset, and a second one makes up for it.
    depths = [inset] if inset < 2 * _SMALLEST_INSET else [inset, 2 * inset]
    inner = [Grid(g.domain, 0.5 + (g.points - 0.5) * (1 - 2 * d)) for d in depths for g in grids]
    read = prepare([*grids, *inner], sides and [*sides] * (1 + len(depths)))

    def sample(cells: np.ndarray, grid: int) -> np.ndarray:
        exact, limit, *deeper = (read(cells, grid + i * len(grids)) for i in range(1 + len(depths)))
        if deeper:
            limit = np.where(_close(deeper[0], limit, 0.1), 2 * limit - deeper[0], limit)
        same = _close(exact, limit, _SAME)
        return exact if same.all() else np.where(same, exact, limit)

    return sample


def _close(values: np.ndarray, others: np.ndarray, tolerance: float) -> np.ndarray:
    scale = tolerance * np.abs(others)
    if others.ndim == 4:  # an entry off the diagonal may pass through zero
        roots = np.sqrt(np.einsum("...ii->...i", scale))
        np.multiply(roots[..., :, None], roots[..., None, :], out=scale)
    return np.abs(values - others) <= scale
