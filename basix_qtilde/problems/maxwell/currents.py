"""The loads of a current density and of dipoles, at any time."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.time_dependence import Clock
from basix_qtilde.domain.lining import ROUNDING, Lining
from basix_qtilde.domain.maps import Maps
from basix_qtilde.domain.mesh import Grid
from basix_qtilde.operators.node_blocks import NodeBlocks
from basix_qtilde.parallel.collective import anywhere, together, warn
from basix_qtilde.solvers.time_schemes.steppers import Source
from basix_qtilde.spaces.loads import VolumeLoad
from basix_qtilde.spaces.points import checked_vectors, locate
from basix_qtilde.spaces.trimmed import TrimmedSpace

Dipoles = Sequence[tuple[ArrayLike, ArrayLike]]


class Currents:
    """Each load is tested against Πτ, so nothing drives the curl-free enrichment.

    Args:
        norm: Of a load, if `strongest` is wanted. Collective.
    """

    def __init__(
        self,
        blocks: NodeBlocks,
        clock: Clock,
        waveform: Callable[[float], float] | None,
        norm: Callable[[np.ndarray], float] | None = None,
    ) -> None:
        self._blocks, self._clock, self._waveform = blocks, clock, waveform
        self._edges = TrimmedSpace(blocks.space.domain, 1, blocks.space.r, "hcurl")
        self._fixed: list[Source] = []
        self._afresh: Field | None = None
        self._norm, self._fixed_norm, self._strongest = norm or (lambda _: 0.0), 0.0, 0.0

    def load(self, field: Field, weight: Field | None = None) -> np.ndarray:
        """⟨weight field, Πτ⟩, cell-assembled."""
        blocks, load = self._blocks, self._blocks.layout.zeros()
        add = blocks.space.adder(blocks.layout, load)
        VolumeLoad(self._edges, self._edges.r + 2, weight).add(add, field)
        return load

    def add_density(self, field: Field, varies: bool) -> None:
        """Under a waveform it is read once, unless it ``varies`` in time itself."""
        if self._waveform and not varies:
            self._fixed.append(Source(1.0, self.load(field)))
            self._fixed_norm += self._norm(self._fixed[-1].values)
        else:
            self._afresh = field

    def add_dipoles(self, dipoles: Dipoles, lining: Lining | None) -> None:
        blocks, domain = self._blocks, self._edges.domain
        with together(domain.comm):
            pairs = [tuple(pair) if isinstance(pair, Iterable) else () for pair in dipoles]
            if any(len(pair) != 2 or not isinstance(pair[0], Iterable) for pair in pairs):
                raise ValueError("dipoles must be a list of pairs (point, moment).")
        if not anywhere(domain.comm, bool(pairs)):
            return
        points, moments = (
            checked_vectors(domain, [pair[i] for pair in pairs], f"The dipoles' {name}", not i)
            for i, name in enumerate(("points", "moments"))
        )
        load = blocks.layout.zeros()
        add = blocks.space.adder(blocks.layout, load)
        for number, cell, reference, share in locate(domain, points, "dipole"):
            frame = Maps(Grid(domain, reference[None]).jacobians(np.array([cell]))).frames("hcurl")
            density = share * moments[number] @ frame
            add(
                np.array([cell]), self._edges.tested(self._edges.tabulate(reference[None]), density)
            )
        rows = np.flatnonzero(load)
        self._fixed.append(Source(1.0, load[rows], rows))
        self._fixed_norm += self._norm(load)
        if lining and (inside := lining.depths(points).max(axis=(1, 2)) > ROUNDING).any():
            warn(f"The dipole at {points[inside][0].tolist()} is inside the pml.")

    def strongest(self) -> float:
        """A bound on the norms of the loads that were read since this was last asked."""
        strongest, self._strongest = self._strongest, 0.0
        return strongest

    def __call__(self, t: float) -> list[Source]:
        if not self._fixed and self._afresh is None:
            return []
        factor, norm = 1.0, self._fixed_norm
        if self._waveform is not None:
            with together(self._edges.domain.comm):
                if not math.isfinite(factor := self._waveform(t)):
                    raise ValueError(f"The waveform is {factor} at t = {t:.6g}.")
        if not factor and self._afresh is None:  # as for most of a long run
            return []
        sources = [Source(factor, values, rows) for _, values, rows in self._fixed]
        if self._afresh is not None:
            self._clock.set(t)
            sources.append(Source(factor, self.load(self._afresh)))
            norm += self._norm(sources[-1].values)
        if (norm := norm * abs(factor)) > self._strongest:
            self._strongest = float(norm)
        return sources
