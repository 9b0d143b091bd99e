"""The inverse of the lumped mass of σ, which eliminates σ node by node."""

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc

from basix_qtilde.coefficients.products import InnerProduct
from basix_qtilde.domain.boundary import trace_mask
from basix_qtilde.operators.laplacian import Laplacian
from basix_qtilde.operators.lumped_terms import volume_term
from basix_qtilde.operators.node_blocks import NodeBlocks
from basix_qtilde.parallel.collective import together
from basix_qtilde.spaces.nodal import NodalSpace


class InverseMass:
    """M⁻¹ on the DOFs of σ that no essential condition fixes.

    Attributes:
        diagonal: Its diagonal, as a local vector.
    """

    def __init__(self, laplacian: Laplacian, product: InnerProduct, r: int) -> None:
        domain = laplacian.domain
        with Timer("qtilde: nodal space"):
            space = NodalSpace.create(domain, laplacian.k - 1, r, product.proxy)
        with Timer("qtilde: lumped mass"):
            terms = [volume_term(space, product), *laplacian.boundary_terms(space)]
            self.blocks = blocks = NodeBlocks(space, [terms], symmetric=not product.centred)
            self.layout, self.values = blocks.layout, blocks.matrices.pop()
            fixed = trace_mask(domain, self.layout, space.k, r, True, laplacian.essential)
            owned = blocks.halo.owned
            self._rows = rows = blocks.pattern.used(around=fixed[:owned])
            self._coupling = blocks.pattern.rows(self.values, rows, np.arange(owned), owned)
            blocks.pattern.invert(self.values, ~fixed[:owned])
            self.diagonal = blocks.halo.extend(blocks.pattern.diagonal(self.values))
        with together(domain.comm):
            if not np.isfinite(self.diagonal).all():
                raise ValueError(f"The lumped mass of {product.coefficient.name} is singular.")

    def solve(self, x: np.ndarray) -> np.ndarray:
        """M⁻¹ of a cell-assembled vector, in place."""
        return self.blocks.multiply(self.values, x)

    def lift(self, load: np.ndarray, trace: np.ndarray) -> np.ndarray:
        """The σ with this essential trace and M σ = load on the other DOFs. Overwrites load."""
        load[self._rows] -= self._coupling @ trace[: self.blocks.halo.owned]
        return np.add(self.solve(load), trace, out=load)

    def mass(self) -> np.ndarray:
        """The blocks of M itself, on the same DOFs."""
        values = self.values.copy()
        self.blocks.pattern.invert(values, self.diagonal[: self.blocks.halo.owned] != 0)
        return values

    def matrix(self) -> PETSc.Mat:
        return self.blocks.to_petsc(self.values)
