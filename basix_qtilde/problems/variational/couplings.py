"""The blocks of a user's system besides the lumped ones: on the kernels, or assembled."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import Timer
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from basix_qtilde.coefficients.form_products import FormCoefficient, FormProduct, current_value
from basix_qtilde.coefficients.watch import Watch
from basix_qtilde.domain import assembly
from basix_qtilde.domain.layout import Layout
from basix_qtilde.domain.maps import proxy_of
from basix_qtilde.kernels import build, reference
from basix_qtilde.kernels.cell import CellKernels
from basix_qtilde.kernels.metric import Metric
from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import anywhere, together
from basix_qtilde.parallel.lifetimes import lasting
from basix_qtilde.parallel.split_matrix import local_rows
from basix_qtilde.problems.variational.bases import Basis, NodeBasis, SubGridBasis
from basix_qtilde.problems.variational.matching import Kind
from basix_qtilde.spaces.trimmed import TrimmedSpace


class KernelCoupling:
    """d, its transpose, a mass or a stiffness, on a field in the sub-grid basis.

    Args:
        nodal: For d and its transpose, the lumped field that d acts on, and its place.

    Attributes:
        product: The weight. It is None for a pressure against d, which has a `factor` instead.
    """

    def __init__(
        self,
        kind: Kind,
        basis: SubGridBasis,
        nodal: tuple[NodeBasis, int] | None,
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
        self.factor = 1.0
        self._layout: Layout | None = None

    def refresh(self) -> bool:
        """Read the coefficients again if they have changed, and tell whether so."""
        space, layout = self._basis.space, self._nodal and self._nodal[0].blocks.layout
        if not hasattr(self, "_kernels") or layout is not self._layout:
            dofs, self._layout = self._nodal and self._nodal[0].dofs(self._nodal[1]), layout
            with together(space.domain.comm):
                self._kernels = CellKernels(
                    space.domain.n,
                    space.k,
                    space.r,
                    self.rule,
                    space.domain.batches,
                    space.layout.dofs,
                    dofs,
                    space.is_pressure,
                )
        if not self._watch.changed():
            return False
        self.metric: Metric | None = None
        if self.product:
            self.product.metrics.clear()
            self.metric = self.product.metric(self.rule[0], self._weighed.m)
        else:
            self.factor = sum(current_value(each.expressions()[0]) for each in self._coefficients)
        self._watch.note()
        return True

    def apply(self, x: np.ndarray) -> np.ndarray:
        source = target = self._basis.halo
        if self._nodal:
            source, target = (
                (self._nodal[0].halo, target)
                if self.kind == "derivative"
                else (source, self._nodal[0].halo)
            )
        x, y = source.extend(x), np.zeros(target.size)
        if self.kind == "adjoint":
            self._kernels.adjoint(self.metric, x, y)
        elif self.kind == "derivative":
            self._kernels.balance(y, sigma=x, b=self.metric)
        elif self.kind == "stiffness":
            self._kernels.balance(y, u=x, c=self.metric)
        else:
            self._kernels.balance(y, u=x, reaction=self.metric)
        return self.factor * target.reverse(y)[: target.owned]

    def matrix(self) -> PETSc.Mat:
        space, n = self._basis.space, self._basis.space.domain.n
        mass = self._weighed.mass_matrix(self.metric, self.rule) if self.metric else None
        if self._nodal is None:
            assert mass is not None
            if self.kind == "mass":
                return mass
            return mass.ptap(
                assembly.conforming(
                    self._weighed.layout, space.layout, reference.incidence(n, space.k, space.r)
                )
            )
        nodal = Layout(self._nodal[0].halo, self._nodal[0].dofs(self._nodal[1]))
        d = assembly.conforming(
            space.layout, nodal, self.factor * reference.nodal_derivative(n, space.k - 1, space.r)
        )
        matrix = mass.matMult(d) if mass else d
        return matrix.transpose(PETSc.Mat()) if self.kind == "adjoint" else matrix


class AssembledCoupling:
    """Any other terms of one block, as a matrix from DOLFINx with no stored zeros.

    Args:
        row, column: The basis of the test and of the trial field, with the field's place in it.
    """

    def __init__(
        self,
        form: ufl.Form,
        row: tuple[Basis, int],
        column: tuple[Basis, int],
        compiler: Mapping[str, Any],
    ) -> None:
        with build.default_compiler():
            self._form = fem.form(form, **compiler)
        self._row, self._column, self._comm = row, column, lasting(self._form.mesh.comm)
        self._watch = Watch(self._comm, (each.integrand() for each in form.integrals()))

    def refresh(self) -> bool:
        if not self._watch.changed():
            return False
        with Timer("qtilde: assembled blocks"):
            whole = fem_petsc.assemble_matrix(self._form, kind="aij")
            whole.assemble()
            rows, columns = local_rows(whole), whole.local_size[1]
            whole.destroy()
            if anywhere(self._comm, ~np.isfinite(rows.data)):
                raise ValueError("A coefficient of the bilinear form is NaN or infinite.")
            if not rows.data.all():
                rows.eliminate_zeros()
                rows = rows.copy()  # which frees the room that they took
            self.is_zero = not anywhere(self._comm, rows.nnz > 0)
            self._matrix = sparse.owned_rows(rows, columns, self._comm)
            self._product = sparse.ArrayMatrix(self._matrix)
        self._watch.note()
        return True

    def apply(self, x: np.ndarray) -> np.ndarray:
        (row, i), (column, j) = self._row, self._column
        values = column.to_public(x, j)[: self._matrix.local_size[1]]
        return row.load_from_public(self._product.times(values), i)

    def matrix(self) -> PETSc.Mat:
        (row, i), (column, j) = self._row, self._column
        return row.matrix(i).transpose(PETSc.Mat()).matMult(self._matrix.matMult(column.matrix(j)))


Coupling: TypeAlias = KernelCoupling | AssembledCoupling
