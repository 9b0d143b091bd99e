"""How much the lumped mass errs on a mesh whose cells are not parallelograms."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from basix_qtilde.domain.layout import Layout
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.parallel.collective import total, warn
from basix_qtilde.spaces.nodal import NodalSpace

_TOLERATED = 0.045  # so that no error of 5% passes: the estimate may be a tenth too low
_SAMPLE = 5000  # nodes, over which the two sums of the estimate are taken on a larger mesh


# M⁻¹ of each row of an array of cell-assembled vectors, in place.
Solve = Callable[[np.ndarray], np.ndarray]


def _sample_of_nodes(domain: Domain, r: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells around some random nodes, and a mask of those; shape (such cells, their nodes)."""
    nodes = domain.numbering.by_entity(0, r)
    draws = np.random.default_rng([0, domain.comm.rank]).random(nodes.halo.owned)
    is_drawn = nodes.halo.extend(draws) * nodes.halo.index_map.size_global < _SAMPLE
    mask = is_drawn[nodes.dofs.indices]
    cells = np.flatnonzero(mask.any(axis=1))
    return cells, mask[cells]


def constant_field_error(space: NodalSpace, layout: Layout, solve: Solve) -> float:
    """An estimate of the relative L2 error in a σ that should be constant, in the worst direction.

    For Darcy flow that is the flux of a linear pressure. The method tests it against τ at the
    nodes on one side of the equation, and against Πτ on the other. The error is M⁻¹ of the gap.
    """
    domain, r = space.domain, space.r
    # A constant field's load is a polynomial on the reference cell, which this grid determines.
    points = line.lobatto(domain.element.degree * (domain.n - space.k))[0]
    grid, rule = Grid.tensor(domain, points), line.gauss(r + len(points))

    def weighted(nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return reference.kron([line.lagrange(points, nodes).T * weights] * domain.n)

    at_nodes = np.kron(np.eye(space.m), weighted(*line.lobatto(r)))
    trimmed = reference.tabulate(space.k, r, reference.grid([rule[0]] * domain.n))
    exactly = sp.block_diag([*map(sp.csr_array, weighted(*rule) @ trimmed)]).toarray()
    gap = exactly @ reference.projection(domain.n, space.k, r) - at_nodes
    sampled, is_sampled = _sample_of_nodes(domain, r)

    def gram(table: np.ndarray) -> np.ndarray:
        loads = np.zeros((space.m, layout.halo.size))
        for rows in domain.chunks(len(grid.points), np.arange(len(sampled))):
            cells, mask = sampled[rows], np.tile(is_sampled[rows], space.m)
            frames = grid.at(cells).dual_frames(space.proxy).transpose(2, 0, 3, 1)
            for load, densities in zip(loads, frames.reshape(space.m, len(cells), -1), strict=True):
                layout.add(load, cells, densities @ table * mask)
        return total(domain.comm, loads @ solve(loads.copy()).T)

    ratios = np.linalg.eigvals(np.linalg.pinv(gram(at_nodes), 1e-14) @ gram(gap))
    # The error is mostly the top Legendre mode, whose square the Lobatto rule overstates.
    return float(np.sqrt(max(ratios.real.max(), 0) * r / (2 * r + 1)))


def warn_if_rough(
    space: NodalSpace, layout: Layout, solve: Solve, *, field: str, remedy: str = ""
) -> None:
    """Warn if a constant field would be far off."""
    domain = space.domain
    if domain.affine or space.m == 1 or space.r > domain.element.degree:
        return
    if (error := constant_field_error(space, layout, solve)) > _TOLERATED:
        warn(
            f"The mesh is rough: its cells are so far from parallelograms that a uniform {field} "
            f"would be about {error:.0%} wrong, and refining removes that only if it makes the "
            f"cells more regular. Use r = {space.r + 1}{remedy}."
        )
