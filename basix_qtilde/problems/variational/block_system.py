"""A user's system as operators, on whichever route each block takes."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
from petsc4py import PETSc

from basix_qtilde.domain.mesh import Domain
from basix_qtilde.parallel.collective import anywhere, norms
from basix_qtilde.parallel.sparse import ArrayMatrix
from basix_qtilde.problems.variational.aspects import Aspect
from basix_qtilde.problems.variational.bases import Basis, NodeBasis
from basix_qtilde.problems.variational.couplings import Coupling, KernelCoupling
from basix_qtilde.problems.variational.plain import AssembledMass
from basix_qtilde.problems.variational.tables import TableCoupling
from basix_qtilde.problems.variational.unknowns import Unknowns

Mass: TypeAlias = NodeBasis | AssembledMass
Vectors: TypeAlias = list[np.ndarray]  # the owned entries of a vector in each basis


class Link:
    """Some terms of a block, with the numbers of the bases of its rows and columns.

    Args:
        left, right: The `ConvertedBasis.inward` of either, if the coupling needs it.

    Attributes:
        tables: The coupling, if it goes by tables and needs neither.
    """

    def __init__(
        self,
        row: int,
        column: int,
        coupling: Coupling,
        left: PETSc.Mat | None = None,
        right: PETSc.Mat | None = None,
    ) -> None:
        self.row, self.column, self.coupling = row, column, coupling
        self._matrices = left, right
        self.tables = (
            coupling if isinstance(coupling, TableCoupling) and not (left or right) else None
        )
        self._left, self._right = (ArrayMatrix(each) if each else None for each in (left, right))

    def apply(self, x: np.ndarray) -> np.ndarray:
        y = self.coupling.apply(self._right.times(x) if self._right else x)
        return self._left.transposed_times(y) if self._left else y

    def matrix(self) -> PETSc.Mat:
        """A new one."""
        matrix, (left, right) = self.coupling.matrix(), self._matrices
        matrix = matrix @ right if right else matrix
        return left.transpose(PETSc.Mat()) @ matrix if left else matrix


class BlockSystem:
    """The masses of the lumped fields, and the links that make up all other blocks.

    Attributes:
        bases: Those of the lumped fields, which are also in ``lumped``, and then the others.
        homes: For each field, the number of its basis and its place in that.
        public_fixed: For each field, a local mask of the DOFs that conditions fix.
        aspects: For each field, its values and its derivative as far as they are tabulated.
        domain: The mesh on which the kernels run, or None if they cannot.
        version, kernel_version: Count the changes of any block, and of those on the kernels.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        public_fixed: Sequence[np.ndarray],
        *,
        bases: Sequence[Basis],
        homes: Sequence[tuple[int, int]],
        links: Sequence[Link],
        aspects: Sequence[Sequence[Aspect]],
        domain: Domain | None,
    ) -> None:
        self.unknowns, self.comm, self.public_fixed = unknowns, unknowns.comm, public_fixed
        self.bases, self.homes, self.links = bases, homes, links
        self.aspects, self.domain = aspects, domain
        self.lumped: list[Mass] = [each for each in bases if isinstance(each, Mass)]
        self.version = self.kernel_version = 0

    def refresh(self) -> None:
        """Rebuild the blocks whose coefficients have changed."""
        for part in *self.lumped, *(link.coupling for link in self.links):
            if part.refresh():
                self.version += 1
                self.kernel_version += isinstance(part, NodeBasis | KernelCoupling)

    def couplings(self, row: int, column: int) -> list[Coupling]:
        """The couplings between two bases."""
        return [x.coupling for x in self.links if (x.row, x.column) == (row, column)]

    def _zeros(self, number: int) -> np.ndarray:
        return np.zeros(self.bases[number].size, PETSc.ScalarType)

    def couple(
        self, x: Sequence[np.ndarray | None], rows: Iterable[int], with_masses: bool = False
    ) -> Vectors:
        """Some rows of the system's product, by default without the masses. None is zero."""
        products = []
        for row in rows:
            pairs = [(y, z) for y in self.links if y.row == row and (z := x[y.column]) is not None]
            terms = [link.apply(vector) for link, vector in pairs if not link.tables]
            if tables := [(link.tables, vector) for link, vector in pairs if link.tables]:
                terms.append(TableCoupling.apply_all(tables))
            if with_masses and row < len(self.lumped) and (source := x[row]) is not None:
                terms.append(self.lumped[row].multiply(source))
            products.append(functools.reduce(operator.iadd, terms) if terms else self._zeros(row))
        return products

    def multiply(self, x: Sequence[np.ndarray | None]) -> Vectors:
        """The whole product, as if there were no conditions. None stands for zero."""
        return self.couple(x, range(len(self.bases)), with_masses=True)

    def column(self, field: int, x: np.ndarray) -> Vectors:
        """The product with one field alone, from a vector in its basis."""
        number, place = self.homes[field]
        if len(parts := self.bases[number].parts) > 1:
            x, whole = np.zeros_like(x), x
            x[parts[place]] = whole[parts[place]]
        return self.multiply([x if each == number else None for each in range(len(self.bases))])

    def norms(self, x: Vectors) -> np.ndarray:
        """The norm of each field's entries."""
        return norms(self.comm, *(x[n][self.bases[n].parts[place]] for n, place in self.homes))

    def clear_fixed(self, x: Vectors) -> Vectors:
        """Zero the entries of the fixed DOFs, in place."""
        for basis, each in zip(self.bases, x, strict=True):
            each[basis.fixed] = 0
        return x

    def from_public(self, arrays: Sequence[np.ndarray], loads: bool = False) -> Vectors:
        """Vectors in the bases, from each field's local values or its loads on their owners."""
        x = [self._zeros(number) for number in range(len(self.bases))]
        for (number, place), halo, values in zip(
            self.homes, self.unknowns.halos, arrays, strict=True
        ):
            if anywhere(self.comm, values):
                basis = self.bases[number]
                x[number] += (
                    basis.load_from_public(values[: halo.owned], place)
                    if loads
                    else basis.from_public(values, place)
                )
        return x

    def to_public(self, x: Vectors) -> list[np.ndarray]:
        return [self.bases[number].to_public(x[number], place) for number, place in self.homes]

    def to_public_load(self, loads: Vectors, field: int) -> np.ndarray:
        number, place = self.homes[field]
        return self.bases[number].load_to_public(loads[number], place)
