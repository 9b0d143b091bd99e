"""Explicit splitting schemes for B' = -D E, E' = L B, with their limits and their energies."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial


@dataclass(frozen=True)
class Splitting:
    """Advance B by drifts[0] dt, E by kicks[0] dt, B by drifts[1] dt, and so on."""

    drifts: tuple[float, ...]
    kicks: tuple[float, ...]

    @functools.cached_property
    def energy_weights(self) -> tuple[Polynomial, Polynomial]:
        """f and g such that a mode conserves f(z) E² + g(z) B², where z = (ω dt)².

        They are the off-diagonal entries of the mode's step, over ω dt.
        """
        x = Polynomial([0, 1])
        e, b = [x**0, 0 * x], [0 * x, x**0]  # from E = 1, and from B = 1
        for drift, kick in zip(self.drifts, (*self.kicks, 0.0), strict=True):
            b = [entry - drift * x * other for entry, other in zip(b, e, strict=True)]
            e = [entry + kick * x * other for entry, other in zip(e, b, strict=True)]
        return Polynomial(-b[0].coef[1::2]), Polynomial(e[1].coef[1::2])

    @property
    def limit(self) -> float:
        """The largest stable ω dt: where the energy stops being positive."""
        roots = np.concatenate([weight.roots() for weight in self.energy_weights])
        return float(np.sqrt(roots[(np.abs(roots.imag) < 1e-9) & (roots.real > 0)].real.min()))


LEAPFROG = Splitting((0.5, 0.5), (1.0,))

# Omelyan, Mryglod and Folk's four-stage scheme of order four, known as PEFRL.
_XI, _LAMBDA, _CHI = 0.1786178958448091, -0.2123418310626054, -0.06626458266981849
FOURTH_ORDER = Splitting(
    (_XI, _CHI, 1 - 2 * (_CHI + _XI), _CHI, _XI),
    (0.5 - _LAMBDA, _LAMBDA, _LAMBDA, 0.5 - _LAMBDA),
)

# The classical Runge–Kutta method is stable on the left half of a disc of this radius.
RUNGE_KUTTA_LIMIT = 2.6
