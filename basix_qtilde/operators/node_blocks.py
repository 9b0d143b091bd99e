"""Matrices with one block a mesh node, each block whole on the rank that owns its node."""

from collections.abc import Sequence
from typing import Generic, TypeVar, cast

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from basix_qtilde.domain import flat
from basix_qtilde.domain.layout import Layout
from basix_qtilde.forms import line
from basix_qtilde.kernels import build, indices, reference
from basix_qtilde.kernels.blocks import BlockPattern, DiagonalPattern
from basix_qtilde.kernels.metric import is_diagonal
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.operators.lumped_terms import Term
from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import anywhere, together
from basix_qtilde.parallel.delivery import Delivery
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.spaces.nodal import NodalDofs, NodalSpace

Space = TypeVar("Space", bound=NodalDofs)


class NodeBlocks(Generic[Space]):
    """The lumped matrices of some sums of terms, and the order of the vectors that they act on.

    If all the matrices are diagonal each DOF keeps its owner. Otherwise the DOFs of a node are
    brought together on the node's owner, so that a product needs one exchange each way and no more.

    Args:
        like: Earlier blocks on the same DOFs, whose order is kept where it still serves.

    Attributes:
        layout: The cells' DOFs in that order.
        matrices: The stored values of each sum.
    """

    def __init__(
        self,
        space: Space,
        sums: Sequence[Sequence[Term]],
        symmetric: bool = True,
        try_diagonal: bool = True,
        like: "NodeBlocks | None" = None,
    ) -> None:
        self.space, self._comm = space, space.domain.comm
        self._weights = reference.kron([line.lobatto(space.r)[1]] * space.domain.n)
        self.pattern: BlockPattern | DiagonalPattern
        self.layout: Layout
        self._positions: np.ndarray  # of the space's DOFs
        self.matrices: list[np.ndarray] = []
        self.symmetric = symmetric
        if like and like.symmetric == symmetric and isinstance(like.pattern, BlockPattern):
            self.pattern, self.layout, self._positions = like.pattern, like.layout, like._positions
            self.matrices = [self._assemble(like.pattern, terms) for terms in sums]
        elif try_diagonal and (first := self._assemble_diagonals(sums, like)):
            self.matrices = first
        else:
            self.pattern = pattern = self._gather_nodes(symmetric)
            self.matrices = [self._assemble(pattern, terms) for terms in sums]
        self.halo = self.layout.halo

    def _assemble_diagonals(
        self, sums: Sequence[Sequence[Term]], like: "NodeBlocks | None"
    ) -> list[np.ndarray]:
        """The values of all the sums, or of none if one of them is not diagonal."""
        with together(self._comm):  # most that are not show it in their first cells
            glimpses = [next(iter(term()), None) for terms in sums for term in terms]
        if anywhere(self._comm, any(each and not is_diagonal(each[1]) for each in glimpses)):
            return []
        if like and isinstance(like.pattern, DiagonalPattern):
            self.layout, self._positions = like.layout, like._positions
        else:
            self.layout, self._positions = self.space.layout.in_runs(self.space.domain.batches)
        self.pattern, matrices = DiagonalPattern(self.layout.halo.owned), []
        for terms in sums:
            if (diagonal := self._assemble_diagonal(terms)) is None:
                return []
            matrices.append(diagonal)
        return matrices

    def assemble(self, terms: Sequence[Term]) -> np.ndarray:
        """The values of a further sum, which is known to fit the pattern. Collective."""
        if isinstance(self.pattern, BlockPattern):
            return self._assemble(self.pattern, terms)
        return cast(np.ndarray, self._assemble_diagonal(terms, checked=False))

    def _assemble_diagonal(self, terms: Sequence[Term], checked: bool = True) -> np.ndarray | None:
        """Assemble a diagonal, or return None as soon as a matrix proves not to be one."""
        values, failed = self.layout.zeros(), False
        with together(self._comm):
            for cells, matrices in (chunk for term in terms for chunk in term()):
                if failed := checked and not is_diagonal(matrices):
                    break
                entries = np.einsum("cpii->cip", matrices) * self._weights
                self.layout.add_unsigned(values, cells, entries)
        if anywhere(self._comm, failed):
            return None
        return self.layout.halo.reverse(values)[: self.layout.halo.owned]

    def _gather_nodes(self, symmetric: bool) -> BlockPattern:
        dofs, (nodes, node_of) = self.space.layout.halo, self.space.nodes()
        away = np.flatnonzero(node_of >= nodes.owned)
        owners = nodes.owners(node_of[away])
        delivery = Delivery(self._comm, owners)
        their_dofs = delivery.send(dofs.index_map.local_to_global(away.astype(np.int32)))
        their_nodes = delivery.send(nodes.index_map.ghosts[node_of[away] - nodes.owned])

        # A DOF at one of our nodes may be unknown here; such DOFs get rows after the local ones.
        arrived = dofs.index_map.global_to_local(their_dofs)
        strangers, numbers = np.unique(their_dofs[arrived < 0], return_inverse=True)
        arrived[arrived < 0] = dofs.size + numbers
        if len(strangers):
            node_of = np.append(node_of, np.zeros(len(strangers), np.int32))
        node_of[arrived] = their_nodes - nodes.start
        node_of[away] = -1
        pattern = BlockPattern(
            node_of, symmetric, (self.space.layout.dofs, self.space.domain.batches)
        )
        positions = pattern.positions
        positions[away] = pattern.size + np.arange(len(away))
        start = np.int64(self._comm.exscan(pattern.size) or 0)
        ghosts = delivery.reply(start + positions[arrived])
        halo = Halo.create(self._comm, pattern.size, ghosts, owners)
        self._positions = positions[: dofs.size]
        self.layout = self.space.layout.moved(halo, self._positions)
        return pattern

    def _assemble(self, pattern: BlockPattern, terms: Sequence[Term]) -> np.ndarray:
        halo, m, values = self.layout.halo, self.space.m, build.aligned(pattern.stored)
        # What our cells add at other ranks' nodes is sent there afterwards.
        far_dofs, far_matrices = [np.empty((0, m), np.int32)], [np.empty((0, m, m))]
        with together(self._comm):
            for cells, matrices in (chunk for term in terms for chunk in term()):
                dofs = self.layout.dofs[cells].reshape(len(cells), m, -1)
                pattern.accumulate(values, dofs, self._weights, matrices)
                if halo.size == halo.owned:
                    continue
                cell, node = np.nonzero(dofs[:, 0].indices >= halo.owned)
                far_dofs.append(dofs[cell, :, node].packed)
                weights = self._weights[node, None, None]
                far_matrices.append(weights * matrices[cell, node % matrices.shape[1]])
        far = SignedIndices(np.concatenate(far_dofs))
        delivery = Delivery(self._comm, halo.owners(far[:, 0].indices))
        sent = far.with_indices(halo.index_map.ghosts[far.indices - halo.owned])
        arrived = SignedIndices(delivery.send(sent.packed)).shifted(-halo.start)
        matrices = delivery.send(np.concatenate(far_matrices))
        pattern.accumulate(values, arrived[:, :, None], np.ones(1), matrices[:, None])
        return values

    def multiply(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Sum a cell-assembled x over the ranks, multiply, and update the ghosts; in place.

        x may have several vectors as its rows.
        """
        for row in np.atleast_2d(x):
            self.pattern.multiply(values, self.halo.reverse(row))
            self.halo.forward(row)
        return x

    def to_petsc(self, values: np.ndarray) -> PETSc.Mat:
        """The matrix, in this order."""
        halo, rows = self.halo, self.pattern.used()
        matrix = self.pattern.rows(values, rows, halo.global_indices(), halo.index_map.size_global)
        return sparse.owned_rows(sparse.placed(matrix, rows, halo.owned), halo.owned, self._comm)

    def sandwich(self, left: PETSc.Mat, values: np.ndarray, right: PETSc.Mat) -> PETSc.Mat:
        """leftᵀ A right, as in `BlockPattern.sandwich`."""
        first, rows = sparse.from_petsc(left, self._comm)
        last, columns = (first, rows) if right is left else sparse.from_petsc(right, self._comm)
        return sparse.to_petsc(self.pattern.sandwich(first, values, last), rows, columns)

    def positions(self) -> np.ndarray:
        """Where each local DOF of the space lies in this order, or -1."""
        return self._positions

    def store(self, x: np.ndarray, values: np.ndarray) -> None:
        """Overwrite a local vector in the space's order from one in this order."""
        indices.permute(x, self._positions, values)
        self.space.layout.synchronise(values)

    def function(self: "NodeBlocks[NodalSpace]", x: np.ndarray, name: str) -> fem.Function:
        flat.warn_of_signs(self.space.domain, self.space.proxy, name)
        u = fem.Function(self.space.V, name=name, dtype=np.float64)
        self.store(x, u.x.array)
        return u

    def vector(self, values: np.ndarray) -> np.ndarray:
        """A local vector in this order from one in DOLFINx's, whose ghosts are up to date."""
        x = self.layout.zeros()
        indices.permute(values, self._positions, x, reverse=True)
        return self.layout.synchronise(x)
