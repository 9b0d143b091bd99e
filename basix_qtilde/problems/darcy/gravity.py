"""The load of gravity, and the flow that its rounding causes."""

import numpy as np

from basix_qtilde.coefficients.field import Field
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel.collective import anywhere, largest
from basix_qtilde.solvers.convergence import warn_of_accuracy
from basix_qtilde.spaces.loads import VolumeLoad
from basix_qtilde.spaces.trimmed import TrimmedSpace

_EPS = np.finfo(float).eps


def gravity_load(operator: Condensed) -> VolumeLoad:
    """Against Πτ, and exact for a constant, so that it can balance a linear pressure."""
    domain = operator.domain
    faces = TrimmedSpace(domain, domain.n - 1, operator.r, "hdiv")
    return VolumeLoad(faces, operator.r + domain.element.degree // 2 + 1)


def warn_of_rounding(
    operator: Condensed, gravity: Field, sigma: np.ndarray, p: np.ndarray, rtol: float
) -> None:
    """Gravity and the pressure can cancel so nearly that rounding rivals the flow that is left.

    A fluid at rest draws no warning: its flux is nowhere more than rounding.
    """
    comm, inverse = operator.comm, operator.inverse
    flow, tolerance = largest(comm, sigma), max(100 * rtol, 1e-8)
    rounding = _EPS * largest(comm, p) * inverse.diagonal
    if largest(comm, rounding) <= tolerance * flow or not anywhere(
        comm, abs(sigma) > 100 * rounding
    ):
        return
    load = inverse.layout.zeros()
    gravity_load(operator).add(inverse.space.adder(inverse.layout, load), gravity)
    noise = 4 * _EPS * largest(comm, inverse.solve(load))
    if noise > tolerance * flow:
        cause = (
            "the flow is tiny beside what gravity and the pressure would each drive. If the "
            "density is constant, leave gravity out, and solve for the excess pressure"
        )
        warn_of_accuracy("The flux", noise / flow, rtol, cause)
