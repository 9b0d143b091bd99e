"""E and B, and the steps that advance them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from basix_qtilde.operators.wave import WaveOperator, axpy
from basix_qtilde.parallel.collective import largest
from basix_qtilde.solvers.time_schemes import spectral_bound, splitting


class Source(NamedTuple):
    """A current's load at one time: ``factor`` times the values, in these rows or in all."""

    factor: float
    values: np.ndarray
    rows: np.ndarray | None = None


Sources = Callable[[float], list[Source]]

_MEMORIES = "pml electric memory", "pml magnetic memory"


class Stepper(ABC):
    """Holds the state of a `WaveOperator`.

    Attributes:
        e: E, as a local vector.
        b, lag: The cells' own copies of B are b - lag D e.
        memory: That of the layer.
        last_dt: The last step's length, where the layer's next step needs it.
    """

    def __init__(self, wave: WaveOperator, e: np.ndarray, b: np.ndarray) -> None:
        self.wave, self.e, self.b, self.lag = wave, e, wave.kernels.split(b), 0.0
        self._layer = (
            wave.kernels.layer(wave.layer.cells, wave.layer.tables) if wave.layer else None
        )
        self.memory, self._load = self._new_memory(e, b), np.zeros_like(e)
        self.last_dt = 0.0

    def _new_memory(self, e: np.ndarray, b: np.ndarray) -> np.ndarray:
        wave = self.wave
        if not (wave.layer and self._layer):
            return np.empty(0)
        cells = wave.layer.cells
        return self._layer.start(
            wave.blocks.layout.gather(e, cells), wave.space.layout.gather(b, cells)
        )

    @abstractmethod
    def limit(self) -> float:
        """The largest stable step, or infinity if nothing can move."""

    @abstractmethod
    def advance(self, t: float, dt: float, sources: Sources) -> None:
        """Take one step from t. The sources are read first, so a bad one changes nothing."""

    def magnetic(self) -> np.ndarray:
        """B, as a vector that is right on this rank's cells."""
        if self.lag:
            self.wave.kernels.drift(self.b, self.e, self.lag, None)
        self.lag = 0.0
        self._load.fill(0)  # a step may have been interrupted
        return self.wave.kernels.join(self.b, self.wave.space.layout.zeros())

    def replace(self, e: np.ndarray, b: np.ndarray) -> bool:
        """Go on from other fields. Tells if they differ in the layer, which then starts afresh."""
        wave, comm, forgets = self.wave, self.wave.blocks.halo.comm, False
        if wave.layer:
            for layout, old, new in (
                (wave.blocks.layout, self.e, e),
                (wave.space.layout, self.magnetic(), b),
            ):
                size, change = (
                    largest(comm, layout.gather(x, wave.layer.cells)) for x in (old, new - old)
                )
                forgets |= change > 0.01 * size
        if forgets:
            self.memory = self._new_memory(e, b)
        self.e, self.b, self.lag = e, wave.kernels.split(b), 0.0
        return forgets

    def by_cell(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        """The state in terms that no partition changes: E and B on these cells, and the memory."""
        self.magnetic()
        batch, lane = self.wave.metric.batches.locate(cells)
        fields = {"E": self.wave.blocks.layout.gather(self.e, cells), "B": self.b[batch, :, lane]}
        if self._layer:
            fields.update(zip(_MEMORIES, self._layer.parts(self.memory), strict=True))
        return fields

    def rows(self) -> dict[str, tuple[np.ndarray, tuple[int, ...]]]:
        """The cells and the shape of a row, for each array that `restore` takes."""
        wave, cells = self.wave, np.arange(self.wave.space.domain.count)
        return {
            name: (wave.layer.cells if wave.layer and name in _MEMORIES else cells, array.shape[1:])
            for name, array in self.by_cell(cells[:0]).items()
        }

    def restore(self, arrays: dict[str, np.ndarray], last_dt: float) -> None:
        """Set the state from arrays like those of `by_cell`. Collective."""
        wave, layout = self.wave, self.wave.blocks.layout
        e, cells = layout.zeros(), np.arange(wave.space.domain.count)
        layout.put(e, cells, arrays["E"])
        batch, lane = wave.metric.batches.locate(cells)
        self.e, self.b[batch, :, lane] = layout.synchronise(e) * wave.free, arrays["B"]
        if self._layer:
            self.memory = self._layer.packed(*(arrays[name] for name in _MEMORIES))
        self.lag, self.last_dt = 0.0, last_dt

    def _subtract_currents(self, e: np.ndarray, sources: list[Source]) -> None:
        for factor, values, rows in sources:
            if rows is None:
                axpy(self._load, -factor, values)
            else:
                self._load.put(rows, self._load.take(rows) - factor * values)
        if self.wave.loss is not None:
            self._load[: self.wave.blocks.halo.owned] -= self.wave.times(self.wave.loss, e)


class SplittingStepper(Stepper):
    """A step's last drift waits for the next one's first, so that each stage is one pass."""

    def __init__(
        self, wave: WaveOperator, e: np.ndarray, b: np.ndarray, scheme: splitting.Splitting
    ) -> None:
        super().__init__(wave, e, b)
        self._scheme = scheme
        self._stages = np.cumsum(scheme.drifts)[:-1].tolist()

    def limit(self) -> float:
        rate = spectral_bound.highest_frequency(self.wave)
        if self.wave.layer:  # the filter is explicit: (ω dt)² / 4 + filter dt / 2 must be below one
            rate = self.wave.layer.filter / 2 + math.hypot(rate, self.wave.layer.filter / 2)
        return self._scheme.limit / rate if rate else math.inf

    def advance(self, t: float, dt: float, sources: Sources) -> None:
        wave, drifts, load = self.wave, self._scheme.drifts, self._load
        currents = [sources(t + part * dt) for part in self._stages]
        for drift, kick, current in zip(drifts, self._scheme.kicks, currents, strict=False):
            self._subtract_currents(self.e, current)
            time, self.lag = self.lag + drift * dt, 0.0
            if self._layer:
                wave.kernels.drift(self.b, self.e, time, load)
                self._kick_in_layer(dt)
            else:
                wave.leap(self.b, self.e, load, time, kick * dt)
        self.lag = drifts[-1] * dt

    def _kick_in_layer(self, dt: float) -> None:
        """Take leapfrog's kick in the layer, where H goes from one mid-step to the next.

        Its rule weighs each end by its own step, so that the memory integrates H as E does.
        Otherwise B would grow without end in the corners.
        """
        layer, memory, load = self._layer, self.memory, self._load
        assert layer is not None
        between, self.last_dt = (self.last_dt + dt) / 2, dt
        layer.advance_magnetic(memory, dt, self.e, load=load, rates=memory, weight=between)
        layer.add_electric(memory, dt, self.e, load)
        rate = self.wave.solve(load, dt)
        layer.advance_electric(memory, dt, self.e, rate=rate, rates=memory, weight=dt)
        axpy(self.e, dt, rate)
        load.fill(0)


class RungeKuttaStepper(Stepper):
    """Order four with losses, which the backward stages of a splitting would amplify."""

    def limit(self) -> float:
        wave = self.wave
        frequency = spectral_bound.highest_frequency(wave)
        damping = 0.0 if wave.loss is None else spectral_bound.highest_damping(wave)
        if wave.layer:
            damping += wave.layer.damping + wave.layer.filter
        rate = math.hypot(frequency, damping)
        return splitting.RUNGE_KUTTA_LIMIT / rate if rate else math.inf

    def advance(self, t: float, dt: float, sources: Sources) -> None:
        start, middle, end = (sources(t + part * dt) for part in (0, 0.5, 1))
        stage = old = [self.e, self.b, self.memory]
        new = [each.copy() for each in old]
        for current, weight, ahead in (
            (start, 1, 0.5),
            (middle, 2, 0.5),
            (middle, 2, 1),
            (end, 1, 0),
        ):
            rates = self._rates(stage, current)
            for total, rate in zip(new, rates, strict=True):
                axpy(total.ravel(), weight * dt / 6, rate.ravel())
            stage = [each + ahead * dt * rate for each, rate in zip(old, rates, strict=True)]
        self.e, self.b, self.memory = new

    def _rates(self, state: list[np.ndarray], current: list[Source]) -> list[np.ndarray]:
        (e, b, memory), wave, layer, load = state, self.wave, self._layer, self._load
        rates = [load, np.zeros_like(b), np.zeros_like(memory)]
        load.fill(0)
        wave.kernels.drift(rates[1], e, 1.0, None)
        wave.kernels.drift(b, None, 0.0, load)
        self._subtract_currents(e, current)
        if layer:
            layer.advance_magnetic(memory, 0.0, e, load=load, rates=rates[2], weight=1.0)
            layer.add_electric(memory, 0.0, e, load)
        wave.solve(load)
        if layer:
            layer.advance_electric(memory, 0.0, e, rate=load, rates=rates[2], weight=1.0)
        return rates
