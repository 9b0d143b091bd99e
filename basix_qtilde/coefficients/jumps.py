"""Reading a value on a cell's boundary from that cell's own side of a jump."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from basix_qtilde.coefficients.samplers import Sampler
from basix_qtilde.coefficients.values import Accepted
from basix_qtilde.domain.maps import Side
from basix_qtilde.domain.mesh import Grid

_INSET = 1e-7  # how far into a cell its own side of a jump is read, relative to its size


def may_jump(value: Accepted) -> bool:
    """Whether the value may jump as a function of x. A Function knows its cell already."""
    if isinstance(value, Expr):
        return any(extract_type(value, kind) for kind in (ufl.classes.Conditional, ufl.classes.Abs))
    return callable(value)


def one_sided_sampler(
    prepare: Callable[[Sequence[Grid], Sequence[Side] | None], Sampler],
    grids: Sequence[Grid],
    sides: Sequence[Side] | None,
) -> Sampler:
    """Samples on the grids that are limits from inside each cell."""
    inset = [Grid(g.domain, 0.5 + (g.points - 0.5) * (1 - 2 * _INSET)) for g in grids]
    both = prepare([*grids, *inset], sides and [*sides, *sides])
    return lambda cells, grid: _own_side(both(cells, grid), both(cells, grid + len(grids)))


def _own_side(exact: np.ndarray, inset: np.ndarray) -> np.ndarray:
    """The value at the point itself where it is the limit from inside, and else that limit."""
    scale = 100 * _INSET * np.abs(inset)
    if inset.ndim == 4:  # an entry off the diagonal may pass through zero
        roots = np.sqrt(np.einsum("...ii->...i", scale))
        np.multiply(roots[..., :, None], roots[..., None, :], out=scale)
    same = np.abs(exact - inset) <= scale
    return exact if same.all() else np.where(same, exact, inset)
