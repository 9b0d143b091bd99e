"""A field with no block of its own, such as the pressure of an incompressible flow."""

import numpy as np
from petsc4py import PETSc

from basix_qtilde.coefficients.form_products import FormCoefficient
from basix_qtilde.forms import line
from basix_qtilde.parallel.sparse import ArrayMatrix, diagonal_matrix, on_arrays
from basix_qtilde.problems.variational.bases import ConvertedBasis
from basix_qtilde.problems.variational.fields.algebraic import regular
from basix_qtilde.problems.variational.fields.block import FieldBlock
from basix_qtilde.problems.variational.schur_complement import (
    AssembledBlocks,
    SchurComplement,
    added,
    scale,
)
from basix_qtilde.problems.variational.tables import TableCoupling
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners import algebraic
from basix_qtilde.solvers.preconditioners.algebraic import Cycle
from basix_qtilde.solvers.shell import Shell


class MultiplierBlock(FieldBlock):
    """A multiplier's Schur complement: a mass where its field is stiff, else a Laplacian.

    So the inverses of the two add up, as Cahouet and Chabard (1988) found for Stokes flow.

    Args:
        diagonal: That of the mass, with its sign.
        laplacian: With the same sign, or None if the constrained field has only a stiffness.
    """

    def __init__(
        self, schur: SchurComplement, field: int, diagonal: np.ndarray, laplacian: PETSc.Mat | None
    ) -> None:
        super().__init__(schur, field)
        self._take_diagonal(diagonal)
        self.name = "a mass and a Laplacian" if laplacian else "a mass"
        self._laplacian, self._mass = laplacian, self._weighted_mass()
        self._times = ArrayMatrix(self._mass).times
        if laplacian:
            both = self.diagonal, np.abs(laplacian.getDiagonal().array)
            self.diagonal = np.minimum(*both)

    def _weighted_mass(self) -> PETSc.Mat:
        """The field's mass matrix with its own diagonal, or that alone if it has no tables."""
        system, matrix = self._system, diagonal_matrix(np.zeros(len(self.fixed)), self.comm)
        if not (aspects := system.aspects[self.field]) or system.domain is None:
            return diagonal_matrix(self.sign * self.diagonal, self.comm)
        values, element = aspects[0], system.unknowns.spaces[self.field].ufl_element()
        unit = FormCoefficient(system.domain, np.eye(len(values.shown.matrix)), None, "1")
        term = TableCoupling(values, values, line.gauss(element.embedded_superdegree + 1), [unit])
        term.refresh()
        mass = term.matrix()
        mass = mass.ptap(self._basis.inward) if isinstance(self._basis, ConvertedBasis) else mass
        roots = np.sqrt(self.diagonal / mass.getDiagonal().array)
        return added([scale(mass, self.sign * roots, roots), matrix]) or matrix

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self._times(x)

    def matrix(self, blocks: AssembledBlocks) -> PETSc.Mat:
        return self._mass.copy()

    def operator(self, blocks: AssembledBlocks, factor: float) -> PETSc.Mat:
        return regular(self.scaled_matrix(blocks, factor))

    def configure(
        self, pc: PETSc.PC, operator: PETSc.Mat, factor: float, options: Options, prefix: str
    ) -> None:
        if not self._laplacian:
            options.default(prefix, pc_type="bjacobi")
            return
        inverse = PETSc.PC().create(self.comm)
        inverse.setOperators(operator)
        inverse.setType("bjacobi")
        inverse.setUp()
        self._laplacian.scale(factor)
        matrix = added([self._laplacian, diagonal_matrix(1.0 * self.fixed, self.comm)])
        assert matrix is not None
        cycle = Cycle(regular(matrix), options, f"{prefix}laplacian_", algebraic.AUXILIARY)
        of_mass = on_arrays(inverse.apply, *operator.createVecs())
        description = "An incomplete factor of a mass, plus algebraic multigrid on a Laplacian"
        Shell(lambda load: of_mass(load) + cycle(load), description).precondition(pc)
