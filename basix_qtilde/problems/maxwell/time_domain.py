"""Maxwell's equations in time, with no linear solve."""

import functools
import math
from collections.abc import Callable
from decimal import ROUND_DOWN, Context
from numbers import Integral, Real
from typing import TypeGuard

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.products import InnerProduct
from basix_qtilde.coefficients.time_dependence import Clock, TimeFunction
from basix_qtilde.coefficients.values import Value, coefficient_shapes, field_shapes
from basix_qtilde.domain.surfaces import outward_shares
from basix_qtilde.domain.tags import Tag
from basix_qtilde.operators.lumped_terms import volume_term
from basix_qtilde.operators.roughness import warn_if_rough
from basix_qtilde.operators.wave import WaveOperator
from basix_qtilde.parallel import interrupts
from basix_qtilde.parallel.collective import anywhere, together, warn
from basix_qtilde.problems.maxwell import checkpoint
from basix_qtilde.problems.maxwell.currents import Currents, Dipoles
from basix_qtilde.problems.maxwell.medium import Medium, Walls
from basix_qtilde.problems.maxwell.pml import Adiabatic, Thickness, layer_of, lining_of
from basix_qtilde.problems.maxwell.probes import FluxProbe, Probe
from basix_qtilde.solvers.time_schemes import splitting
from basix_qtilde.solvers.time_schemes.growth import GrowthWatch
from basix_qtilde.solvers.time_schemes.steppers import RungeKuttaStepper, SplittingStepper, Stepper
from basix_qtilde.spaces.nodal import NodalSpace
from basix_qtilde.spaces.points import checked_vectors
from basix_qtilde.spaces.public import PublicSpace, local_values

_BETWEEN_CHECKS = 8  # steps between looks for Ctrl-C, for which all ranks must meet
_SMALL_IN_LAYER = 1e-4  # of the given fields' amplitude: no more than the layer's own echo


