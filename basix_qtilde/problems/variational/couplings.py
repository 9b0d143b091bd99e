"""The blocks of a user's system besides the lumped ones: on the kernels, or assembled."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
from petsc4py import PETSc

from basix_qtilde.coefficients.form_products import FormCoefficient, FormProduct, current_value
from basix_qtilde.coefficients.watch import Watch
from basix_qtilde.domain.layout import Layout
from basix_qtilde.domain.maps import proxy_of
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.cell import CellKernels
from basix_qtilde.kernels.metric import Metric
from basix_qtilde.parallel.collective import together
from basix_qtilde.problems.variational.bases import Basis, NodalField, SubGridBasis
from basix_qtilde.problems.variational.plain import AssembledBlock
from basix_qtilde.problems.variational.tables import TableCoupling
from basix_qtilde.spaces.trimmed import TrimmedSpace

Kind = Literal["mass", "stiffness", "derivative", "adjoint"]


class KernelCoupling:
    """d, its transpose, a mass or a stiffness, on a field in the sub-grid basis.

    Args:
        nodal: For d and its transpose, the lumped field that d acts on.

    Attributes:
        product: The weight. It is None for a pressure against d, which has a `factor` instead.
    """

    def __init__(
        self,
        kind: Kind,
        basis: SubGridBasis,
        nodal: NodalField | None,
        rule: reference.Rule,
        coefficients: Sequence[FormCoefficient],
    ) -> None:
        self.kind, self.rule, self._basis, self._nodal = kind, rule, basis, nodal
        self._coefficients, space = coefficients, basis.space
        self._weighed = space
        if kind == "stiffness":
            self._weighed = TrimmedSpace(
                space.domain, space.k + 1, space.r, proxy_of(space.domain.n, space.k + 1)
            )
        self.product = (
            None
            if nodal and space.is_pressure
            else FormProduct(self._weighed.proxy, tuple(coefficients))
        )
        self._watch = Watch(
            space.domain.comm, (value for each in coefficients for value in each.expressions())
        )
        # What cannot be evaluated shows now, while the block can still take another route.
        self.factor = 1.0 if self.product else self._uniform_factor()
        if self.product:
            self.product.on(rule[0])
        self._layout: Layout | None = None

    def _uniform_factor(self) -> float:
        return sum(current_value(each.expressions()[0]) for each in self._coefficients)

    def refresh(self) -> bool:
        """Read the coefficients again if they have changed, and tell whether so."""
        space, layout = self._basis.space, self._nodal and self._nodal.shared
        if not hasattr(self, "_kernels") or layout is not self._layout:
            dofs, self._layout = self._nodal.layout().dofs if self._nodal else None, layout
            with together(space.domain.comm):
                self._kernels = CellKernels(
                    space.domain.n,
                    space.k,
                    space.r,
                    self.rule,
                    batches=space.domain.batches,
                    dofs=space.layout.dofs,
                    nodal_dofs=dofs,
                    is_pressure=space.is_pressure,
                )
        if not self._watch.changed():
            return False
        self.metric: Metric | None = None
        if self.product:
            self.product.metrics.clear()
            self.metric = self.product.metric(self.rule[0], self._weighed.m)
        else:
            self.factor = self._uniform_factor()
            if not np.isfinite(self.factor):
                raise ValueError(f"{self._coefficients[0].field.name} is NaN or infinite.")
        self._watch.note()
        return True

    def apply(self, x: np.ndarray) -> np.ndarray:
        source = target = self._basis.halo
        if self._nodal:
            nodal = self._nodal.shared.halo
            source, target = (nodal, target) if self.kind == "derivative" else (source, nodal)
        x = x if self.factor == 1 or self.kind != "adjoint" else self.factor * x
        x, y = source.extend(x) if source.comm.size > 1 else x, np.zeros(target.size)
        if self.kind == "adjoint":
            self._kernels.adjoint(self.metric, x, y)
        elif self.kind == "derivative":
            self._kernels.balance(y, sigma=x, b=self.metric)
        elif self.kind == "stiffness":
            self._kernels.balance(y, u=x, c=self.metric)
        else:
            self._kernels.balance(y, u=x, reaction=self.metric)
        y = target.reverse(y)[: target.owned]
        return (
            y if self.factor == 1 or self.kind == "adjoint" else np.multiply(y, self.factor, out=y)
        )

    def matrix(self) -> PETSc.Mat:
        space = self._basis.space
        if self._nodal is None:
            assert self.metric is not None
            if self.kind == "mass":
                return space.mass_matrix(self.metric, self.rule)
            return space.stiffness_matrix(self._weighed, self.metric, self.rule)
        matrix = space.coupling_matrix(self._nodal.layout(), self.metric, self.rule)
        matrix.scale(self.factor)
        return matrix.transpose(PETSc.Mat()) if self.kind == "adjoint" else matrix


class AssembledCoupling:
    """An assembled block, between the bases of its fields.

    Args:
        row, column: The basis of the test and of the trial field, with the field's place in it.
    """

    kind = "assembled"

    def __init__(
        self, block: AssembledBlock, row: tuple[Basis, int], column: tuple[Basis, int]
    ) -> None:
        self.block, self.refresh, self._row, self._column = block, block.refresh, row, column

    @property
    def is_zero(self) -> bool:
        return self.block.is_zero

    def apply(self, x: np.ndarray) -> np.ndarray:
        (row, i), (column, j) = self._row, self._column
        values = column.to_public(x, j)[: self.block.matrix.local_size[1]]
        return row.load_from_public(self.block.times(values), i)

    def matrix(self) -> PETSc.Mat:
        """A new one."""
        left, right = (basis.matrix(place) for basis, place in (self._row, self._column))
        matrix = self.block.matrix.matMult(right) if right else self.block.matrix.copy()
        return left.transpose(PETSc.Mat()).matMult(matrix) if left else matrix


Coupling: TypeAlias = KernelCoupling | TableCoupling | AssembledCoupling
