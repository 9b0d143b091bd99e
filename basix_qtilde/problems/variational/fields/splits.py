"""A block triangular preconditioner for the complement, with one split for each field.

The fields come in the order of their elimination. Each block gains an estimate of what the
elimination of the earlier fields adds to it, which for poroelasticity is the fixed-stress term.
"""

import numpy as np
from petsc4py import PETSc

from basix_qtilde.parallel.collective import anywhere, geometric_mean, norms, total
from basix_qtilde.parallel.sparse import ArrayMatrix
from basix_qtilde.parallel.split_matrix import local_rows
from basix_qtilde.problems.variational.fields.algebraic import AlgebraicBlock, LagrangeBlock
from basix_qtilde.problems.variational.fields.auxiliary import AuxiliaryBlock
from basix_qtilde.problems.variational.fields.block import FieldBlock
from basix_qtilde.problems.variational.fields.hodge import HodgeBlock, InnerSolvers
from basix_qtilde.problems.variational.fields.multiplier import MultiplierBlock
from basix_qtilde.problems.variational.hodge_part import HodgePart, find_hodge_part
from basix_qtilde.problems.variational.schur_complement import (
    AssembledBlocks,
    SchurComplement,
    added,
    scale,
)
from basix_qtilde.problems.variational.tables import TableCoupling
from basix_qtilde.solvers import direct, selection
from basix_qtilde.solvers.callbacks import calling_back
from basix_qtilde.solvers.convergence import ConvergenceError
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.refinement import ratio, scrambled
from basix_qtilde.solvers.shell import Operator, Shell, shell_matrix

BLOCK_MULTIGRID = "block_multigrid"
_DRIFT = 2  # the largest change in the size of a field's equation that a preconditioner survives

_Earlier = tuple[FieldBlock, PETSc.Mat, PETSc.Mat]  # A, C and B of a term -C A⁻¹ B


def _reciprocal(x: np.ndarray) -> np.ndarray:
    return np.divide(1, x, out=np.zeros_like(x), where=x != 0)


def _roughly_solved(block: FieldBlock, load: np.ndarray) -> np.ndarray:
    """By a few steps of GMRES, which is enough for a load that is all short waves."""
    roots = np.sqrt(_reciprocal(block.diagonal))
    matrix = shell_matrix(Shell(lambda x: roots * block.apply(roots * x)), len(load), block.comm)
    ksp, (x, rhs) = PETSc.KSP().create(block.comm), matrix.createVecs()
    ksp.setOperators(matrix)
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=0.1, atol=0, max_it=8)
    rhs.array_w[:] = roots * load
    with calling_back():
        ksp.solve(rhs, x)
    return roots * x.array_r


