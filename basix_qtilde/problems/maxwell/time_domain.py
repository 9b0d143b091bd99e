"""Maxwell's equations in time, with no linear solve."""

import math
from collections.abc import Callable
from decimal import ROUND_DOWN, Context
from numbers import Integral, Real
from typing import TypeGuard

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer
from dolfinx.mesh import Mesh, MeshTags

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.products import InnerProduct
from basix_qtilde.coefficients.time_dependence import Clock, TimeFunction
from basix_qtilde.coefficients.values import Value, coefficient_shapes, field_shapes
from basix_qtilde.operators.lumped_terms import volume_term
from basix_qtilde.operators.roughness import warn_if_rough
from basix_qtilde.operators.wave import WaveOperator, axpy
from basix_qtilde.parallel.collective import anywhere, together
from basix_qtilde.problems.maxwell.medium import Medium, Walls
from basix_qtilde.solvers.time_schemes import spectral_bound, splitting
from basix_qtilde.spaces.loads import VolumeLoad
from basix_qtilde.spaces.nodal import NodalSpace
from basix_qtilde.spaces.public import PublicSpace, local_values
from basix_qtilde.spaces.trimmed import TrimmedSpace


class MaxwellSolver:
    """ε E' + conductivity E = curl(μ⁻¹ B) - J and B' = -curl E, with E in Q̃_r Λ¹, B in Q_r^- Λ².

    In 2D, E lies in the plane and B is a scalar. Walls are conducting unless they are named.

    Args:
        mesh: Quadrilaterals or hexahedra.
        r: The polynomial degree, from 1.
        permittivity: ε: a scalar, a diagonal or a full tensor.
        permeability: μ, likewise.
        conductivity: Likewise, and it may be zero.
        current: J: a callable of (x, t), or any other datum, which each stage reads afresh.
        waveform: A function of t that multiplies J. Unless J itself depends on time, it is then
            read only once, which is faster.
        time: A Constant that holds the start time. It is set to each stage's time, for use in J.
        E: The initial electric field; zero by default.
        B: The initial magnetic field; zero by default.
        magnetic: Facet tags, or "all", for walls with H × n = 0.
        absorbing: The same for the first-order absorbing condition.
        facet_tags: The tags that the walls name.
        cell_tags: For values given as a dict by cell tag.
        order: 2 for leapfrog, or 4.

    Attributes:
        E: The electric field at time t. Changes to it take effect at the next step.
        B: The magnetic field at the same time, likewise.
        t: The time.
    """

    def __init__(
        self,
        mesh: Mesh,
        r: int,
        *,
        permittivity: Value = 1.0,
        permeability: Value = 1.0,
        conductivity: Value | None = None,
        current: Value | TimeFunction | None = None,
        waveform: Callable[[float], float] | None = None,
        time: fem.Constant | None = None,
        E: Value | TimeFunction | None = None,
        B: Value | TimeFunction | None = None,
        magnetic: Walls = None,
        absorbing: Walls = None,
        facet_tags: MeshTags | None = None,
        cell_tags: MeshTags | None = None,
        order: int = 2,
    ) -> None:
        if order not in (2, 4):
            raise ValueError(f"order must be 2 or 4, not {order!r}.")
        if waveform is not None and current is None:
            raise ValueError("A waveform needs a current to multiply.")
        medium = Medium(
            mesh, r, permittivity, permeability, magnetic, absorbing, facet_tags, cell_tags
        )
        domain, n = medium.domain, medium.domain.n
        with Timer("qtilde: Maxwell set-up"):
            nodal = NodalSpace.create(domain, 1, r, "hcurl")
            losses = (
                [medium.absorbing_term(nodal)] if anywhere(domain.comm, medium.absorbing) else []
            )
            if conductivity is not None:
                field = Field(
                    domain, conductivity, "conductivity", coefficient_shapes(n), cell_tags, 0.0
                )
                losses.append(volume_term(nodal, InnerProduct("hcurl", field, semidefinite=True)))
            self._wave = wave = WaveOperator(
                nodal, medium.electric, medium.magnetic, medium.conducting, losses
            )
        self._scheme = splitting.LEAPFROG if order == 2 else splitting.FOURTH_ORDER
        # A splitting of order four has backward stages, which would amplify the losses.
        self._runge_kutta = order == 4 and bool(losses)
        self._domain, self._public = domain, PublicSpace(wave.space)
        self._edges = TrimmedSpace(domain, 1, r, "hcurl")
        self._clock, self._dt = Clock(time), 0.0
        self.t = self._clock.t
        warn_if_rough(wave.blocks, wave.inverse(), "E")

        def vector_field(value: Value | TimeFunction, name: str, k: int) -> tuple[Field, bool]:
            with together(domain.comm):
                bound, varies = self._clock.bind(value, name)
            return Field(domain, bound, name, field_shapes(math.comb(n, k)), cell_tags, 0.0), varies

        self._current, self._waveform, self._profile = None, waveform, None
        if current is not None:
            self._current, varies = vector_field(current, "current", 1)
            if waveform and not varies:
                self._profile = self._load(self._current)

        self._e, self._b = wave.blocks.layout.zeros(), wave.space.layout.zeros()
        self._work = wave.blocks.layout.zeros()
        self.E, self.B = wave.blocks.function(self._e, "E"), self._public.function(self._b, "B")
        if _same_space(E, self.E):
            self._e = wave.blocks.vector(local_values(E)) * wave.free
        elif E is not None:
            self._e = wave.solve(self._load(vector_field(E, "E", 1)[0], medium.epsilon))
        if _same_space(B, self.B):
            self._b = self._public.vector(local_values(B))
        elif B is not None:
            self._b = wave.space.interpolate([(None, vector_field(B, "B", 2)[0])], r + 4)
        self._curl = wave.curl(self._e)
        self._publish()
        self._stable_dt = self._find_limit()

    def _load(self, field: Field, weight: Field | None = None) -> np.ndarray:
        """⟨weight field, Πτ⟩. So nothing drives the curl-free enrichment."""
        blocks, load = self._wave.blocks, self._wave.blocks.layout.zeros()
        VolumeLoad(self._edges, self._edges.r + 2, weight).add(
            blocks.space.adder(blocks.layout, load), field
        )
        return load

    def _publish(self) -> None:
        self._wave.blocks.store(self._e, self.E.x.array)
        self._public.store(self._b, self.B.x.array)
        self._published = self.E.x.array.copy(), self.B.x.array.copy()

    def _adopt_changes(self) -> None:
        """Take over what the user wrote into E and B."""
        self._domain.resume()
        wave, comm = self._wave, self._domain.comm
        changed = [
            anywhere(comm, f.x.array != old)
            for f, old in zip((self.E, self.B), self._published, strict=True)
        ]
        if not any(changed):
            return
        if anywhere(comm, not all(np.isfinite(f.x.array).all() for f in (self.E, self.B))):
            raise ValueError("E or B has NaN or infinite values.")
        if changed[0]:
            self._e = wave.blocks.vector(local_values(self.E)) * wave.free
            wave.curl(self._e, self._curl)
        if changed[1]:
            self._b = self._public.vector(local_values(self.B))
        self._publish()

    def _find_limit(self) -> float:
        rate, limit = spectral_bound.highest_frequency(self._wave), self._scheme.limit
        if self._runge_kutta:
            rate = math.hypot(rate, spectral_bound.highest_damping(self._wave))
            limit = splitting.RUNGE_KUTTA_LIMIT
        if rate == 0:
            raise ValueError("The mesh has no DOF of E off the conducting walls. Refine it.")
        # Three digits, so that rounding cannot make it depend on the number of ranks.
        return float(Context(3, ROUND_DOWN).create_decimal(limit / rate))

    @property
    def stable_dt(self) -> float:
        """The largest step allowed: 1% to 2% below the limit that the highest mode sets."""
        return self._stable_dt

    def step(self, dt: float, steps: int = 1) -> None:
        """Advance E, B and t. Several ``steps`` in one call save updating the Functions."""
        if not isinstance(dt, Real | fem.Constant) or not float(dt) > 0:
            raise ValueError(f"dt must be a positive number, not {dt!r}.")
        if not isinstance(steps, Integral) or steps < 0:
            raise ValueError(f"steps must be an integer that is not negative, not {steps!r}.")
        dt = float(dt)
        if dt > self.stable_dt * (1 + 1e-12):
            raise ValueError(
                f"dt = {dt:.6g} is unstable: the limit, stable_dt, is {self.stable_dt}."
            )
        self._adopt_changes()
        self._dt, start = dt, self.t
        advance = self._runge_kutta_step if self._runge_kutta else self._splitting_step
        with Timer("qtilde: Maxwell steps"):
            try:
                for done in range(1, steps + 1):
                    advance(dt)
                    self.t = start + done * dt
            finally:
                self._clock.set(self.t)
                self._publish()

    def _source(self, t: float) -> tuple[float, np.ndarray] | None:
        """The current's load at time t, as a factor and a vector."""
        if self._current is None:
            return None
        factor = 1.0
        if self._waveform is not None:
            with together(self._domain.comm):
                if not math.isfinite(factor := self._waveform(t)):
                    raise ValueError(f"The waveform is {factor} at t = {t:.6g}.")
        if self._profile is not None:
            return factor, self._profile
        self._clock.set(t)
        return factor, self._load(self._current)

    def _rate(
        self, e: np.ndarray, b: np.ndarray, source: tuple[float, np.ndarray] | None, damping: float
    ) -> np.ndarray:
        """(M + damping C)⁻¹ (Dᵀ W B - C E - j), until the next call."""
        wave = self._wave
        load = wave.force(b, self._work)
        if source:
            axpy(load, -source[0], source[1])
        if wave.loss is not None:
            load[: wave.blocks.halo.owned] -= wave.times(wave.loss, e)
        return wave.solve(load, damping)

    def _splitting_step(self, dt: float) -> None:
        drifts, kicks = self._scheme.drifts, self._scheme.kicks
        # Read the current first, so that a bad one leaves the fields as they were.
        sources = [self._source(self.t + dt * sum(drifts[: i + 1])) for i in range(len(kicks))]
        for drift, kick, source in zip(drifts, kicks, sources, strict=False):
            axpy(self._b, -drift * dt, self._curl)
            axpy(self._e, kick * dt, self._rate(self._e, self._b, source, kick * dt / 2))
            self._wave.curl(self._e, self._curl)
        axpy(self._b, -drifts[-1] * dt, self._curl)

    def _runge_kutta_step(self, dt: float) -> None:
        start, middle, end = (self._source(self.t + part * dt) for part in (0, 0.5, 1))
        e, b, stage_e, stage_b = self._e.copy(), self._b.copy(), self._e, self._b
        for source, weight, ahead in (
            (start, 1, 0.5),
            (middle, 2, 0.5),
            (middle, 2, 1),
            (end, 1, 0),
        ):
            rate, curl = self._rate(stage_e, stage_b, source, 0.0), self._wave.curl(stage_e)
            axpy(e, weight * dt / 6, rate)
            axpy(b, -weight * dt / 6, curl)
            stage_e, stage_b = self._e + ahead * dt * rate, self._b - ahead * dt * curl
        self._e, self._b, self._curl = e, b, self._wave.curl(e)

    def energy(self, dt: float | None = None) -> float:
        """The energy that steps of size dt conserve, where there are no losses or currents.

        It is ½ ⟨ε E, E⟩_h + ½ ⟨μ⁻¹ B, B⟩ and a correction of the scheme's order in dt. By default
        dt is that of the last step, and zero before the first.
        """
        self._adopt_changes()
        wave, dt = self._wave, 0.0 if self._runge_kutta else self._dt if dt is None else dt
        electric, magnetic = (weight.coef if dt else [1] for weight in self._scheme.energy_weights)
        e, b = electric[-1] * self._e, magnetic[-1] * self._b
        for coefficient in electric[-2::-1]:  # Horner's rule in dt² times curl-curl
            e = coefficient * self._e + dt**2 * wave.solve(wave.force(wave.curl(e)))
        for coefficient in magnetic[-2::-1]:
            b = coefficient * self._b + dt**2 * wave.curl(wave.solve(wave.force(b)))
        return (wave.electric_product(e, self._e) + wave.magnetic_product(b, self._b)) / 2


def _same_space(value: object, field: fem.Function) -> TypeGuard[fem.Function]:
    return (
        isinstance(value, fem.Function)
        and value.function_space.mesh is field.function_space.mesh
        and value.ufl_element() == field.ufl_element()
        and not value.function_space.component()
    )
