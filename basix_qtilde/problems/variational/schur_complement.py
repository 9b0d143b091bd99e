"""What is left of a user's system once its lumped fields are eliminated."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from petsc4py import PETSc

from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import geometric_mean
from basix_qtilde.parallel.split_matrix import owned_rows
from basix_qtilde.problems.variational.block_system import BlockSystem, Vectors
from basix_qtilde.solvers.refinement import scrambled


class SchurComplement:
    """A_rr - A_rl M⁻¹ A_lr, on one vector with the owned entries of all the remaining fields.

    A fixed DOF has the row of the identity.

    Args:
        eliminate: False keeps all the fields, so that this is the whole system.

    Attributes:
        fields: For each remaining field, its entries in that vector.
    """

    def __init__(self, system: BlockSystem, eliminate: bool = True) -> None:
        self.system, count = system, len(system.lumped) * eliminate
        self._lumped, self._rest = range(count), range(count, len(system.bases))
        bases = system.bases[count:]
        self.fixed = np.concatenate([np.empty(0, bool), *(each.fixed for each in bases)])
        self._ends = np.cumsum([0, *(basis.size for basis in bases)])
        entries = self._split(np.arange(len(self.fixed)))
        self.fields = {
            field: entries[number - count][system.bases[number].parts[place]]
            for field, (number, place) in enumerate(system.homes)
            if number >= count
        }

    def _split(self, x: np.ndarray) -> Vectors:
        return [x[start:end] for start, end in itertools.pairwise(self._ends)]

    def _eliminated(self, loads: Sequence[np.ndarray]) -> Vectors:
        return [self.system.lumped[i].multiply(loads[i], inverse=True) for i in self._lumped]

    def reduce(self, loads: Vectors) -> tuple[np.ndarray, Vectors]:
        """The right-hand side, and the lumped fields that the loads drive by themselves."""
        lumped = self._eliminated(loads)
        driven = self.system.couple([*lumped, *[None] * len(self._rest)], self._rest)
        rest = [loads[row] - each for row, each in zip(self._rest, driven, strict=True)]
        return np.concatenate([np.empty(0), *rest]) * ~self.fixed, lumped

    def recover(self, x: np.ndarray, loads: Sequence[np.ndarray | float]) -> Vectors:
        """The vectors of all bases, from the solution."""
        rest = self._split(x * ~self.fixed)
        driven = self.system.couple([*[None] * len(self._lumped), *rest], self._lumped)
        return [*self._eliminated([loads[i] - driven[i] for i in self._lumped]), *rest]

    def apply(self, x: np.ndarray) -> np.ndarray:
        whole, system = self.recover(x, [0.0] * len(self._lumped)), self.system
        y = system.couple(whole, self._rest) if self._lumped else system.multiply(whole)
        return np.where(self.fixed, x, np.concatenate(y))

    def loose_levels(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each scalar field whose level no term and no condition holds, with its constant one."""
        system = self.system
        for field in self.fields:
            V, (number, place) = system.unknowns.spaces[field], system.homes[field]
            element, basis = V.ufl_element(), system.bases[number]
            if V.value_shape or element.is_quadrature or element.is_real:
                continue
            constant = fem.Function(V, dtype=PETSc.ScalarType)
            interpolation = np.asarray(V.element.basix_element.interpolation_matrix)
            constant.x.array[V.dofmap.list] = interpolation.sum(axis=1)
            one = basis.from_public(constant.x.array, place) * ~basis.fixed
            flat, rough = (
                system.norms(system.clear_fixed(system.column(field, x)))
                for x in (one, scrambled(one))
            )
            if rough.any() and (flat <= 1e-12 * rough).all():
                vector = np.zeros(len(self.fixed), one.dtype)
                vector[self.fields[field]] = one[basis.parts[place]]
                yield field, vector

    def equilibrate(self, matrix: PETSc.Mat) -> np.ndarray:
        """Scale the assembled matrix on both sides, so that no field's units decide a norm."""
        comm, diagonal = self.system.comm, np.abs(matrix.getDiagonal().array_r)
        factors, pending = np.zeros(len(diagonal)), []
        free = [entries[~self.fixed[entries]] for entries in self.fields.values()]
        for entries in free:
            if comm.allreduce(len(sizes := diagonal[entries][diagonal[entries] > 0])):
                factors[entries] = geometric_mean(comm, sizes) ** -0.5
            else:
                pending.append(entries)
        for entries in pending:  # a multiplier has only its couplings to go by
            sizes = np.abs(self.apply(scrambled(factors))[entries])
            factors[entries] = 1 / geometric_mean(comm, sizes[sizes > 0])
        factors[factors == 0], vector = 1, matrix.createVecRight()
        vector.array_w[:] = factors
        matrix.diagonalScale(vector, vector)
        return factors

    def _diagonal_matrix(self, size: int) -> PETSc.Mat:
        """With stored zeros."""
        comm, rows = self.system.comm, np.arange(size + 1)
        entries = np.zeros(size), (comm.exscan(size) or 0) + rows[:-1], rows
        return owned_rows(sp.csr_array(entries, (size, comm.allreduce(size))), size, comm)

    def assemble(self) -> PETSc.Mat:
        system = self.system
        blocks = {(row, row): self._diagonal_matrix(system.bases[row].size) for row in self._rest}

        def add(row: int, column: int, matrix: PETSc.Mat, sign: int = 1) -> None:
            if (row, column) in blocks:
                blocks[row, column].axpy(sign, matrix, matrix.Structure.DIFFERENT_NONZERO_PATTERN)
            else:
                matrix.scale(sign)
                blocks[row, column] = matrix

        for link in system.links:
            add(link.row, link.column, link.coupling.matrix())
        for number, basis in enumerate(system.lumped):
            if number in self._rest:
                add(number, number, basis.mass_matrix())
                continue
            inverse = basis.mass_matrix(inverse=True)
            for row, column in itertools.product(self._rest, repeat=2):
                if (row, number) in blocks and (number, column) in blocks:
                    response = inverse.matMult(blocks[number, column])
                    add(row, column, blocks[row, number].matMult(response), -1)
        rows = [[blocks.get((row, column)) for column in self._rest] for row in self._rest]
        matrix = sparse.joined(rows, system.comm)
        free = matrix.createVecRight()
        free.array_w[:] = ~self.fixed
        matrix.diagonalScale(free, free)
        free.array_w[:] = self.fixed
        matrix.setDiagonal(free, PETSc.InsertMode.ADD_VALUES)
        return matrix
