"""What stands for one field's own block of the complement."""

from abc import ABC, abstractmethod

import numpy as np
from petsc4py import PETSc

from basix_qtilde.domain.layout import Layout
from basix_qtilde.parallel.collective import total
from basix_qtilde.parallel.sparse import diagonal_matrix
from basix_qtilde.problems.variational.schur_complement import (
    AssembledBlocks,
    SchurComplement,
    added,
)
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.shell import Shell, shell_matrix


def cell_weights(layout: Layout, wanted: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Each cell's coefficient that takes a mass from one owned diagonal to about another."""
    top, bottom = (
        layout.gather_unsigned(layout.halo.extend(each), slice(None)).sum(axis=1)
        for each in (wanted, plain)
    )
    return top / np.where(bottom > 0, bottom, 1)


class FieldBlock(ABC):
    """An operator near the field's own block, in the user's units and with the user's sign.

    It is zero on the fixed DOFs.

    Attributes:
        name: That of its preconditioner.
        diagonal: The sizes of its diagonal entries.
        sign: That of its diagonal.
        mass: The part of ``diagonal`` that terms without derivatives give, as far as it is known.
    """

    name: str
    diagonal: np.ndarray
    sign: float
    mass: np.ndarray | float = 0.0

    def __init__(self, schur: SchurComplement, field: int) -> None:
        self.field, self._schur, self._system = field, schur, schur.system
        self.number, self.comm = schur.system.homes[field][0], schur.system.comm
        self._basis = schur.system.bases[self.number]
        self.fixed = self._basis.fixed
        self._added = np.zeros(len(self.fixed))

    def _take_diagonal(self, entries: np.ndarray) -> None:
        self.sign = -1.0 if total(self.comm, np.sign(entries.real).sum()) < 0 else 1.0
        self.diagonal = np.abs(entries) * ~self.fixed

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self._schur.apply_block(self.number, self.number, x) + self._added * x

    def shortfall(self, x: np.ndarray) -> np.ndarray | float:
        """What the product with the block itself has beyond `apply`, before anything is added."""
        return 0.0

    def add_mass(self, diagonal: np.ndarray) -> None:
        """Add a term without derivatives, of its own sign, which has about this diagonal."""
        self._added, self.diagonal = self._added + self.sign * diagonal, self.diagonal + diagonal

    def matrix(self, blocks: AssembledBlocks) -> PETSc.Mat:
        """A new one."""
        matrix = added([blocks[self.number, self.number], diagonal_matrix(self._added, self.comm)])
        assert matrix is not None
        return matrix

    def scaled_matrix(self, blocks: AssembledBlocks, factor: float) -> PETSc.Mat:
        """``factor`` times it, with ones for the fixed DOFs."""
        matrix = self.matrix(blocks)
        matrix.scale(factor)
        ones = matrix.createVecRight()
        ones.array_w[:] = self.fixed
        matrix.setDiagonal(ones, PETSc.InsertMode.ADD_VALUES)
        return matrix

    def operator(self, blocks: AssembledBlocks, factor: float) -> PETSc.Mat:
        """The block as `configure` needs it, which by default is matrix-free."""
        diagonal = np.where(self.fixed | (self.diagonal == 0), 1, abs(factor) * self.diagonal)
        shell = Shell(lambda x: np.where(self.fixed, x, factor * self.apply(x)), "", diagonal)
        return shell_matrix(shell, len(diagonal), self.comm)

    @abstractmethod
    def configure(
        self, pc: PETSc.PC, operator: PETSc.Mat, factor: float, options: Options, prefix: str
    ) -> None:
        """Make the PC an approximate inverse of that `operator`.

        Args:
            prefix: That of the PC, after the options' own.
        """
