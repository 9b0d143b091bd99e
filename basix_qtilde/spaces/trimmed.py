"""Q_r^- Λ^k in the basis of the Lobatto sub-grid: interpolation and mass matrices."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.products import coefficient_sizes
from basix_qtilde.coefficients.values import widen
from basix_qtilde.domain import assembly
from basix_qtilde.domain.boundary import Facets
from basix_qtilde.domain.layout import Layout, Mean
from basix_qtilde.domain.maps import Maps, Proxy, Side
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.metric import Metric
from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import anywhere, together

Adder = Callable[[np.ndarray, np.ndarray], None]  # takes cells and their loads (cells, DOFs)


class Image(NamedTuple):
    """Another space, and the matrix that takes a cell's DOFs in it to those in this one."""

    layout: Layout
    local: np.ndarray


Gatherer = Callable[[np.ndarray], np.ndarray]  # its transpose: from cells to their DOFs' values


def as_vectors(values: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
    """Samples, times those of a coefficient; shape (cells, points or 1, m)."""
    values = values.reshape(*values.shape[:2], -1)
    if weight is None:
        return values
    return transformed(widen(weight, (values.shape[2],) * 2), values)


def transformed(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    if matrices.shape[-1] == 1:
        return matrices[..., 0] * vectors
    if matrices.shape[1] == 1:
        return vectors @ matrices[:, 0].swapaxes(1, 2)
    return np.einsum("...ij,...j->...i", matrices, vectors)


def form_components(
    maps: Maps, proxy: Proxy, values: np.ndarray, side: Side | None = None
) -> np.ndarray:
    """The reference components of sampled proxies. On a side, a scalar is a normal component."""
    inverses, values = maps.inverse_frames(proxy), as_vectors(values)
    if side is not None and values.shape[2] < inverses.shape[2]:
        values = values * maps.normals(side)[0]
    return transformed(inverses, values)


class Functionals(NamedTuple):
    """Some DOFs of one component, as a matrix on its values at the points of a grid."""

    side: Side | None
    component: int
    dofs: np.ndarray
    grid: Grid
    matrix: np.ndarray


class TrimmedBasis:
    """The sub-grid basis of `reference` on each cell, with no numbering of the DOFs.

    A "pressure" is in the basis dual to the n-forms.
    """

    def __init__(self, domain: Domain, k: int, r: int, proxy: Proxy) -> None:
        self.domain, self.k, self.r, self.proxy = domain, k, r, proxy
        self.m, self.is_pressure = math.comb(domain.n, k), proxy == "pressure"

    def tabulate(self, points: np.ndarray) -> np.ndarray:
        return reference.tabulate(self.k, self.r, points, self.is_pressure)

    def tested(self, table: np.ndarray, density: np.ndarray) -> np.ndarray:
        """Cell vectors, from a table with the weights in it and a load (cells, points or 1, m)."""
        if density.shape[1] == 1:
            table = table.sum(axis=1, keepdims=True)
        return np.hstack([density[:, :, c] @ table[c] for c in range(self.m)])

    def evaluated(self, table: np.ndarray, local: np.ndarray) -> np.ndarray:
        """Reference components (cells, points, m) of cell vectors: `tested` transposed."""
        parts = local.reshape(len(local), self.m, -1)
        return np.stack([parts[:, c] @ table[c].T for c in range(self.m)], axis=2)


class TrimmedSpace(TrimmedBasis):
    """Vectors of k-forms in that basis.

    A pressure's layout carries the cell's orientation, so that its plain dot product with the
    n-form dσ is the integral of their product.
    """

    def __init__(self, domain: Domain, k: int, r: int, proxy: Proxy) -> None:
        super().__init__(domain, k, r, proxy)
        self.layout = domain.numbering.trimmed(k, r)
        self.halo = self.layout.halo
        if self.is_pressure and (domain.orientation < 0).any():
            self.layout = Layout(
                self.halo, self.layout.dofs.flipped(domain.orientation[:, None] < 0)
            )
        self.cell_size = self.layout.dofs.shape[1]

    def adder(self, x: np.ndarray) -> Adder:
        return functools.partial(self.layout.add, x)

    def interpolate(self, parts: Sequence[tuple[Facets | None, Field]], points: int) -> np.ndarray:
        """The local vector of the fields' integrals over the sub-grid, by a Gauss rule.

        Each field sets the trace on its facets, or with None all DOFs. The rest are zero. This
        commutes with d up to the quadrature error.
        """
        domain, mean = self.domain, Mean(self.layout)
        for facets, field in parts:
            sides = [None] if facets is None else domain.sides
            jobs = [job for side in sides for job in self.functionals(side, points)]
            sample = field.sampler(
                [job.grid for job in jobs], [job.side for job in jobs if job.side]
            )
            with together(domain.comm):
                for number, (side, component, dofs, grid, matrix) in enumerate(jobs):
                    chosen = None
                    if side and facets is not None:
                        chosen = np.flatnonzero(facets[:, domain.sides.index(side)])
                    for cells in domain.chunks(len(grid.points), chosen):
                        form = form_components(
                            grid.at(cells), self.proxy, sample(cells, number), side
                        )
                        values = np.broadcast_to(
                            form[:, :, component], (len(cells), matrix.shape[1])
                        )
                        mean.add(cells, dofs, values @ matrix.T)
        return mean.result()

    def constants(self) -> np.ndarray:
        """The owned entries of each constant unit field; shape (fields, DOFs)."""
        if self.is_pressure:
            return np.ones((1, self.halo.owned))
        domain, x = self.domain, np.zeros((self.m, self.halo.size))
        jobs = list(self.functionals(None, 1 if domain.element.degree == 1 else 2))
        for cells in domain.chunks(len(jobs[0].grid.points)):
            maps, parts = None, []
            for job in jobs:
                maps = maps if maps and domain.affine else job.grid.at(cells)
                rows = maps.inverse_frames(self.proxy)[:, :, job.component]
                matrix = job.matrix.sum(axis=1, keepdims=True) if domain.affine else job.matrix
                parts.append(np.tensordot(rows, matrix, (1, 1)))
            for field, values in zip(x, np.concatenate(parts, axis=2).swapaxes(0, 1), strict=True):
                self.layout.put(field, cells, values)
        return np.array([self.layout.synchronise(field)[: self.halo.owned] for field in x])

    def functionals(self, side: Side | None, points: int) -> Iterator[Functionals]:
        n, r, size = self.domain.n, self.r, self.cell_size // self.m
        along = (line.gauss(points)[0], line.subinterval_integrals(r, points))
        across = (line.lobatto(r)[0], np.eye(r + 1))
        for component, sigma in enumerate(reference.components(n, self.k)):
            nodes, factors = (
                [(along if a in sigma else across)[i] for a in range(n)] for i in (0, 1)
            )
            dofs = component * size + np.arange(size)
            if side:
                dofs = np.intersect1d(dofs, reference.trace_dofs(n, self.k, r, side, nodal=False))
                nodes[side.axis], factors[side.axis] = np.array([float(side.end)]), np.eye(1)
            if len(dofs):
                grid = Grid(self.domain, reference.grid(nodes))
                yield Functionals(side, component, dofs, grid, reference.kron(factors))

    def cell_masses(self, metric: Metric, rule: reference.Rule, cells: np.ndarray) -> np.ndarray:
        """Dense mass matrices; shape (cells, DOFs, DOFs)."""
        n = self.domain.n
        table = self.tabulate(reference.grid([rule[0]] * n))
        return reference.mass_matrices(table, reference.kron([rule[1]] * n), metric[cells])

    def cell_diagonals(self, metric: Metric, rule: reference.Rule) -> np.ndarray:
        """The diagonal of each cell's mass matrix; shape (cells, DOFs)."""
        n = self.domain.n
        table = self.tabulate(reference.grid([rule[0]] * n)) ** 2
        table *= reference.kron([rule[1]] * n)[:, None]
        if metric.values.shape[1] == 1:
            sums = table.sum(axis=1)
            return (metric.diagonals()[:, 0, :, None] * sums).reshape(-1, self.cell_size)
        diagonals = np.empty((self.domain.count, self.cell_size))
        for cells in self.domain.chunks(self.cell_size):
            diagonals[cells] = self.tested(table, np.einsum("...ii->...i", metric[cells]))
        return diagonals

    def mass_diagonal(self, metric: Metric, rule: reference.Rule) -> np.ndarray:
        """The diagonal of the mass matrix, as a local vector."""
        x = self.layout.zeros()
        self.layout.add_unsigned(x, slice(None), self.cell_diagonals(metric, rule))
        return self.halo.sum(x)

    def mass_matrix(self, metric: Metric, rule: reference.Rule) -> PETSc.Mat:
        """The assembled mass matrix, without the entries that are zero up to rounding."""
        is_lumped = self.r == 1 and np.array_equal(rule[0], [0, 1])
        if is_lumped and not anywhere(self.domain.comm, not metric.is_diagonal):
            diagonal = self.mass_diagonal(metric, rule)[: self.halo.owned]
            return sparse.diagonal_matrix(diagonal, self.domain.comm)
        return self.products(metric, rule, self.itself, self.itself)

    @property
    def itself(self) -> Image:
        return Image(self.layout, np.eye(self.cell_size))

    def products(
        self, metric: Metric, rule: reference.Rule, test: Image, trial: Image
    ) -> PETSc.Mat:
        """The inner products of two images in this space, summed from the cells' matrices."""
        n, is_symmetric = self.domain.n, test.layout is trial.layout
        table = self.tabulate(reference.grid([rule[0]] * n))
        left, right = (
            table @ each.local.reshape(self.m, table.shape[2], -1) for each in (test, trial)
        )
        left *= reference.kron([rule[1]] * n)[:, None]
        matrices = np.empty((self.domain.count, left.shape[2], right.shape[2]))
        for cells in self.domain.chunks(max(right.size // 16, 1)):
            part = reference.cell_matrices(left, metric[cells], right)
            matrices[cells] = assembly.symmetric_part(part) if is_symmetric else part
        return assembly.summed(test.layout, trial.layout, matrices)

    def stiffness_matrix(
        self, du: "TrimmedSpace", metric: Metric, rule: reference.Rule
    ) -> PETSc.Mat:
        """The matrix of the inner product of du, which lies in the given space."""
        d = Image(self.layout, reference.incidence(self.domain.n, self.k, self.r).toarray())
        return du.products(metric, rule, d, d)

    def coupling_matrix(
        self, nodal: Layout, metric: Metric | None, rule: reference.Rule
    ) -> PETSc.Mat:
        """W D, for the nodal (k-1)-forms in this layout; with no metric, D itself."""
        local = reference.nodal_derivative(self.domain.n, self.k - 1, self.r)
        if metric is None:
            return assembly.conforming(self.layout, nodal, local)
        return self.products(metric, rule, self.itself, Image(nodal, local.toarray()))


def cell_sizes(space: TrimmedSpace, metric: Metric) -> np.ndarray:
    """The size of a metric's coefficient in each cell."""
    sizes = np.empty(space.domain.count)
    for cells in space.domain.chunks(metric.values.shape[1]):
        sizes[cells] = coefficient_sizes(space.domain, cells, space.proxy, metric[cells])
    return sizes
