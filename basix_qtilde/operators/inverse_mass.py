"""The inverse of a lumped mass, which eliminates its field node by node."""

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer
from petsc4py import PETSc

from basix_qtilde.domain.boundary import trace_mask
from basix_qtilde.kernels.blocks import BlockPattern, DiagonalPattern
from basix_qtilde.operators.inverse import Inverse
from basix_qtilde.operators.laplacian import Laplacian
from basix_qtilde.operators.lumped_terms import volume_term
from basix_qtilde.operators.node_blocks import NodeBlocks
from basix_qtilde.parallel.collective import anywhere, largest
from basix_qtilde.spaces.nodal import NodalSpace


def _mend(
    pattern: BlockPattern | DiagonalPattern,
    inverse: np.ndarray,
    original: np.ndarray,
    free: np.ndarray,
) -> np.ndarray:
    """Invert with pivoting where an inverse made without it fails a test. Masks singular rows."""
    x = np.abs(pattern.diagonal(inverse))
    np.sqrt(x, out=x)
    x *= np.resize(2 + np.sin(np.arange(4099)), len(x))
    pattern.multiply(original, again := x.copy())
    pattern.multiply(inverse, again)
    again -= x
    x *= 1e-11
    doubtful = ~(np.abs(again, out=again) <= x)
    return pattern.invert_again(inverse, original, free, doubtful) if doubtful.any() else doubtful


class InverseMass(Inverse):
    """M⁻¹ as stored blocks, on vectors in the blocks' order.

    Args:
        values: The blocks of M, which are inverted in place.
        fixed: A mask, in the order of the blocks.
        name: What to call M in an error.
        original: A copy of the values, if a block may need pivoting or be singular up to rounding.
    """

    def __init__(
        self,
        blocks: NodeBlocks,
        values: np.ndarray,
        fixed: np.ndarray,
        name: str,
        original: np.ndarray | None = None,
    ) -> None:
        self.blocks, self.space, self.layout = blocks, blocks.space, blocks.layout
        self.values, self.is_diagonal = values, isinstance(blocks.pattern, DiagonalPattern)
        owned, pattern = blocks.halo.owned, blocks.pattern
        self._rows = rows = pattern.used(around=fixed[:owned]) if fixed.any() else np.empty(0, int)
        self._coupling = pattern.rows(values, rows, None, owned)
        with np.errstate(all="ignore"):
            pattern.invert(values, ~fixed[:owned])
            singular: np.ndarray | bool = False
            if original is not None:
                singular = _mend(pattern, values, original, ~fixed[:owned])
            local = pattern.diagonal(values, blocks.halo.size - owned)
            diagonal = local[:owned]
            singular = singular | ~np.isfinite(diagonal)
        self._diagonal: np.ndarray | None = blocks.halo.forward(local)
        self.largest = largest(blocks.halo.comm, diagonal)
        if anywhere(blocks.halo.comm, singular):
            self._name_a_node(blocks.halo.extend(np.where(singular, np.nan, 0)), name)

    @classmethod
    def of(
        cls, laplacian: Laplacian, space: NodalSpace, like: NodeBlocks | None = None
    ) -> "InverseMass":
        """Invert the mass of a Laplacian's σ. Earlier blocks on the mesh lend their maps."""
        assert laplacian.a is not None
        with Timer("qtilde: lumped mass"):
            terms = [volume_term(space, laplacian.a), *laplacian.boundary_terms(space)]
            blocks = NodeBlocks(space, [terms], laplacian.symmetric, like=like)
            given = laplacian.fixed_fluxes
            fixed = trace_mask(
                space.domain, blocks.layout, space.k, space.r, nodal=True, facets=given
            )
            return cls(blocks, blocks.matrices.pop(), fixed, "The lumped mass")

    @property
    def diagonal(self) -> np.ndarray:
        if self._diagonal is None:
            halo = self.blocks.halo
            self._diagonal = halo.forward(
                self.blocks.pattern.diagonal(self.values, halo.size - halo.owned)
            )
        return self._diagonal

    def release(self) -> None:
        self.blocks.pattern.release()
        self._diagonal = None

    def solve(self, x: np.ndarray) -> np.ndarray:
        return self.blocks.multiply(self.values, x)

    def _subtract_trace(self, load: np.ndarray, trace: np.ndarray) -> None:
        load[self._rows] -= self._coupling @ trace[: self.blocks.halo.owned]

    def on_fixed(self, x: np.ndarray) -> np.ndarray:
        return x[self._rows] @ self._coupling

    def function(self, x: np.ndarray, name: str) -> fem.Function:
        return self.blocks.function(x, name)

    def vector(self, values: np.ndarray) -> np.ndarray:
        return self.blocks.vector(values)

    def mass(self) -> np.ndarray:
        """The blocks of M itself, on the same DOFs."""
        values = self.values.copy()
        self.blocks.pattern.invert(values, self.diagonal[: self.blocks.halo.owned] != 0)
        return values

    def matrix(self) -> PETSc.Mat:
        return self.blocks.to_petsc(self.values)
