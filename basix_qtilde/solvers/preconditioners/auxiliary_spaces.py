"""An approximate inverse of dᵀ W_stiffness d + W_mass on j-forms, from scalar multigrid alone.

It is a sum of corrections in auxiliary spaces, after Hiptmair and Xu (2007):

- the sheets of the sub-grid, in place of their point smoother, which fails on thin cells;
- continuous vector fields on the mesh, for the smooth fields that irregular sheets cannot hold;
- the exact forms, by the same method one degree lower.

For j = 0 only the first is left, and is multigrid on the sub-grid's Laplacian.
"""

import numpy as np
import scipy.sparse as sp

from basix_qtilde.domain import assembly
from basix_qtilde.domain.layout import Layout
from basix_qtilde.domain.maps import proxy_of
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.parallel import sparse
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners import algebraic
from basix_qtilde.solvers.preconditioners.algebraic import Cycle
from basix_qtilde.solvers.preconditioners.subgrid import SubGrid, Weights, vertex_laplacian
from basix_qtilde.solvers.shell import Operator
from basix_qtilde.spaces.trimmed import TrimmedSpace


class _VertexFields:
    """Fields with a value at each vertex, whose components each see a scalar Laplacian."""

    def __init__(
        self, grid: SubGrid, stiffness: Weights, mass: Weights | None, options: Options, prefix: str
    ) -> None:
        domain, n = grid.domain, grid.domain.n
        vertices, coarse = grid.like(0, 1), grid.like(grid.j, 1)
        matrix = vertex_laplacian(
            vertices, stiffness.sizes, mass.sizes if mass else 0 * stiffness.sizes
        )
        self._cycle = Cycle(matrix, options, prefix, algebraic.AUXILIARY)
        self._refinement = sparse.ArrayMatrix(grid.refinement()) if grid.r > 1 else None
        self._free = vertices.free
        unsigned = Layout(coarse.halo, SignedIndices.of(coarse.layout.dofs.indices))
        corners = [
            reference.kron([np.full((1, 2), 0.5) if a in axes else np.eye(2) for a in range(n)])
            for axes in reference.components(n, grid.j)
        ]
        means = np.vstack(corners)
        self._means = sparse.ArrayMatrix(
            assembly.conforming(unsigned, vertices.layout, sp.csr_array(means))
        )
        space = TrimmedSpace(domain, grid.j, 1, proxy_of(n, grid.j))
        self._integrals = space.constants() * coarse.free

    def __call__(self, load: np.ndarray) -> np.ndarray:
        if self._refinement:
            load = self._refinement.transposed_times(load)
        x = np.zeros_like(load)
        for integrals in self._integrals:
            component = self._cycle(self._free * self._means.transposed_times(integrals * load))
            x += integrals * self._means.times(component)
        return self._refinement.times(x) if self._refinement else x


class AuxiliarySpaces:
    """Acts on the owned entries of a load.

    Args:
        mass: None for none.
        exact: The inverse of dᵀ W_mass d one degree lower, or None to leave the exact forms out.
        prefix: For the options of the multigrid cycles.
    """

    def __init__(
        self,
        grid: SubGrid,
        *,
        stiffness: Weights,
        mass: Weights | None,
        exact: Operator | None,
        options: Options,
        prefix: str,
    ) -> None:
        matrix = grid.sheet_matrix(stiffness.diagonals, mass and mass.diagonals)
        self._sheets = Cycle(matrix, options, prefix, algebraic.AUXILIARY)
        self._signs = grid.directions[: grid.halo.owned] * grid.free
        irregular = grid.j > 0 and not grid.domain.affine
        self._vertices = (
            _VertexFields(grid, stiffness, mass, options, f"{prefix}vertex_") if irregular else None
        )
        self._exact = exact
        if exact:
            incidence = reference.incidence(grid.domain.n, grid.j - 1, grid.r)
            self._d = sparse.ArrayMatrix(grid.map_from(grid.like(grid.j - 1, grid.r), incidence))

    def without_exact_forms(self, load: np.ndarray) -> np.ndarray:
        x = self._signs * self._sheets(self._signs * load)
        if self._vertices:
            x += self._vertices(load)
        return x

    def __call__(self, load: np.ndarray) -> np.ndarray:
        x = self.without_exact_forms(load)
        if self._exact:
            x += self._d.times(self._exact(self._d.transposed_times(load)))
        return x
