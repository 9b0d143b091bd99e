"""A watch for fields that grow by more than their sources can account for."""

import math

from mpi4py import MPI

import numpy as np

from basix_qtilde.operators.layer import Layer
from basix_qtilde.operators.wave import WaveOperator, axpy
from basix_qtilde.solvers.time_schemes.steppers import Stepper

_BETWEEN_LOOKS = 128  # steps; a look costs about as much as one
_MARGIN = 2.0


class GrowthWatch:
    """Follows the amplitude, √(⟨ε E, E⟩ + ⟨μ⁻¹ B, B⟩), in a run with a layer.

    A current J raises it by no more than ∫ ‖J‖ dt, and a stable layer adds nothing to it outside
    itself. So it is bounded by any earlier value plus what has been supplied since, except that:

    - The layer stretches a static field inside it, by up to 1 + σ t or σ / α. That is divided out.
    - An echo returns what had left. So the earlier value is the largest in a round trip's time.
    - Frequencies below α return much later. A share of all that was ever supplied allows for them.

    Attributes:
        supplied: A bound on the amplitude from the initial fields, the currents and the user.
        age: The time since the layer's memory started.
    """

    def __init__(self, wave: WaveOperator, layer: Layer) -> None:
        self._wave, self._layer, lined = wave, layer, layer.lining.thickness > 0
        self._round_trip = 2 * wave.space.domain.diameter / layer.sides.speeds[lined].min()
        self._late_share = min(layer.shifts.max() * self._round_trip / 4, 1.0)
        self._longest_age = 1 / layer.shifts[lined].min()
        self.restart(0.0)

    def restart(self, supplied: float, age: float = 0.0) -> None:
        self.supplied, self.age, self._steps = supplied, age, 0
        # Amplitudes, each less what had been supplied by then: the least bound, and this trip's.
        self._least, self._highest, self._trip_start = 0.0, -math.inf, age

    def amplitude(self, e: np.ndarray, b: np.ndarray, dt: float = 0.0) -> float:
        """The fields' norm. Given a dt, it is the smaller one that leapfrog conserves."""
        wave = self._wave
        drift = dt / 2 * wave.curl(e) if dt else None
        pair = (b, b) if drift is None else (b - drift, b + drift)
        return math.sqrt(abs(wave.electric_product(e, e) + wave.magnetic_product(*pair)))

    def _scaled(
        self, e: np.ndarray, b: np.ndarray, inside: float, outside: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The fields times one factor in the layer, and another elsewhere."""
        electric, magnetic = (
            np.where(layout.halo.mark(layout.dofs[self._layer.cells].indices), inside, outside)
            for layout in (self._wave.blocks.layout, self._wave.space.layout)
        )
        return electric * e, magnetic * b

    def amplitude_in_layer(self, e: np.ndarray, b: np.ndarray) -> float:
        return self.amplitude(*self._scaled(e, b, 1.0, 0.0))

    def has_grown(self, stepper: Stepper, dt: float, current: float) -> bool:
        """Note a step, in which ‖J‖ was at most ``current``. Now and then that is collective."""
        self.age += dt
        self.supplied += dt * current
        self._steps += 1
        return self._steps >= _BETWEEN_LOOKS and self._look(stepper)

    def _look(self, stepper: Stepper) -> bool:
        """Test for growth. B is left lagging, so not even rounding depends on when this runs."""
        wave, e = self._wave, stepper.e
        b = wave.kernels.join(stepper.b, wave.space.layout.zeros())
        axpy(b, -stepper.lag, wave.curl(e))
        amplitude = self.amplitude(e, b)
        self.supplied = wave.space.domain.comm.allreduce(self.supplied, MPI.MAX)
        bound = _MARGIN * (self._least + self.supplied) + self._late_share * self.supplied
        if not amplitude <= bound:
            stretch = 1 + self._layer.damping * min(self.age, self._longest_age)
            if not self.amplitude(*self._scaled(e, b, 1 / stretch, 1.0), stepper.last_dt) <= bound:
                return True  # and the next step looks again
        self._steps, self._highest = 0, max(self._highest, amplitude - self.supplied)
        if self.age - self._trip_start >= self._round_trip:
            self._least = min(self._least, self._highest)
            self._highest, self._trip_start = amplitude - self.supplied, self.age
        return False
