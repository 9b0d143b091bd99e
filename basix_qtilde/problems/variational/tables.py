"""Any term over cells between two `Aspect`s, by products with their tables."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from basix_qtilde.coefficients.form_products import FormCoefficient
from basix_qtilde.coefficients.watch import Watch
from basix_qtilde.domain import assembly
from basix_qtilde.domain.layout import Layout
from basix_qtilde.domain.mesh import Grid
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.kernels.tables import TableProduct
from basix_qtilde.parallel.collective import anywhere, together
from basix_qtilde.problems.variational.aspects import Aspect


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The product of stacks of matrices. NumPy's is slow where they are 1 × 1."""
    return left * right if left.shape[-1] == 1 else left @ right


class TableCoupling:
    """The integral of (C trial) · test under a rule, where C is the sum of the coefficients.

    Attributes:
        metric: C on the reference components; shape (cells, test's, trial's, points or 1). The
            cells are in the order of the kernels' batches, in which their DOFs lie close together.
    """

    kind = "tables"

    def __init__(
        self,
        test: Aspect,
        trial: Aspect,
        rule: reference.Rule,
        coefficients: Sequence[FormCoefficient],
    ) -> None:
        self.test, self.trial, self._domain = test, trial, coefficients[0].field.domain
        domain, self._grid = self._domain, Grid.tensor(self._domain, rule[0])
        self._roots = np.sqrt(reference.kron([rule[1]] * domain.n))[:, None]
        self._samplers = [each.on(self._grid) for each in coefficients]
        self._watch = Watch(domain.comm, (x for each in coefficients for x in each.expressions()))
        self._layouts: list[Layout] = []  # with the cells in the metric's order
        self._tables, self._points = self._tabulate(test, trial), len(self._roots)
        if domain.affine and all(each.field.cellwise for each in coefficients):
            # Then the points do not differ, and a basis of either table's span serves for them.
            spans = (scipy.linalg.orth(np.hstack(list(each)), 1e-13) for each in self._tables)
            span = min(spans, key=lambda each: each.shape[1])
            self._tables, self._points = [span.T @ each for each in self._tables], 1
        with together(domain.comm):
            self._product = TableProduct(
                self._tables[0], self._tables[1], (test.width, trial.width)
            )

    def _tabulate(self, *aspects: Aspect) -> list[np.ndarray]:
        return [self._roots * each.tabulate(self._grid.points) for each in aspects]

    def refresh(self) -> bool:
        """Read the coefficients again if they have changed, and tell whether so."""
        domain, order = self._domain, self._domain.batches.order
        layouts = self.test.layout(), self.trial.layout()
        if [each.halo for each in layouts] != [each.halo for each in self._layouts]:
            self._layouts = [Layout(each.halo, each.dofs[order]) for each in layouts]
        if not self._watch.changed():
            return False
        sizes = [len(x.shown.matrix) for x in (self.test, self.trial)]
        metric = np.empty((domain.count, *sizes, self._points))
        with together(domain.comm):
            for cells in domain.slices(self._points * sizes[0]):
                metric[cells] = np.moveaxis(self._pullback(order[cells]), 1, 3)
        self.metric, self.is_zero = metric, not anywhere(domain.comm, metric)
        self._watch.note()
        return True

    def _pullback(self, cells: np.ndarray) -> np.ndarray:
        maps = self._grid.at(cells)
        values = functools.reduce(np.add, (each(cells) for each in self._samplers))
        left = self.test.frames(maps).swapaxes(2, 3) * maps.volume[..., None, None]
        right, (rows, columns) = self.trial.frames(maps), values.shape[2:]
        values = _product(values.reshape(*values.shape[:2], -1, right.shape[2]), right)
        values = values.reshape(*values.shape[:2], self.test.width, -1, columns)
        values = _product(left[:, :, None], values)
        return values.reshape(*values.shape[:2], rows, columns)

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self.apply_all([(self, x)])

    @staticmethod
    def apply_all(pairs: Sequence[tuple["TableCoupling", np.ndarray]]) -> np.ndarray:
        """The sum of the products of terms whose test fields share a vector."""
        halo = pairs[0][0]._layouts[0].halo
        y = np.zeros(halo.size)
        for term, x in pairs:
            rows, columns = term._layouts
            if not term.is_zero:
                x = columns.halo.extend(x) if halo.comm.size > 1 else x
                term._product.add(y, term.metric, (rows.dofs, columns.dofs), x)
        return halo.reverse(y)[: halo.owned]

    def mirrors(self, other: "TableCoupling", sign: int) -> bool:
        """Whether the coupling is the other's transpose times ``sign``, on this rank."""
        if self.test is not other.trial or self.trial is not other.test:
            return False
        theirs = other.metric.swapaxes(1, 2)
        return (
            np.array_equal(self._grid.points, other._grid.points)
            and self.metric.shape == theirs.shape
            and np.allclose(self.metric, sign * theirs, rtol=1e-14, atol=0)
        )

    def _by_copy(self, cells: slice) -> np.ndarray:
        """The metric, of shape (cells, test copies, trial copies, points or 1, m, m)."""
        metric, (left, right) = self.metric[cells], self._tables
        shape = self.test.width, len(left), self.trial.width, len(right), self._points
        return metric.reshape(-1, *shape).transpose(0, 1, 3, 5, 2, 4)

    def diagonal(self) -> np.ndarray:
        """The owned entries, for a field's own block."""
        layout, (left, right) = self._layouts[0], self._tables
        products, y = np.einsum("api,bpi->pabi", left, right), layout.zeros()
        products = products.sum(axis=0, keepdims=True) if self._points == 1 else products
        for cells in self._domain.slices(self._points * self.metric.shape[1]):
            metric = np.einsum("cwwpab->cwpab", self._by_copy(cells))
            layout.add_unsigned(y, cells, np.tensordot(metric, products, 3))
        return layout.halo.reverse(y)[: layout.halo.owned]

    def matrix(self, test: Aspect | None = None, trial: Aspect | None = None) -> PETSc.Mat:
        """A new one, or that of some `Aspect.restricted`."""
        test, trial = test or self.test, trial or self.trial
        return assembly.summed(test.layout(), trial.layout(), self.cell_matrices(test, trial))

    def cell_matrices(self, test: Aspect, trial: Aspect) -> np.ndarray:
        """The element matrices; shape (cells, test DOFs, trial DOFs)."""
        left, right = self._tabulate(test, trial)
        shape = test.width, left.shape[2], trial.width, right.shape[2]
        matrices = np.empty((self._domain.count, *shape))
        for cells in self._domain.slices(
            max(self._points * right[:, 0].size * test.width // 16, 1)
        ):
            metric = self._by_copy(cells)
            parts = reference.cell_matrices(left, metric.reshape(-1, *metric.shape[3:]), right)
            parts = parts.reshape(*metric.shape[:3], *parts.shape[1:])
            matrices[self._domain.batches.order[cells]] = parts.swapaxes(2, 3)
        return matrices.reshape(len(matrices), shape[0] * shape[1], shape[2] * shape[3])


def stacked(terms: Sequence[TableCoupling], transposed: bool) -> PETSc.Mat:
    """The sum of terms with one trial field, or the transposed sum of terms with one test field.

    The other fields must share a vector.
    """
    rows = [(each.trial if transposed else each.test).layout() for each in terms]
    columns = (terms[0].test if transposed else terms[0].trial).layout()
    parts = [each.cell_matrices(each.test, each.trial) for each in terms]
    dofs = SignedIndices(np.hstack([each.dofs.packed for each in rows]))
    matrices = np.empty((*dofs.shape, columns.dofs.shape[1]))
    np.concatenate([x.swapaxes(1, 2) for x in parts] if transposed else parts, 1, matrices)
    return assembly.summed(Layout(rows[0].halo, dofs), columns, matrices)
