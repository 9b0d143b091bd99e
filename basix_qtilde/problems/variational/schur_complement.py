"""What is left of a user's system once its lumped fields are eliminated."""

import itertools
from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import anywhere, geometric_mean
from basix_qtilde.problems.variational.block_system import BlockSystem, Link, Vectors
from basix_qtilde.problems.variational.tables import stacked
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
        self._masses, bases = system.lumped[:count], system.bases[count:]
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

    def reduce(self, loads: Vectors) -> tuple[np.ndarray, Vectors]:
        """The right-hand side, and the lumped fields that the loads drive by themselves."""
        lumped = [mass.solve(loads[i].copy()) for i, mass in enumerate(self._masses)]
        driven = self.system.couple([*lumped, *[None] * len(self._rest)], self._rest)
        rest = [loads[row] - each for row, each in zip(self._rest, driven, strict=True)]
        return np.concatenate([np.empty(0), *rest]) * ~self.fixed, lumped

    def recover(self, x: np.ndarray, loads: Vectors | None = None) -> Vectors:
        """The vectors of all bases, from the solution and any loads."""
        rest = self._split(x * ~self.fixed)
        driven = self.system.couple(
            [*[None] * len(self._lumped), *map(np.negative, rest)], self._lumped
        )
        for each, load in zip(driven, loads or (), strict=False):
            each += load
        return [*(mass.solve(each) for mass, each in zip(self._masses, driven, strict=True)), *rest]

    def apply(self, x: np.ndarray) -> np.ndarray:
        whole, system = self.recover(x), self.system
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
        factors[factors == 0] = 1
        scale(matrix, factors, factors)
        return factors

    def apply_block(self, row: int, column: int, x: np.ndarray) -> np.ndarray:
        """The product with one block, by the numbers of its bases. Fixed DOFs have none of it."""
        system = self.system
        whole: list[np.ndarray | None] = [None] * len(system.bases)
        whole[column] = x * ~system.bases[column].fixed
        for number in self.paths(row, column):
            (driven,) = system.couple(whole, [number])
            whole[number] = -system.lumped[number].solve(driven)
        return system.couple(whole, [row])[0] * ~system.bases[row].fixed

    def paths(self, row: int, column: int) -> list[int]:
        """The eliminated bases through which one remaining basis acts on another."""
        couplings = self.system.couplings
        return [each for each in self._lumped if couplings(row, each) and couplings(each, column)]

    def assemble(self, keep_zeros: bool = True) -> PETSc.Mat:
        """The Schur complement as one matrix.

        Args:
            keep_zeros: Whether the pattern must not depend on rounding, as a factorisation needs.
        """
        blocks, system = AssembledBlocks(self, keep_zeros), self.system
        rows = [[blocks[row, column] for column in self._rest] for row in self._rest]
        for place, number in enumerate(self._rest):
            ones = sparse.diagonal_matrix(1.0 * system.bases[number].fixed, system.comm)
            rows[place][place] = added([rows[place][place], ones])
        return sparse.joined(rows, system.comm)


def scale(matrix: PETSc.Mat, rows: np.ndarray | float, columns: np.ndarray | float) -> PETSc.Mat:
    """Multiply its rows and columns by these owned entries, in place."""
    right, left = matrix.createVecs()
    left.array_w[:], right.array_w[:] = rows, columns
    matrix.diagonalScale(left, right)
    return matrix


def added(terms: Iterable[PETSc.Mat | None]) -> PETSc.Mat | None:
    """The sum of some matrices, in place of the first."""
    matrices = filter(None, terms)
    total = next(matrices, None)
    for each in matrices:
        assert total is not None
        total.axpy(1, each, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return total


class AssembledBlocks:
    """Gives a new matrix for each block of a complement, or None for zero.

    Its rows and columns of fixed DOFs are zero. The couplings with the eliminated fields are kept
    for as long as this lives.
    """

    def __init__(self, schur: SchurComplement, keep_zeros: bool = False) -> None:
        self._schur, self._system, self._keep_zeros = schur, schur.system, keep_zeros
        self._kept: dict[tuple[int, int], PETSc.Mat | None] = {}

    def _links(self, *block: int) -> list[Link]:
        return [each for each in self._system.links if (each.row, each.column) == block]

    def _coupling(self, number: int, other: int, is_left: bool) -> PETSc.Mat:
        """A coupling with the rows of an eliminated basis: transposed if it `is_left`."""
        block = (other, number) if is_left else (number, other)
        if block not in self._kept:
            links = self._links(*block)
            tables = [x.tables for x in links if x.tables]
            rest = [x.matrix() for x in links if not x.tables]
            rest = [each.transpose(PETSc.Mat()) for each in rest] if is_left else rest
            self._kept[block] = added([stacked(tables, is_left) if tables else None, *rest])
        return cast(PETSc.Mat, self._kept[block])

    def _symmetry(self, number: int, other: int) -> int:
        """The sign with which one block between them is the other's transpose, or else zero."""
        ours, theirs = self._links(number, other), self._links(other, number)
        for sign in (1, -1) if len(ours) == len(theirs) else ():
            pairs = zip(ours, theirs, strict=True)
            is_so = all(
                x.tables and y.tables and x.tables.mirrors(y.tables, sign) for x, y in pairs
            )
            if not anywhere(self._system.comm, not is_so):
                return sign
        return 0

    def _eliminated(self, row: int, number: int, column: int) -> PETSc.Mat:
        sign, mass = self._symmetry(number, row), self._system.lumped[number]
        left, right = self._coupling(number, row, not sign), self._coupling(number, column, False)
        if self._keep_zeros:
            product = left.transpose(PETSc.Mat()) @ (mass.mass_matrix(inverse=True) @ right)
        else:
            product = mass.eliminated(left, right)
        product.scale(-(sign or 1))
        return product

    def __getitem__(self, block: tuple[int, int]) -> PETSc.Mat | None:
        (row, column), system = block, self._system
        terms = [self._eliminated(row, each, column) for each in self._schur.paths(row, column)]
        if row == column < len(system.lumped):
            terms.append(system.lumped[row].mass_matrix())
        matrix = added([*terms, *(each.matrix() for each in self._links(row, column))])
        return scale(matrix, *(~system.bases[each].fixed for each in block)) if matrix else None
