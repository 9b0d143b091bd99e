"""A field whose own block is near a Hodge Laplacian, which has its methods already."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from basix_qtilde.coefficients.products import Sum, by_cell
from basix_qtilde.domain.layout import Layout
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel.collective import anywhere
from basix_qtilde.parallel.sparse import ArrayMatrix, diagonal_matrix
from basix_qtilde.parallel.split_matrix import local_rows, owned_rows
from basix_qtilde.problems.variational.bases import ConvertedBasis
from basix_qtilde.problems.variational.fields.block import FieldBlock, cell_weights
from basix_qtilde.problems.variational.hodge_part import HodgePart
from basix_qtilde.problems.variational.schur_complement import (
    AssembledBlocks,
    SchurComplement,
    added,
    scale,
)
from basix_qtilde.solvers.harmonic import HarmonicSolver
from basix_qtilde.solvers.krylov import Krylov
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.shell import Shell
from basix_qtilde.solvers.system import Sizes, System


class InnerSolvers:
    """The solvers of a problem's Hodge Laplacians. Each hands on its levels while they serve."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._krylovs: dict[str, Krylov] = {}
        self._solvers: dict[str, HarmonicSolver] = {}

    @property
    def iterations(self) -> int:
        return sum(each.progress.iterations for each in self._krylovs.values())

    def forget(self) -> None:
        """Before a system on other DOFs."""
        self._solvers.clear()

    def for_operator(self, operator: Condensed, prefix: str, name: str | None) -> HarmonicSolver:
        """A solver for the operator, with options under ``prefix`` and the method ``name``."""
        if prefix not in self._krylovs:
            inner = self._options.nested(prefix)
            if name:
                inner.impose(qtilde_method=name)
            self._krylovs[prefix] = Krylov(inner)
        earlier = self._solvers.pop(prefix, None)
        self._solvers[prefix] = HarmonicSolver(operator, self._krylovs[prefix], earlier)
        return self._solvers[prefix]


class HodgeBlock(FieldBlock):
    """The Laplacian's solver as a preconditioner, no more accurate than is of use.

    Attributes:
        goal: The tolerance of the next application, or None for one of its own preconditioner.
    """

    def __init__(self, schur: SchurComplement, field: int, part: HodgePart) -> None:
        super().__init__(schur, field)
        self._operator, self._scale = operator, factor = part.operator, part.scale
        self.goal: float | None = None
        self.sign, self._inward = float(np.sign(factor)), None
        self._layout: Layout = operator.space.layout
        if isinstance(basis := self._basis, ConvertedBasis):
            self._inward = ArrayMatrix(basis.inward)
            self._layout = basis.sub_grid.public.basis.layout
            self._outward, rows = ArrayMatrix(basis.outward), local_rows(basis.inward)
            self._squares = ArrayMatrix(owned_rows(rows.power(2), basis.size, self.comm))
        entries = self._in_own_basis(abs(factor) * Sizes(operator).diagonal())
        self.diagonal = entries * ~self.fixed
        if operator.reaction:
            mass = operator.space.mass_diagonal(operator.reaction, operator.rule)
            self.mass = self._in_own_basis(abs(factor) * mass[: operator.halo.owned]) * ~self.fixed
        if isinstance(basis, ConvertedBasis):
            # To the other DOFs, a fixed one is like a reaction as strong as its own diagonal.
            surplus = self.fixed & ~(self._outward.times(1.0 * basis.sub_grid.fixed) != 0)
            self._react(entries * surplus)

    def _in_own_basis(self, diagonal: np.ndarray) -> np.ndarray:
        """Roughly that of the same matrix in the field's basis, from that in the sub-grid's."""
        return self._squares.transposed_times(diagonal) if self._inward else diagonal

    def _react(self, diagonal: np.ndarray) -> None:
        operator, space, layout = self._operator, self._operator.space, self._layout
        domain, unit = space.domain, by_cell(space.domain, space.proxy, np.ones(space.domain.count))
        masses = space.mass_diagonal(unit.metric(operator.rule[0], space.m), operator.rule)
        weights = cell_weights(layout, diagonal, self._in_own_basis(masses[: space.halo.owned]))
        term, own = by_cell(domain, space.proxy, weights / abs(self._scale)), operator.laplacian
        laplacian = replace(own, reaction=Sum(own.reaction, term) if own.reaction else term)
        self._operator = Condensed(laplacian, space.r, operator.rule, operator.inverse, operator)

    def add_mass(self, diagonal: np.ndarray) -> None:
        self.diagonal = self.diagonal + diagonal
        self._react(diagonal)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Multiply by the block's own Laplacian."""
        x = self._inward.times(x * ~self.fixed) if self._inward else x
        y = self._scale * self._operator.apply(x)
        return self._inward.transposed_times(y) * ~self.fixed if self._inward else y

    def shortfall(self, x: np.ndarray) -> np.ndarray:
        return super().apply(x) - self.apply(x)

    def matrix(self, blocks: AssembledBlocks) -> PETSc.Mat:
        operator, sizes = self._operator, Sizes(self._operator)
        matrix = System.of(operator, sizes).assembled(0.0)
        matrix.scale(self._scale / sizes.scale)
        if isinstance(self._basis, ConvertedBasis):
            matrix = matrix.ptap(self._basis.inward)
        zeros = diagonal_matrix(np.zeros(len(self.fixed)), self.comm)
        return added([scale(matrix, ~self.fixed, ~self.fixed), zeros]) or zeros

    def start(self, solvers: InnerSolvers, prefix: str, name: str | None) -> None:
        """Set its solver up, once nothing more is to be added."""
        self.solver = solver = solvers.for_operator(self._operator, prefix, name)
        # Other terms may hold the harmonic forms, so they count as the lowest of the others.
        self._lowest = solver.sizes.lowest_eigenvalue() if solver.forms.basis.shape[1] else 1.0

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.solver.linear.ksp.getPC().getName()

    def _solve(self, load: np.ndarray) -> np.ndarray:
        forms, linear = self.solver.forms, self.solver.linear
        free = np.where(self.fixed, 0, load)
        if self._inward:
            free = self._outward.transposed_times(free) * self._operator.free()
        balanced = forms.balanced(free)
        # A method that is a KSP of its own has no single cycle.
        goal = self.goal or (0.05 if linear.ksp.getType() == "python" else None)
        if goal and anywhere(self.comm, ~np.isfinite(balanced)):
            return load  # Another split has failed, which the outer iteration will tell.
        x = linear.precondition(balanced) if goal is None else linear.solve(balanced, goal).u
        if forms.basis.shape[1]:
            x = forms.remove(x) + forms.part(free) / self._lowest
        return self._outward.times(x) if self._inward else x

    def configure(
        self, pc: PETSc.PC, operator: PETSc.Mat, factor: float, options: Options, prefix: str
    ) -> None:
        def precondition(load: np.ndarray) -> np.ndarray:
            return np.where(self.fixed, load, self._solve(load) / (factor * self._scale))

        description = "An inner solve with the Hodge Laplacian in the system, or one cycle of it"
        Shell(precondition, description).precondition(pc)
