"""S for k = n and r > 1, assembled cell block by cell block."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.domain.patch import Patch
from basix_qtilde.kernels.blocks import DiagonalPattern, stored_as_blocks
from basix_qtilde.kernels.cell_matrix import CellMatrix
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel.collective import anywhere, together
from basix_qtilde.parallel.split_matrix import local_rows, owned_rows


class PressureMatrix:
    """Holds what is needed to assemble S on a patch of cells.

    Args:
        diagonal: Added to that of S; owned entries.
    """

    def __init__(self, operator: Condensed, patch: Patch, diagonal: np.ndarray) -> None:
        self._operator, self._patch, domain = operator, patch, operator.domain
        blocks, size = operator.stored.blocks, operator.space.cell_size
        # A pressure carries its cell's orientation, which may as well go with the fluxes.
        dofs = blocks.layout.dofs.flipped(domain.orientation[:, None] < 0)
        self._dofs, self._storage, self._inverse = dofs, blocks.pattern, operator.stored.values
        if domain.comm.size > 1:
            self._gather_inverse()
        self._own_blocks = None
        if operator.reaction or anywhere(domain.comm, diagonal):
            own = diagonal.reshape(-1, size, 1) * np.eye(size)
            if operator.reaction:
                for cells in domain.chunks(size**2):
                    own[cells] += operator.space.cell_masses(
                        operator.reaction, operator.rule, cells
                    )
            self._own_blocks = patch.extend(own)

    def _gather_inverse(self) -> None:
        """Number the DOFs of the whole patch, and fetch the part of M⁻¹ among them."""
        operator, inverse = self._operator, self._operator.stored
        dofs = self._dofs.with_indices(inverse.layout.halo.global_indices()[self._dofs.indices])
        dofs = SignedIndices(self._patch.extend(dofs.packed))
        numbers, local = np.unique(dofs.indices, return_inverse=True)
        wanted = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), MPI.COMM_SELF)
        matrix = inverse.matrix()
        rows = local_rows(matrix.createSubMatrices([wanted], [wanted])[0])
        matrix.destroy()
        if isinstance(self._storage, DiagonalPattern):
            self._storage, self._inverse = DiagonalPattern(len(numbers)), rows.diagonal()
        else:
            self._storage, self._inverse = stored_as_blocks(rows, operator.laplacian.symmetric)
            local[:] = self._storage.positions[local]
        self._dofs = dofs.with_indices(local.reshape(dofs.shape))

    def blocks(
        self, pattern: sp.csr_array, order: np.ndarray, scales: np.ndarray, *, exact: bool = False
    ) -> CellMatrix:
        """S as a `CellMatrix`, with the patch's cells in the given order."""
        operator, dofs = self._operator, self._dofs.take(order, axis=0)
        with together(operator.comm):
            matrix = CellMatrix(
                operator.domain.n,
                operator.r,
                pattern=pattern,
                dofs=dofs,
                blocks=self._storage,
                inverse=self._inverse,
                scales=scales,
                exact=exact,
            )
        if self._own_blocks is not None:
            rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
            added = self._own_blocks[order] * scales[:, None, None] ** 2
            matrix.blocks[rows == pattern.indices] += added[: pattern.shape[0]]
        return matrix

    def assemble(self, scale: float, keep_zeros: bool) -> PETSc.Mat:
        """``scale`` times S. The patch needs one layer of cells."""
        domain, halo, numbers = self._operator.domain, self._operator.halo, self._patch.numbers
        pattern = self._patch.neighbours[: domain.count]
        if self._operator.inverse.is_diagonal:  # then cells couple only across facets
            pattern = pattern >= 2 ** (domain.n - 1)
        pattern.sort_indices()
        scales = np.full(len(numbers), np.sqrt(scale))
        blocks = self.blocks(pattern, np.arange(len(numbers)), scales, exact=True).blocks
        places = numbers[pattern.indices], pattern.indptr
        shape = (halo.owned, halo.index_map.size_global)
        rows = sp.bsr_array((blocks, *places), shape).tocsr()
        if not keep_zeros:
            rows.eliminate_zeros()
        return owned_rows(rows, halo.owned, halo.comm)
