"""A coarse level for pressures of degree r > 1, with no jumps for anisotropy to punish."""

import numpy as np

from basix_qtilde.domain import assembly
from basix_qtilde.domain.maps import reference_frame
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.metric import Metric
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import together
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners import algebraic
from basix_qtilde.solvers.preconditioners.algebraic import Cycle
from basix_qtilde.solvers.preconditioners.subgrid import SubGrid
from basix_qtilde.spaces.trimmed import TrimmedSpace


def _conductivity(operator: Condensed) -> Metric:
    """K on gradients, as the inverse of each cell's mean resistance."""
    domain, n, resistance = operator.domain, operator.domain.n, operator.laplacian.a
    assert resistance is not None
    nodes, weights = line.lobatto(operator.r)
    pullback, frame = resistance.on(nodes), reference_frame(n, "hdiv")
    metric, weights = Metric(domain.batches, 1, n), reference.kron([weights] * n)
    with together(domain.comm):
        for cells in domain.chunks(len(weights)):
            values = pullback(cells)
            mean = (
                np.einsum("p,cpij->cij", weights, values) if values.shape[1] > 1 else values[:, 0]
            )
            metric[cells] = np.linalg.inv(frame @ mean @ frame.T)[:, None]
    return metric


class ContinuousPressures:
    """Multigrid on the stiffness matrix of Lagrange's element of degree one.

    Args:
        sinks: S times one: the boundary's, the reaction's and the ties' part of its diagonal.
    """

    def __init__(self, operator: Condensed, sinks: np.ndarray, options: Options) -> None:
        domain, n, r = operator.domain, operator.domain.n, operator.r
        vertices = SubGrid(domain, 0, 1, np.zeros_like(domain.exterior))
        points, weights = line.gauss(r)
        along = (line.histopolation(r, points).T * weights) @ np.column_stack([1 - points, points])
        self._inclusion = reference.kron([along] * n)
        self._halo, self._corners = vertices.halo, vertices.layout.dofs.indices.astype(np.intp)

        edges, metric = TrimmedSpace(domain, 1, 1, "hcurl"), _conductivity(operator)
        d, dofs = reference.incidence(n, 0, 1).toarray(), vertices.layout.dofs
        parts = [
            assembly.cell_triplets(
                dofs[cells], dofs[cells], d.T @ edges.cell_masses(metric, line.gauss(2), cells) @ d
            )
            for cells in domain.chunks(2**n)
        ]
        matrix = sparse.to_petsc(
            sparse.from_triplets(parts, (vertices.halo.size,) * 2), vertices.halo, vertices.halo
        )
        sparse.add_to_diagonal(matrix, self._restrict(sinks), vertices.halo)
        self._cycle = Cycle(matrix, options, "vertex_", algebraic.VERTICES)

    def _restrict(self, load: np.ndarray) -> np.ndarray:
        at_corners = load.reshape(-1, len(self._inclusion)) @ self._inclusion
        sums = np.bincount(self._corners.ravel(), at_corners.ravel(), self._halo.size)
        return self._halo.reverse(sums.astype(float, copy=False))[: self._halo.owned]

    def __call__(self, load: np.ndarray) -> np.ndarray:
        values = self._halo.extend(self._cycle(self._restrict(load)))
        return (values.take(self._corners) @ self._inclusion.T).ravel()