class Splits:
    """Chooses each field's block. Collective.

    Args:
        hodge: The Hodge Laplacian of the only field, if there is one.

    Attributes:
        factors: On the rows and the columns of the complement. They bring its diagonal near one.
    """

    def __init__(
        self,
        schur: SchurComplement,
        options: Options,
        inner_solvers: InnerSolvers,
        hodge: HodgePart | None,
    ) -> None:
        self._schur, self._system, self._options = schur, schur.system, options
        self._assembled: AssembledBlocks | None = AssembledBlocks(schur)
        self._across: dict[tuple[int, int], PETSc.Mat | None] = {}
        self._blocks: list[FieldBlock] = []
        self._is_alone = len(schur.fields) == 1
        for field in sorted(schur.fields, key=self._rank):
            self._blocks.append(self._with_earlier_fields(self._own_block(field, hodge)))
        self._sizes: dict[int, float] = {}
        self.factors = rows, columns = np.empty((2, len(schur.fixed)))
        for block in self._blocks:
            size = geometric_mean(block.comm, block.diagonal[block.diagonal > 0]) ** -0.5
            entries, self._sizes[block.field] = schur.fields[block.field], size
            rows[entries], columns[entries] = block.sign * size, size
        name = selection.named(options) and options.use("qtilde_method")
        name = None if name == BLOCK_MULTIGRID else name
        self._hodge_blocks = [
            x for x in self._blocks if isinstance(x, HodgeBlock) and self._is_ours(x)
        ]
        if name and not self._hodge_blocks:
            raise ValueError(f"qtilde_method '{name}' is not a method for this system.")
        for block in self._hodge_blocks:
            block.start(inner_solvers, f"{self._prefix(block)}hodge_", name)
        self._response: np.ndarray | None = None
        # The same as the complement's own product, but faster, until the coefficients change.
        self._fast_product: Operator | None = None

    def _prefix(self, block: FieldBlock) -> str:
        return "" if self._is_alone else f"fieldsplit_{block.field}_"

    def _is_ours(self, block: FieldBlock) -> bool:
        return not self._options.chosen(f"{self._prefix(block)}pc_type")

    def _has_own_block(self, field: int) -> bool:
        number = self._system.homes[field][0]
        return bool(self._system.couplings(number, number) or self._schur.paths(number, number))

    def _rank(self, field: int) -> tuple[bool, bool, bool]:
        """Vectors come before scalars, and those before multipliers."""
        V = self._system.unknowns.spaces[field]
        return V.ufl_element().is_real, not self._has_own_block(field), not V.value_shape

    def _is_constrained(self, field: int) -> bool:
        """Whether a field with no block of its own acts on this one's derivative."""
        system = self._system
        return any(
            isinstance(each, TableCoupling) and each.trial.is_derivative
            for other in self._schur.fields
            if not self._has_own_block(other)
            for each in system.couplings(system.homes[other][0], system.homes[field][0])
        )

    def _own_block(self, field: int, hodge: HodgePart | None) -> FieldBlock:
        schur, number = self._schur, self._system.homes[field][0]
        if not self._is_alone:
            hodge = find_hodge_part(self._system, number, None, self._is_constrained(field))
        if hodge:
            return HodgeBlock(schur, field, hodge)
        if LagrangeBlock.applies(schur, field):
            return LagrangeBlock(schur, field)
        assert self._assembled is not None
        return AuxiliaryBlock.of(schur, field) or AlgebraicBlock(
            schur, field, self._assembled[number, number]
        )

    def _with_earlier_fields(self, block: FieldBlock) -> FieldBlock:
        """Add an estimate of -C A⁻¹ B, for each earlier block A that couples with it both ways.

        Where A is a stiffness that is a mass, whose weights are those of C diag(A)⁻¹ B. One product
        with a random vector gives its size. Where A is a mass, that matrix itself serves.
        """
        assert self._assembled is not None
        comm, stiff, soft = block.comm, list[_Earlier](), list[_Earlier]()
        for other in self._blocks:
            pair = (block.number, other.number), (other.number, block.number)
            C, B = (self._across.setdefault(each, self._assembled[each]) for each in pair)
            if C and B:
                is_stiff = anywhere(comm, other.diagonal > 1.5 * other.mass)
                (stiff if is_stiff else soft).append((other, C, B))
        is_empty = not anywhere(comm, block.diagonal)
        if soft and isinstance(block, AlgebraicBlock):
            for other, C, B in soft:
                block.add_matrix(self._through(C, other.sign * other.diagonal, B))
            is_empty = False
        elif soft:
            stiff += soft
        weights = sum(
            (self._weights(C, other.diagonal, B) for other, C, B in stiff), 0 * block.diagonal
        )
        size = self._calibrated(block, stiff, weights) if anywhere(comm, weights) else 0.0
        if is_empty and size:
            return self._multiplier(block, stiff, size)
        if is_empty:
            raise ConvergenceError(f"Field {block.field} has no block of its own to precondition.")
        if size * block.sign > 0:
            block.add_mass(abs(size) * weights)
        return block

    @staticmethod
    def _through(C: PETSc.Mat, diagonal: np.ndarray, B: PETSc.Mat) -> PETSc.Mat:
        return C @ scale(B.copy(), -_reciprocal(diagonal), 1)

    @staticmethod
    def _weights(C: PETSc.Mat, diagonal: np.ndarray, B: PETSc.Mat) -> np.ndarray:
        """The sizes of the diagonal of `_through`."""
        transposed = scale(B.transpose(PETSc.Mat()), 1, _reciprocal(diagonal))
        return np.abs((local_rows(C) * local_rows(transposed)).sum(axis=1))

    def _calibrated(self, block: FieldBlock, earlier: list[_Earlier], weights: np.ndarray) -> float:
        """The multiple of the weights that has the energy which the block lacks."""
        x = scrambled(np.sqrt(_reciprocal(weights)))
        y = block.shortfall(x) - sum(
            ArrayMatrix(C).times(_roughly_solved(other, ArrayMatrix(B).times(x)))
            for other, C, B in earlier
        )
        return float(ratio(*total(block.comm, np.array([np.real(x @ y), x @ (weights * x)]))))

    def _multiplier(
        self, block: FieldBlock, earlier: list[_Earlier], size: float
    ) -> MultiplierBlock:
        weights, laplacians = 0 * block.diagonal, []
        has_mass = any(anywhere(block.comm, np.asarray(other.mass)) for other, *_ in earlier)
        has_mass &= not self._system.unknowns.spaces[block.field].ufl_element().is_real
        for other, C, B in earlier:
            stiffness = np.maximum(other.diagonal - other.mass, 1e-12 * other.diagonal)
            weights += self._weights(C, stiffness, B)
            # The longest wave feels the stiffness as a mass of this size.
            mesh = self._system.unknowns.spaces[other.field].mesh
            least = stiffness * block.comm.allreduce(len(stiffness)) ** (-2 / mesh.topology.dim)
            if has_mass:
                laplacians.append(self._through(C, other.sign * (other.mass + least), B))
        return MultiplierBlock(self._schur, block.field, size * weights, added(laplacians))

    def diagonal(self) -> np.ndarray:
        """About that of the scaled complement, once the earlier fields are eliminated."""
        entries = np.empty(len(self._schur.fixed))
        for block in self._blocks:
            entries[self._schur.fields[block.field]] = (
                self._sizes[block.field] ** 2 * block.diagonal
            )
        return entries

    def configure(self, ksp: PETSc.KSP, matrix: PETSc.Mat) -> None:
        """Give the KSP this scaled complement, and its preconditioner."""
        assert self._assembled is not None
        pc, options, sizes = ksp.getPC(), self._options, self._sizes
        factors = {block.field: block.sign * sizes[block.field] ** 2 for block in self._blocks}
        for block in self._blocks:
            make = block.operator if self._is_ours(block) else block.scaled_matrix
            self._across[block.number, block.number] = make(self._assembled, factors[block.field])
        operators = [self._across[block.number, block.number] for block in self._blocks]
        pcs = [pc]
        if self._is_alone:
            ksp.setOperators(matrix, operators[0])
        else:
            ksp.setOperators(matrix, nest := self._nest())
            pc.setType("fieldsplit")
            rows = dict(zip(sorted(self._schur.fields), nest.getNestISs()[0], strict=True))
            pc.setFieldSplitIS(*((str(block.field), rows[block.field]) for block in self._blocks))
            pcs = [each.getPC() for each in pc.getFieldSplitSubKSP()]
        for block, inner, operator in zip(self._blocks, pcs, operators, strict=True):
            assert operator is not None
            if self._is_ours(block):
                if not self._is_alone:
                    inner.setOperators(operator, operator)
                block.configure(inner, operator, factors[block.field], options, self._prefix(block))
            direct.choose_package(options, self._prefix(block))
        if self._is_alone and isinstance(self._blocks[0], AlgebraicBlock):
            self._fast_product = ArrayMatrix(ksp.getOperators()[1]).times
        self._assembled, self._across = None, {}
        self._response = self._probe()

    def _nest(self) -> PETSc.Mat:
        blocks, sizes = sorted(self._blocks, key=lambda block: block.field), self._sizes
        for row in blocks:
            for column in blocks:
                if row is not column and (matrix := self._across[row.number, column.number]):
                    matrix.scale(row.sign * sizes[row.field] * sizes[column.field])
        rows = [[self._across[row.number, column.number] for column in blocks] for row in blocks]
        return PETSc.Mat().createNest(rows, comm=self._system.comm)

    def product(self, x: np.ndarray) -> np.ndarray:
        """Multiply by the scaled complement, with the system's present coefficients."""
        if self._fast_product:
            return self._fast_product(x)
        return self.factors[0] * self._schur.apply(self.factors[1] * x)

    def _probe(self) -> np.ndarray:
        """The size of each field's equation, for a random vector."""
        roots = np.sqrt(_reciprocal(self.diagonal()))
        y = roots * self.product(scrambled(roots))
        return norms(self._system.comm, *(y[entries] for entries in self._schur.fields.values()))

    def still_serves(self) -> bool:
        """Whether the system's coefficients are still about those of the set-up, once changed."""
        assert self._response is not None
        self._fast_product = None
        now = self._probe()
        return bool(np.all((now <= _DRIFT * self._response) & (self._response <= _DRIFT * now)))

    @property
    def can_nest(self) -> bool:
        """Whether `set_goal` has any effect."""
        return bool(self._hodge_blocks)

    def set_goal(self, goal: float | None) -> None:
        """The tolerance of the inner solves with Hodge Laplacians, or None for single cycles."""
        for block in self._hodge_blocks:
            block.goal = goal

    @property
    def name(self) -> str:
        return self._blocks[0].name if self._is_alone and self.can_nest else BLOCK_MULTIGRID

    @property
    def given_up(self) -> list[str]:
        return [each for block in self._hodge_blocks for each in block.solver.linear.given_up]

    def describe(self) -> list[str]:
        names = (x.name if self._is_ours(x) else "as the options say" for x in self._blocks)
        lines = (f"  Field {x.field}: {name}" for x, name in zip(self._blocks, names, strict=True))
        return ["The remaining fields' preconditioners, in order:", *lines]
