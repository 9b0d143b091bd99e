"""Nodal forms on the boundary: their nodes, and essential data."""

from collections.abc import Sequence

import numpy as np

from basix_qtilde.coefficients.field import Field
from basix_qtilde.domain.boundary import Facets, each_side, facet_grid
from basix_qtilde.domain.layout import Layout, Mean
from basix_qtilde.domain.maps import Side
from basix_qtilde.domain.mesh import Grid
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.parallel.collective import together
from basix_qtilde.spaces.nodal import NodalDofs, NodalSpace
from basix_qtilde.spaces.trimmed import TrimmedSpace, form_components


def node_grids(space: NodalDofs) -> list[Grid]:
    """The Lobatto nodes on each side."""
    nodes = [line.lobatto(space.r)[0]] * space.domain.n
    return [facet_grid(space.domain, side, nodes) for side in space.domain.sides]


def tangential(space: NodalSpace, side: Side) -> np.ndarray:
    """Which components have a trace on the side."""
    return np.array([side.axis not in s for s in reference.components(space.domain.n, space.k)])


def interpolate_traces(
    space: NodalSpace, layout: Layout, parts: Sequence[tuple[Facets, Field]]
) -> np.ndarray:
    """A local vector with each field's trace on its facets, and zero elsewhere.

    It holds the nodal values, corrected so that Π of it has the field's integrals. So the flow
    through a facet is right to the accuracy of a Gauss rule.
    """
    domain = space.domain
    if not parts:
        return layout.zeros()
    sizes = (domain.n, space.k, space.r)
    trimmed = TrimmedSpace(domain, space.k, space.r, space.proxy)
    integrals = trimmed.interpolate(parts, space.r + 2)
    grids, mean = node_grids(space), Mean(layout)
    for facets, field in parts:
        sample = field.sampler(grids, domain.sides, one_sided=True)
        with together(domain.comm):
            for number, side, cells in each_side(domain, facets, space.points):
                nodal, low = (
                    reference.trace_dofs(*sizes, side, nodal=flag) for flag in (True, False)
                )
                grid = grids[number]
                form = form_components(grid.at(cells), space.proxy, sample(cells, number), side)
                form = np.broadcast_to(form, (len(cells), len(grid.points), space.m))
                values = form[:, :, tangential(space, side)].swapaxes(1, 2).reshape(len(cells), -1)
                defect = trimmed.layout.gather(integrals, cells)[:, low]
                defect -= values @ reference.projection(*sizes)[low][:, nodal].T
                mean.add(
                    cells, nodal, values + defect @ reference.embedding(*sizes)[nodal][:, low].T
                )
    return mean.result()
