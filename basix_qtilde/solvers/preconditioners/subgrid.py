"""The Lobatto sub-grid as a mesh of its own, on which every mass matrix is taken as diagonal.

The operators of degree r are spectrally equivalent to these of the lowest order, with constants
that depend on neither the cells' sizes and aspect ratios nor on jumps between cells.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.domain import assembly, topology
from basix_qtilde.domain.boundary import Facets, trace_mask
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.metric import Metric
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel import sparse
from basix_qtilde.spaces.trimmed import TrimmedSpace, cell_sizes

_FLOOR = 1e-13  # of the diagonal: the least mass that survives being added to it


class Weights(NamedTuple):
    """A coefficient in the inner product of some forms.

    Attributes:
        diagonals: Those of the cells' mass matrices; shape (cells, DOFs).
        sizes: The coefficient as one number a cell.
    """

    diagonals: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, space: TrimmedSpace, metric: Metric, rule: reference.Rule) -> "Weights":
        return cls(space.cell_diagonals(metric, rule), cell_sizes(space, metric))

    def times(self, factor: float | np.ndarray) -> "Weights":
        """The weights times one factor, or one for each cell."""
        return Weights(self.diagonals * np.reshape(factor, (-1, 1)), self.sizes * factor)


class SubGrid:
    """The trimmed j-forms of degree r, with no trace on the essential facets."""

    def __init__(self, domain: Domain, j: int, r: int, essential: Facets) -> None:
        self.domain, self.j, self.r, self.essential = domain, j, r, essential
        self.layout = domain.numbering.trimmed(j, r)
        self.halo = self.layout.halo
        self._fixed = trace_mask(domain, self.layout, j, r, nodal=False, facets=essential)
        self.free = 1.0 - self._fixed[: self.halo.owned]

    @classmethod
    def of(cls, operator: Condensed) -> "SubGrid":
        """The sub-grid of an operator's u."""
        return cls(operator.domain, operator.k, operator.r, operator.laplacian.essential)

    def like(self, j: int, r: int) -> "SubGrid":
        return SubGrid(self.domain, j, r, self.essential)

    @functools.cached_property
    def directions(self) -> np.ndarray:
        """A local vector of signs, with which parallel edges or faces point the same way."""
        signs = np.ones(self.halo.size)
        if self.j > 0:
            by_cell = topology.parallel_directions(self.domain, self.j)
            width = self.layout.dofs.shape[1] // by_cell.shape[1]
            self.layout.put(signs, slice(None), np.repeat(by_cell, width, axis=1))
        return np.where(self.layout.synchronise(signs) < 0, -1.0, 1.0)

    def map_from(self, source: "SubGrid", local: sp.csr_array) -> PETSc.Mat:
        """The operator that is ``local`` on each cell, between the free DOFs."""
        matrix = assembly.conforming(self.layout, source.layout, local)
        matrix.diagonalScale(
            sparse.wrap(self.free, self.halo), sparse.wrap(source.free, source.halo)
        )
        return matrix

    def refinement(self) -> PETSc.Mat:
        """The inclusion of the forms of degree one."""
        nodes = line.lobatto(self.r)[0]
        along, across = np.diff(nodes)[:, None], np.column_stack([1 - nodes, nodes])
        local = reference.componentwise(self.domain.n, self.j, along, across)
        return self.map_from(self.like(self.j, 1), local)

    def sheet_matrix(self, stiffness: np.ndarray, mass: np.ndarray | None) -> PETSc.Mat:
        """dᵀ W d + W with each (j + 1)-face coupling only its opposite sides, from cell diagonals.

        In the basis turned by `directions` this is a graph Laplacian, and it bounds dᵀ W d from
        above. Its connected parts are the sheets of parallel edges, or the chains of parallel
        faces. For j = 0 it is dᵀ W d itself.
        """
        faces, low, high = _opposite_sides(self.domain.n, self.j, self.r)
        weights, dofs = stiffness[:, faces], self.layout.dofs
        low, high = dofs.take(low, axis=1), dofs.take(high, axis=1)
        rows, columns, size = low.indices.ravel(), high.indices.ravel(), self.halo.size
        at_low, at_high = (np.bincount(side, weights.ravel(), size) for side in (rows, columns))
        diagonal = (at_low + at_high) * (1.0 + _FLOOR)
        if mass is not None:
            self.layout.add_unsigned(diagonal, slice(None), mass)
        couplings = -(weights * low.signs * high.signs).ravel()
        couplings *= self.directions[rows] * self.directions[columns]
        free = ~(self._fixed[rows] | self._fixed[columns])
        half = sparse.from_triplets([(couplings[free], rows[free], columns[free])], (size, size))
        return sparse.to_petsc(half + half.T + sp.diags_array(diagonal), self.halo, self.halo)


@functools.cache
def _opposite_sides(n: int, j: int, r: int) -> np.ndarray:
    """Each (j + 1)-face of a cell's sub-grid, with two opposite j-faces of it; shape (3, pairs)."""
    incidence = reference.incidence(n, j, r)
    incidence.sort_indices()  # by component, so opposite sides follow each other
    faces = np.repeat(np.arange(incidence.shape[0]), j + 1)
    return np.array([faces, *incidence.indices.reshape(-1, 2).T])


def vertex_laplacian(vertices: SubGrid, stiffness: np.ndarray, mass: np.ndarray) -> PETSc.Mat:
    """-div stiffness grad + mass on the mesh's edges, for coefficients with one number a cell."""
    domain, n = vertices.domain, vertices.domain.n
    slopes, volumes = cell_scales(domain)
    edges = np.repeat(slopes * (volumes * stiffness)[:, None], 2 ** (n - 1), axis=1) / 2 ** (n - 1)
    return vertices.sheet_matrix(edges, np.repeat((volumes * mass)[:, None], 2**n, axis=1) / 2**n)


def cell_scales(domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's inverse squared widths, of shape (cells, n), and its volume."""
    slopes, volumes = np.empty((domain.count, domain.n)), np.empty(domain.count)
    centre = Grid.tensor(domain, np.array([0.5]))
    for cells in domain.chunks(2**domain.n):
        maps = centre.at(cells)
        slopes[cells] = (maps.frames("hcurl")[:, 0] ** 2).sum(axis=1)
        volumes[cells] = maps.volume[:, 0]
    return slopes, volumes