class MaxwellSolver:
    """Explicit time steps for Maxwell's equations, with E in Q̃_r Λ¹ and B in Q_r^- Λ².

    The equations are::

        ε E' + conductivity E = curl(μ⁻¹ B) - J,    B' = -curl E.

    In 2D, E lies in the plane and B is a scalar. Walls are conducting unless they are named.

    Args:
        mesh: Quadrilaterals or hexahedra.
        r: The polynomial degree, from 1.
        permittivity: ε: a scalar, a diagonal or a full tensor.
        permeability: μ, likewise.
        conductivity: Likewise, and it may be zero.
        current: J: a callable of (x, t), or any other datum, which each stage reads afresh.
        dipoles: A list of (point, moment), the same on all ranks. Each adds moment δ to J.
        waveform: A function of t that multiplies J. Unless J itself depends on time, it is then
            read only once, which is faster.
        time: A Constant that holds the start time. It is set to each stage's time, for use in J.
        E: The initial electric field; zero by default.
        B: The initial magnetic field; zero by default.
        magnetic: Facet tags, or "all", for walls with H × n = 0.
        absorbing: Facet tags, or "all", for the first-order absorbing condition.
        pml: The thickness of a perfectly matched layer inside the mesh's bounding box, or a dict
            of thicknesses by side: "x-", "x+", "x" for both, and so on.
        facet_tags: The tags that the walls and the probes name.
        cell_tags: For values given as a dict by cell tag.
        order: 2 for leapfrog, or 4.
        adiabatic: The sides of the pml that are plain absorbers instead, by those names, or True
            for all. These are stable in any medium, but echo far more. By default they are the
            ends of a closed guide with a dense core, where a matched layer is unstable.

    Raises:
        ValueError: The mesh has other cells, a tag is unknown, a material is not positive definite,
            a dipole is off the mesh, or the layer does not fit or would be unstable.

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
        pml: Thickness | None = None,
        dipoles: Dipoles | None = None,
        adiabatic: Adiabatic = None,
    ) -> None:
        if order not in (2, 4):
            raise ValueError(f"order must be 2 or 4, not {order!r}.")
        if waveform is not None and current is None and dipoles is None:
            raise ValueError("A waveform needs a current or dipoles to multiply.")
        if pml is None and adiabatic not in (None, False):
            raise ValueError("adiabatic needs a pml, whose sides it names.")
        medium = Medium(
            mesh,
            r,
            permittivity=permittivity,
            permeability=permeability,
            magnetic=magnetic,
            absorbing=absorbing,
            facet_tags=facet_tags,
            cell_tags=cell_tags,
        )
        domain, n = medium.domain, medium.domain.n
        lining, field = None if pml is None else lining_of(domain, pml), None
        with Timer("qtilde: Maxwell set-up"):
            nodal = NodalSpace.create(domain, 1, r, "hcurl")
            losses = (
                [medium.absorbing_term(nodal)] if anywhere(domain.comm, medium.absorbing) else []
            )
            if conductivity is not None:
                field = Field(
                    domain,
                    conductivity,
                    "conductivity",
                    coefficient_shapes(n),
                    cell_tags=cell_tags,
                    default=0.0,
                )
                losses.append(volume_term(nodal, InnerProduct("hcurl", field, semidefinite=True)))
            layer = lining and layer_of(medium, r, lining, field, adiabatic)
            self._wave = wave = WaveOperator(
                nodal,
                medium.electric,
                medium.magnetic,
                conducting=medium.conducting,
                losses=losses,
                layer=layer,
            )
        self._scheme = splitting.LEAPFROG if order == 2 else splitting.FOURTH_ORDER
        self._runge_kutta = order == 4 and bool(losses or layer)
        self._medium, self._probes = medium, list[Probe | FluxProbe]()
        self._domain, self._public = domain, PublicSpace(wave.space)
        self._clock, self._dt = Clock(time), 0.0
        self.t = self._clock.t
        solve = functools.partial(wave.blocks.multiply, wave.inverse())
        warn_if_rough(wave.blocks.space, wave.blocks.layout, solve, field="E")

        def vector_field(value: Value | TimeFunction, name: str, k: int) -> tuple[Field, bool]:
            with together(domain.comm):
                bound, varies = self._clock.bind(value, name)
            return Field(
                domain, bound, name, field_shapes(math.comb(n, k)), cell_tags=cell_tags, default=0.0
            ), varies

        self._watch = watch = GrowthWatch(wave, layer) if layer else None
        self._order, self._has_warned = order, False
        self._currents = currents = Currents(
            wave.blocks, self._clock, waveform, wave.load_norm if watch else None
        )
        if current is not None:
            currents.add_density(*vector_field(current, "current", 1))
        if dipoles is not None:
            currents.add_dipoles(dipoles, lining)

        e, b = wave.blocks.layout.zeros(), wave.space.layout.zeros()
        self.E, self.B = wave.blocks.function(e, "E"), self._public.function(b, "B")
        if _same_space(E, self.E):
            e = wave.blocks.vector(local_values(E)) * wave.free
        elif E is not None:
            e = wave.solve(currents.load(vector_field(E, "E", 1)[0], medium.epsilon))
        if _same_space(B, self.B):
            b = self._public.vector(local_values(B))
        elif B is not None:
            b = wave.space.interpolate([(None, vector_field(B, "B", 2)[0])], r + 4)
        self._state: Stepper = (
            RungeKuttaStepper(wave, e, b)
            if self._runge_kutta
            else SplittingStepper(wave, e, b, self._scheme)
        )
        self._publish()
        if (limit := self._state.limit()) == math.inf:
            raise ValueError("The mesh has no DOF of E off the conducting walls. Refine it.")
        # Three digits, so that rounding cannot make it depend on the number of ranks.
        self._stable_dt = float(Context(3, ROUND_DOWN).create_decimal(limit))
        if E is not None or B is not None:
            self._start_layer(e, b)

    def _start_layer(self, e: np.ndarray, b: np.ndarray) -> None:
        """Note that the layer starts afresh from these fields, and warn if they reach it."""
        if (watch := self._watch) is None:
            return
        watch.restart(watch.amplitude(e, b))
        if (
            not self._has_warned
            and watch.amplitude_in_layer(e, b) > _SMALL_IN_LAYER * watch.supplied
        ):
            self._has_warned = True
            warn(
                "The given E and B are not small in the pml, which has no memory of how they got"
                " there, so part of them will come back. To go on from an earlier run, use save()"
                " and load(). Otherwise keep the fields away from the pml."
            )

    def _publish(self) -> None:
        self._wave.blocks.store(self._state.e, self.E.x.array)
        self._public.store(self._state.magnetic(), self.B.x.array)
        self._published = self.E.x.array.copy(), self.B.x.array.copy()

    def _adopt_changes(self) -> None:
        """Take over what the user wrote into E and B."""
        self._domain.resume()
        wave, state, comm = self._wave, self._state, self._domain.comm
        changed = [
            anywhere(comm, f.x.array != old)
            for f, old in zip((self.E, self.B), self._published, strict=True)
        ]
        if not any(changed):
            return
        if anywhere(comm, not all(np.isfinite(f.x.array).all() for f in (self.E, self.B))):
            raise ValueError("E or B has NaN or infinite values.")
        e, b = old = state.e, state.magnetic()
        if changed[0]:
            e = wave.blocks.vector(local_values(self.E)) * wave.free
        if changed[1]:
            b = self._public.vector(local_values(self.B))
        forgets = state.replace(e, b)
        self._publish()
        if forgets:
            self._start_layer(e, b)
        elif self._watch:
            self._watch.supplied += self._watch.amplitude(e - old[0], b - old[1])

    def probe(self, points: ArrayLike) -> Probe:
        """Record E and B at some points, after each step from now on.

        Args:
            points: The same on all ranks; shape (points, n).

        Returns:
            The record, which grows with each step.

        Raises:
            ValueError: A point is outside the mesh.
        """
        self._domain.resume()
        probe = Probe(self._wave, checked_vectors(self._domain, points, "The probe's points", True))
        self._probes.append(probe)
        return probe

    def flux_probe(self, tag: Tag, *, direction: ArrayLike | None = None) -> FluxProbe:
        """Record the power that flows through some facets, after each step from now on.

        Args:
            tag: Their tag in ``facet_tags``. They may be inside the mesh.
            direction: A vector that points to the side where the flow counts as positive. By
                default it counts out of the mesh, out of what the facets enclose, or else along
                the axis that they cross.

        Returns:
            The record, which grows with each step.

        Raises:
            ValueError: No facet has the tag, or the facets have no default direction.
        """
        domain, medium = self._domain, self._medium
        domain.resume()
        vector = (
            None if direction is None else checked_vectors(domain, direction, "direction", False)[0]
        )
        shares = outward_shares(domain, medium.boundary.find(tag, inner=True), vector)
        probe = FluxProbe(self._wave, medium, shares)
        self._probes.append(probe)
        return probe

    @property
    def stable_dt(self) -> float:
        """The largest step allowed, 1% to 2% below the limit that the highest mode sets."""
        return self._stable_dt

    @interrupts.deferring
    def step(self, dt: float, steps: int = 1) -> None:
        """Advance E, B and t.

        Args:
            dt: The size of a step, up to `stable_dt`.
            steps: Their number. Several in one call save updating the Functions between them.

        Raises:
            ValueError: dt is not positive, or is above the limit of stability.
            RuntimeError: The pml is unstable: the energy has grown, and no source accounts for it.
        """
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
        self._dt, start, comm, watch = dt, self.t, self._domain.comm, self._watch
        with Timer("qtilde: Maxwell steps"):
            try:
                for done in range(1, steps + 1):
                    self._state.advance(self.t, dt, self._currents)
                    self.t = start + done * dt
                    for probe in self._probes:
                        probe._note(self.t, self._state)
                    if watch and watch.has_grown(self._state, dt, self._currents.strongest()):
                        raise RuntimeError(
                            f"The pml is unstable: by t = {self.t:.6g} the energy has grown by more"
                            " than the sources supply. That happens where a guide or an interface"
                            " runs into the layer, or a resonator is too near it. Make that side a"
                            ' plain absorber, as in adiabatic="z" or adiabatic=True, and thicker;'
                            " or move it further away."
                        )
                    if comm.size == 1 or done % _BETWEEN_CHECKS == 1:
                        interrupts.check(comm)
            finally:
                self._clock.set(self.t)
                self._publish()
                for probe in self._probes:
                    probe._collect()

    @interrupts.deferring
    def save(self, path: checkpoint.FilePath) -> None:
        """Write all that `load` needs to go on exactly, as one VTKHDF file. It needs h5py.

        An earlier file of that name is replaced only once the new one is whole.

        Args:
            path: The checkpoint's file, by custom with the suffix ``.vtkhdf``.

        Raises:
            OSError: The file cannot be written.
            ImportError: h5py is missing.
        """
        self._adopt_changes()
        watched = (self._watch.supplied, self._watch.age) if self._watch else (0.0, 0.0)
        progress = checkpoint.Progress(self.t, self._dt, self._state.last_dt, *watched)
        checkpoint.save(path, self._state, self._order, progress)
        interrupts.check(self._domain.comm)

    @interrupts.deferring
    def load(self, path: checkpoint.FilePath) -> None:
        """Go on from what `save` wrote, on any number of ranks: E, B, t and the pml's memory.

        The file holds no materials, walls or sources, so make this solver as that one was made.

        Args:
            path: The checkpoint's file.

        Raises:
            FileNotFoundError: There is no such file.
            ValueError: The file is damaged, or its mesh, degree, order or pml is another. The
                solver is then as it was.
        """
        self._domain.resume()
        progress = checkpoint.load(path, self._state, self._order)
        self.t, self._dt = progress.t, progress.dt
        self._clock.set(self.t)
        if self._watch:
            self._watch.restart(progress.supplied, progress.age)
        self._publish()
        interrupts.check(self._domain.comm)

    def energy(self, dt: float | None = None) -> float:
        """The energy that steps of size dt conserve, where there are no losses or currents.

        Args:
            dt: The size of a step. By default it is that of the last, and zero before the first.

        Returns:
            ½ ⟨ε E, E⟩_h + ½ ⟨μ⁻¹ B, B⟩, and a correction of the scheme's order in dt.
        """
        self._adopt_changes()
        wave, dt = self._wave, 0.0 if self._runge_kutta else self._dt if dt is None else dt
        electric, magnetic = (weight.coef if dt else [1] for weight in self._scheme.energy_weights)
        field, induction = self._state.e, self._state.magnetic()
        e, b = electric[-1] * field, magnetic[-1] * induction
        for coefficient in electric[-2::-1]:  # Horner's rule in dt² times curl-curl
            e = coefficient * field + dt**2 * wave.solve(wave.force(wave.curl(e)))
        for coefficient in magnetic[-2::-1]:
            b = coefficient * induction + dt**2 * wave.curl(wave.solve(wave.force(b)))
        return (wave.electric_product(e, field) + wave.magnetic_product(b, induction)) / 2


def _same_space(value: object, field: fem.Function) -> TypeGuard[fem.Function]:
    return (
        isinstance(value, fem.Function)
        and value.function_space.mesh is field.function_space.mesh
        and value.ufl_element() == field.ufl_element()
        and not value.function_space.component()
    )
