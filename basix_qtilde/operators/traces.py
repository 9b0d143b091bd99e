"""Nodal forms on the boundary: essential data, and lumped boundary masses."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.operators.blocks import NodeBlocks, Term
from basix_qtilde.operators.boundary import Facets, each_side, facet_grid
from basix_qtilde.operators.domain import Grid, Proxy, Side
from basix_qtilde.operators.fields import Field
from basix_qtilde.operators.layout import Mean
from basix_qtilde.operators.nodal import NodalSpace
from basix_qtilde.operators.parallel import together
from basix_qtilde.operators.trimmed import TrimmedSpace, form_components

# From cells, their side's number and its unit normals, to matrices (cells, points or 1, m, m)
# that act on the proxy and see only its trace.
TraceCoefficient = Callable[[np.ndarray, int, np.ndarray], np.ndarray]


def node_grids(space: NodalSpace) -> list[Grid]:
    """The Lobatto nodes on each side."""
    nodes = [line.lobatto(space.r)[0]] * space.domain.n
    return [facet_grid(space.domain, side, nodes) for side in space.domain.sides]


def _tangential(space: NodalSpace, side: Side) -> np.ndarray:
    """Which components have a trace on the side."""
    return np.array([side.axis not in s for s in reference.components(space.domain.n, space.k)])


def interpolate_traces(blocks: NodeBlocks, parts: Sequence[tuple[Facets, Field]]) -> np.ndarray:
    """A local vector with each field's trace on its facets, and zero elsewhere.

    It holds the nodal values, corrected so that Π of it has the field's integrals. So the flow
    through a facet is right to the accuracy of a Gauss rule.
    """
    space, domain = blocks.space, blocks.space.domain
    if not parts:
        return blocks.layout.zeros()
    sizes = (domain.n, space.k, space.r)
    trimmed = TrimmedSpace(domain, space.k, space.r, space.proxy)
    integrals = trimmed.interpolate(parts, space.r + 2)
    grids, mean = node_grids(space), Mean(blocks.layout)
    for facets, field in parts:
        sample = field.sampler(grids, domain.sides, one_sided=True)
        with together(domain.comm):
            for number, side, cells in each_side(domain, facets, space.points):
                nodal, low = (reference.trace_dofs(*sizes, flag, *side) for flag in (True, False))
                grid = grids[number]
                form = form_components(grid.at(cells), space.proxy, sample(cells, number), side)
                form = np.broadcast_to(form, (len(cells), len(grid.points), space.m))
                values = form[:, :, _tangential(space, side)].swapaxes(1, 2).reshape(len(cells), -1)
                defect = trimmed.layout.gather(integrals, cells)[:, low]
                defect -= values @ reference.projection(*sizes)[low][:, nodal].T
                mean.add(
                    cells, nodal, values + defect @ reference.embedding(*sizes)[nodal][:, low].T
                )
    return mean.result()


def natural_load(
    blocks: NodeBlocks,
    parts: Sequence[tuple[Facets, Field]],
    proxy: Proxy,
    weight: Field | None = None,
) -> np.ndarray:
    """The cell-assembled vector of ∫ ⟨weight field, n ∧ Πτ⟩ ds.

    With τ in place of Πτ, σ would lose half an order.
    """
    space, domain, load = blocks.space, blocks.space.domain, blocks.layout.zeros()
    trimmed = TrimmedSpace(domain, space.k, space.r, space.proxy)
    points, into = space.r + 2, blocks.adder(load)
    if proxy == "pressure":  # exact for a linear pressure on curved cells, and r points otherwise
        points, proxy = max(space.r, (space.r + domain.element.degree + 1) // 2), "density"
    for facets, field in parts:
        trimmed.add_boundary_load(into, field, proxy, facets, points, weight)
    return load


def boundary_term(space: NodalSpace, facets: Facets, coefficient: TraceCoefficient) -> Term:
    """The product of traces on the facets under the Lobatto rule, which keeps the node blocks."""
    domain, grids = space.domain, node_grids(space)
    end_weight = line.lobatto(space.r)[1][0]  # the volume rule's factor across the facet

    def term() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for number, side, cells in each_side(domain, facets, space.points):
            maps = grids[number].at(cells)
            normals, areas = maps.normals(side)
            frames = maps.frames(space.proxy) * _tangential(space, side)
            local = frames.swapaxes(2, 3) @ coefficient(cells, number, normals) @ frames
            matrices = np.zeros((len(cells), space.points, space.m, space.m))
            nodes = reference.trace_dofs(domain.n, 0, space.r, True, *side)
            matrices[:, nodes] = local * (areas / end_weight)[..., None, None]
            yield cells, matrices

    return term
