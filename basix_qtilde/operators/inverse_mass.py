"""The inverse of a lumped mass, which eliminates its field node by node."""

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc

from basix_qtilde.coefficients.products import Product
from basix_qtilde.domain.boundary import trace_mask
from basix_qtilde.domain.mesh import Grid
from basix_qtilde.forms import line
from basix_qtilde.kernels.blocks import BlockPattern, DiagonalPattern
from basix_qtilde.kernels.metric import is_diagonal
from basix_qtilde.operators.laplacian import Laplacian
from basix_qtilde.operators.lumped_terms import volume_term
from basix_qtilde.operators.node_blocks import NodeBlocks
from basix_qtilde.parallel.collective import anywhere, largest, together
from basix_qtilde.spaces.nodal import NodalSpace


def _seems_diagonal(product: Product) -> bool:
    """Whether its lumped mass at r = 1 is diagonal on the first cells. Collective.

    `NodeBlocks` finds that out too late for the order of the cells, in which its terms come.
    """
    domain, pullback = product.domain, product.on(line.lobatto(1)[0])
    with together(domain.comm):
        diagonal = not domain.count or is_diagonal(pullback(np.arange(min(domain.count, 64))))
    return not anywhere(domain.comm, not diagonal)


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


def singular_node(name: str, position: np.ndarray, cell: str = "") -> ValueError:
    """The error for a node whose block has no inverse."""
    rounding = 1e-12 * np.abs(position).max()
    node = ", ".join(f"{each if abs(each) > rounding else 0:.6g}" for each in position)
    return ValueError(
        f"{name} is singular at the node ({node}){cell and f', of {cell}'}. Its coefficient must "
        "be regular there: look for a zero, or for cells that no term covers. If conditions fix "
        "all that a multiplier constrains there, as two tractions do for a rotation, fix it too."
    )


class InverseMass:
    """M⁻¹ on the DOFs that no essential condition fixes.

    Args:
        values: The blocks of M, which are inverted in place.
        fixed: A mask, in the order of the blocks.
        name: What to call M in an error.
        original: A copy of the values, if a block may need pivoting or be singular up to rounding.

    Attributes:
        largest: The largest entry of its diagonal.
    """

    def __init__(
        self,
        blocks: NodeBlocks,
        values: np.ndarray,
        fixed: np.ndarray,
        name: str,
        original: np.ndarray | None = None,
    ) -> None:
        self.blocks, self.layout, self.values = blocks, blocks.layout, values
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
            self._name_a_node(blocks.halo.extend(np.asarray(singular, float)), name)

    @classmethod
    def of(
        cls, laplacian: Laplacian, product: Product, r: int, like: "InverseMass | None" = None
    ) -> "InverseMass":
        """That of a Laplacian's σ. An earlier one on the same mesh lends its index maps."""
        domain = laplacian.domain
        with Timer("qtilde: nodal space"):
            space = (
                like.blocks.space.on(domain)
                if like
                else NodalSpace.create(domain, laplacian.k - 1, r, product.proxy)
            )
        with Timer("qtilde: lumped mass"):
            if r == 1 and laplacian.k == domain.n and not like and _seems_diagonal(product):
                domain.numbering.forgo_chains()  # S is then assembled, and the kernels seldom run
            terms = [volume_term(space, product), *laplacian.boundary_terms(space)]
            blocks = NodeBlocks(
                space, [terms], product.symmetric, like=like.blocks if like else None
            )
            given = laplacian.sigma_essential
            given = laplacian.essential if given is None else given
            fixed = trace_mask(domain, blocks.layout, space.k, r, True, given)
            return cls(blocks, blocks.matrices.pop(), fixed, "The lumped mass")

    @property
    def diagonal(self) -> np.ndarray:
        """As a local vector. Collective."""
        if self._diagonal is None:
            halo = self.blocks.halo
            self._diagonal = halo.forward(
                self.blocks.pattern.diagonal(self.values, halo.size - halo.owned)
            )
        return self._diagonal

    def release(self) -> None:
        """Free what only a set-up needs."""
        self.blocks.pattern.release()
        self._diagonal = None

    def _name_a_node(self, singular: np.ndarray, name: str) -> None:
        space = self.blocks.space
        with together(space.domain.comm):
            for cell, dof in np.argwhere(singular[self.layout.dofs.indices])[:1]:
                x = Grid.tensor(space.domain, line.lobatto(space.r)[0]).positions(np.array([cell]))
                position = x[: space.domain.n, 0, dof % space.points]
                raise singular_node(name, position, space.domain.describe(cell))

    def solve(self, x: np.ndarray) -> np.ndarray:
        """M⁻¹ of a cell-assembled vector, in place."""
        return self.blocks.multiply(self.values, x)

    def lift(self, load: np.ndarray, trace: np.ndarray) -> np.ndarray:
        """The σ with this essential trace and M σ = load on the other DOFs. Overwrites load."""
        if not anywhere(self.blocks.halo.comm, bool(load.any() or trace.any())):
            return load
        load[self._rows] -= self._coupling @ trace[: self.blocks.halo.owned]
        return np.add(self.solve(load), trace, out=load)

    def on_fixed(self, x: np.ndarray) -> np.ndarray:
        """The owned entries of Mᵀ x, which are right on the fixed DOFs."""
        return x[self._rows] @ self._coupling

    def mass(self) -> np.ndarray:
        """The blocks of M itself, on the same DOFs."""
        values = self.values.copy()
        self.blocks.pattern.invert(values, self.diagonal[: self.blocks.halo.owned] != 0)
        return values

    @property
    def is_diagonal(self) -> bool:
        return isinstance(self.blocks.pattern, DiagonalPattern)

    def matrix(self) -> PETSc.Mat:
        return self.blocks.to_petsc(self.values)
