"""Integrals under the Lobatto rule, over cells or facets, as the terms of node blocks."""

from collections.abc import Callable, Iterator

import numpy as np

from basix_qtilde.coefficients.products import Product
from basix_qtilde.domain.boundary import Facets, each_side
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.spaces.nodal import NodalDofs, NodalSpace
from basix_qtilde.spaces.traces import node_grids, tangential

# Yields chunks of cells, with matrices (cells, nodes or 1, m, m) that the Lobatto weights multiply.
Term = Callable[[], Iterator[tuple[np.ndarray, np.ndarray]]]


def volume_term(space: NodalSpace, product: Product) -> Term:
    """An inner product under the Lobatto rule."""
    pullback = product.on(line.lobatto(space.r)[0])
    domain, order = space.domain, space.domain.batches.order
    return lambda: ((cells, pullback(cells)) for cells in domain.chunks(space.points, order))


# From cells, their side's number and its unit normals, to matrices (cells, points or 1, m, m)
# that act on the proxy and see only its trace.
TraceCoefficient = Callable[[np.ndarray, int, np.ndarray], np.ndarray]


def boundary_term(
    space: NodalDofs, facets: Facets, coefficient: TraceCoefficient, on_traces: bool = True
) -> Term:
    """The product of traces on the facets under the Lobatto rule, which keeps the node blocks.

    Args:
        on_traces: False lets the coefficient act on all components.
    """
    domain, grids = space.domain, node_grids(space)
    end_weight = line.lobatto(space.r)[1][0]  # the volume rule's factor across the facet

    def term() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for number, side, cells in each_side(domain, facets, space.points):
            maps = grids[number].at(cells)
            normals, areas = maps.normals(side)
            frames = space.frames(maps)
            if on_traces and isinstance(space, NodalSpace):
                frames = frames * tangential(space, side)
            local = frames.swapaxes(2, 3) @ coefficient(cells, number, normals) @ frames
            matrices = np.zeros((len(cells), space.points, *local.shape[2:]))
            nodes = reference.trace_dofs(domain.n, 0, space.r, side, nodal=True)
            matrices[:, nodes] = local * (areas / end_weight)[..., None, None]
            yield cells, matrices

    return term
