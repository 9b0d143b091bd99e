"""The semi-discrete Maxwell system M E' + C E = Dᵀ W B - j and B' = -D E."""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import daxpy

from basix_qtilde.coefficients.products import InnerProduct
from basix_qtilde.domain.boundary import Facets, trace_mask
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.wave import WaveKernels
from basix_qtilde.operators.layer import Layer
from basix_qtilde.operators.lumped_terms import Term, volume_term
from basix_qtilde.operators.node_blocks import NodeBlocks
from basix_qtilde.parallel.collective import together
from basix_qtilde.spaces.nodal import NodalSpace
from basix_qtilde.spaces.trimmed import TrimmedSpace


def axpy(y: np.ndarray, factor: float, x: np.ndarray) -> None:
    """y += factor x, in one pass."""
    if len(y):
        daxpy(x, y, a=factor)


def magnetic_rule(magnetic: InnerProduct, r: int) -> reference.Rule:
    """The quadrature rule of the inner product of B."""
    return line.gauss(r + 1 if magnetic.cellwise else r + 2)


class WaveOperator:
    """Acts on local vectors: E with its ghosts up to date, and B on each rank's own cells.

    Every rank updates the B of its own cells, so a step has no exchange but that of M⁻¹.

    Attributes:
        mass, loss: The blocks of M and C. The latter is None if there are no losses.
    """

    def __init__(
        self,
        nodal: NodalSpace,
        electric: InnerProduct,
        magnetic: InnerProduct,
        *,
        conducting: Facets,
        losses: list[Term],
        layer: Layer | None = None,
    ) -> None:
        domain, r = nodal.domain, nodal.r
        sums = [[volume_term(nodal, electric)], *([losses] if losses else [])]
        self.blocks = blocks = NodeBlocks(
            nodal, sums, try_diagonal=layer is None or layer.is_aligned
        )
        self.layer, self._multiply = layer, blocks.pattern.multiplier()
        self.mass, self.loss = blocks.matrices[0], blocks.matrices[1] if losses else None
        self.free = ~trace_mask(domain, blocks.layout, 1, r, nodal=True, facets=conducting)
        self.space = TrimmedSpace(domain, 2, r, magnetic.proxy)
        rule = magnetic_rule(magnetic, r)
        self.metric = magnetic.metric(rule[0], self.space.m)
        with together(domain.comm):
            self.kernels = WaveKernels(
                domain.n,
                r,
                rule,
                dofs=self.space.layout.dofs,
                nodal_dofs=blocks.layout.dofs,
                metric=self.metric,
            )
        self._inverses: dict[float, np.ndarray] = {}

    def curl(self, e: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """D E."""
        out = self.space.layout.zeros() if out is None else out
        self.kernels.derivative(e, out)
        return out

    def force(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Dᵀ W B, as a cell-assembled load."""
        out = np.empty(self.blocks.halo.size) if out is None else out
        out.fill(0)
        self.kernels.adjoint(self.metric, b, out)
        return out

    def times(self, matrix: np.ndarray, e: np.ndarray) -> np.ndarray:
        """The owned entries of M E or C E."""
        product = e[: self.blocks.halo.owned].copy()
        self.blocks.pattern.multiply(matrix, product)
        return product

    def inverse(self, time: float = 0.0) -> np.ndarray:
        """The blocks of (M + time C / 2)⁻¹ off the conducting walls, with the layer's part of M.

        That is the matrix of a step of this length. The last two are kept. Collective.
        """
        time = 0.0 if self.loss is None and self.layer is None else time
        if time not in self._inverses:
            values = self.mass + (0 if self.loss is None else time / 2 * self.loss)
            if self.layer and time:
                values += self.blocks.assemble([functools.partial(self.layer.mass_term, time)])
            self.blocks.pattern.invert(values, self.free[: self.blocks.halo.owned])
            self._inverses = dict([*self._inverses.items(), (time, values)][-2:])
        return self._inverses[time]

    def solve(self, load: np.ndarray, time: float = 0.0) -> np.ndarray:
        """Apply `inverse` to a cell-assembled load, in place."""
        self._multiply(self.inverse(time), self.blocks.halo.reverse(load))
        return self.blocks.halo.forward(load)

    def leap(
        self, b: np.ndarray, e: np.ndarray, load: np.ndarray, drift: float, kick: float
    ) -> None:
        """The kernels' `drift`; then e += kick `solve`(load), and load = 0. All in one pass."""
        halo, (before, inner) = self.blocks.halo, self._leaps
        arguments = b, e, load, float(drift), self.inverse(kick), float(kick)
        if before:
            before(*arguments)
        halo.reverse(load)[halo.owned :] = 0
        inner(*arguments)
        halo.forward(e)

    @functools.cached_property
    def _leaps(self) -> tuple[Callable[..., None] | None, Callable[..., None]]:
        schedule = self.kernels.schedule(self.blocks.pattern)
        before = self.kernels.leaper(schedule.before) if schedule.before else None
        return before, self.kernels.leaper(schedule.inner)

    def electric_product(self, e: np.ndarray, other: np.ndarray) -> float:
        local = self.times(self.mass, e) @ other[: self.blocks.halo.owned]
        return self.blocks.halo.comm.allreduce(float(local))

    def load_norm(self, load: np.ndarray) -> float:
        """√(jᵀ M⁻¹ j) of a cell-assembled load: the size of the rate of E that it causes."""
        rate = self.solve(load.copy())
        return math.sqrt(self.electric_product(rate, rate))

    def magnetic_product(self, b: np.ndarray, other: np.ndarray) -> float:
        weighted = self.space.layout.zeros()
        self.kernels.balance(weighted, u=b, reaction=self.metric)
        return self.blocks.halo.comm.allreduce(float(weighted @ other))
