"""The semi-discrete Maxwell system M E' + C E = Dᵀ W B - j and B' = -D E."""

import numpy as np
from scipy.linalg.blas import daxpy

from basix_qtilde.coefficients.products import InnerProduct
from basix_qtilde.domain.boundary import Facets, trace_mask
from basix_qtilde.forms import line
from basix_qtilde.kernels.cell import CellKernels
from basix_qtilde.operators.lumped_terms import Term, volume_term
from basix_qtilde.operators.node_blocks import NodeBlocks
from basix_qtilde.parallel.collective import together
from basix_qtilde.spaces.nodal import NodalSpace
from basix_qtilde.spaces.trimmed import TrimmedSpace


def axpy(y: np.ndarray, factor: float, x: np.ndarray) -> None:
    """y += factor x, in one pass."""
    if len(y):
        daxpy(x, y, a=factor)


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
        conducting: Facets,
        losses: list[Term],
    ) -> None:
        domain, r = nodal.domain, nodal.r
        sums = [[volume_term(nodal, electric)], *([losses] if losses else [])]
        self.blocks = blocks = NodeBlocks(nodal, sums)
        self.mass, self.loss = blocks.matrices[0], blocks.matrices[1] if losses else None
        self.free = ~trace_mask(domain, blocks.layout, 1, r, True, conducting)
        self.space = TrimmedSpace(domain, 2, r, magnetic.proxy)
        rule = line.gauss(r + 1 if magnetic.cellwise else r + 2)
        self.metric = magnetic.metric(rule[0], self.space.m)
        with together(domain.comm):
            dofs = (self.space.layout.dofs, blocks.layout.dofs)
            self.kernels = CellKernels(domain.n, 2, r, rule, *dofs)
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

    def inverse(self, damping: float = 0.0) -> np.ndarray:
        """The blocks of (M + damping C)⁻¹ off the conducting walls. The last two are kept."""
        damping = 0.0 if self.loss is None else damping
        if damping not in self._inverses:
            values = self.mass + (0 if self.loss is None else damping * self.loss)
            self.blocks.pattern.invert(values, self.free[: self.blocks.halo.owned])
            self._inverses = dict([*self._inverses.items(), (damping, values)][-2:])
        return self._inverses[damping]

    def solve(self, load: np.ndarray, damping: float = 0.0) -> np.ndarray:
        """That `inverse` of a cell-assembled load, in place."""
        return self.blocks.multiply(self.inverse(damping), load)

    def electric_product(self, e: np.ndarray, other: np.ndarray) -> float:
        local = self.times(self.mass, e) @ other[: self.blocks.halo.owned]
        return self.blocks.halo.comm.allreduce(float(local))

    def magnetic_product(self, b: np.ndarray, other: np.ndarray) -> float:
        weighted = self.space.layout.zeros()
        self.kernels.balance(weighted, u=b, reaction=self.metric)
        return self.blocks.halo.comm.allreduce(float(weighted @ other))
