"""What is left of a user's system once its lumped fields are eliminated."""

import itertools
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import geometric_mean
from basix_qtilde.problems.variational.block_system import BlockSystem


class SchurComplement:
    """A_rr - A_rl M⁻¹ A_lr, on one vector with the owned entries of all the remaining fields.

    A fixed DOF has the row of the identity.
    """

    def __init__(self, system: BlockSystem) -> None:
        self.system, count = system, len(system.lumped)
        self._lumped, self._rest = range(count), range(count, len(system.bases))
        self.fixed = np.concatenate(
            [np.empty(0, bool), *(each.fixed for each in system.bases[count:])]
        )
        self.ends = np.cumsum([0, *(basis.halo.owned for basis in system.bases[count:])])

    def _split(self, x: np.ndarray) -> list[np.ndarray]:
        return [x[start:end] for start, end in itertools.pairwise(self.ends)]

    def _eliminated(self, loads: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [
            basis.multiply(load, inverse=True)
            for basis, load in zip(self.system.lumped, loads, strict=False)
        ]

    def reduce(self, loads: Sequence[np.ndarray]) -> np.ndarray:
        """The right-hand side, from the loads of all bases."""
        driven = self.system.couple(
            [*self._eliminated(loads), *[None] * len(self._rest)], self._rest
        )
        return (
            np.concatenate(
                [
                    np.empty(0),
                    *(loads[row] - each for row, each in zip(self._rest, driven, strict=True)),
                ]
            )
            * ~self.fixed
        )

    def recover(self, x: np.ndarray, loads: Sequence[np.ndarray | float]) -> list[np.ndarray]:
        """The vectors of all bases, from the solution."""
        rest = self._split(x * ~self.fixed)
        driven = self.system.couple([*[None] * len(self._lumped), *rest], self._lumped)
        return [
            *self._eliminated([load - each for load, each in zip(loads, driven, strict=False)]),
            *rest,
        ]

    def apply(self, x: np.ndarray) -> np.ndarray:
        whole = self.recover(x, [0.0] * len(self._lumped))
        return np.where(self.fixed, x, np.concatenate(self.system.couple(whole, self._rest)))

    def equilibrate(self, matrix: PETSc.Mat) -> np.ndarray:
        """Scale the assembled matrix on both sides, so that no field's units decide a norm."""
        factors, comm = matrix.getDiagonal(), self.system.domain.comm
        for part, fixed in zip(self._split(factors.array), self._split(self.fixed), strict=True):
            sizes = np.abs(part[~fixed & (part != 0)])
            part[:] = np.where(fixed, 1, geometric_mean(comm, sizes) ** -0.5)
        matrix.diagonalScale(factors, factors)
        return factors.array_r.copy()

    def assemble(self) -> PETSc.Mat:
        system = self.system
        blocks: dict[tuple[int, int], PETSc.Mat] = {}
        different = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN

        def add(row: int, column: int, matrix: PETSc.Mat) -> None:
            if blocks.setdefault((row, column), matrix) is not matrix:
                blocks[row, column].axpy(1.0, matrix, different)

        for row in self._rest:
            halo = system.bases[row].halo
            add(row, row, sparse.diagonal_matrix(np.zeros(halo.owned), halo))
        for row, column, coupling in system.links:
            add(row, column, coupling.matrix())
        for number, basis in enumerate(system.lumped):
            inverse = basis.inverse.matrix()
            inverse.scale(-basis.sign)
            for row, column in itertools.product(self._rest, repeat=2):
                if (row, number) in blocks and (number, column) in blocks:
                    add(
                        row,
                        column,
                        blocks[row, number].matMult(inverse).matMult(blocks[number, column]),
                    )
        rows = [[blocks.get((row, column)) for column in self._rest] for row in self._rest]
        matrix = (
            blocks[self._rest[0], self._rest[0]]
            if len(rows) == 1
            else PETSc.Mat().createNest(rows, comm=system.domain.comm).convert("aij", PETSc.Mat())
        )
        free = matrix.createVecRight()
        free.array_w[:] = ~self.fixed
        matrix.diagonalScale(free, free)
        free.array_w[:] = self.fixed
        matrix.setDiagonal(free, PETSc.InsertMode.ADD_VALUES)
        return matrix
