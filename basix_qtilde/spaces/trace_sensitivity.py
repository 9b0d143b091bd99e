"""The derivatives of essential data: the transposes of the two interpolations on the boundary."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.sensitivity import Sensitivity
from basix_qtilde.domain.boundary import Facets, each_side
from basix_qtilde.domain.layout import Layout
from basix_qtilde.kernels import reference
from basix_qtilde.spaces.nodal import NodalSpace
from basix_qtilde.spaces.traces import node_grids, tangential
from basix_qtilde.spaces.trimmed import TrimmedSpace


def _shared(
    layout: Layout, x: np.ndarray, uses: Iterable[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Share x out among the cells and columns that use it: the transpose of a `Mean`."""
    counts = layout.zeros()
    for cells, columns in uses:
        np.add.at(counts, layout.dofs[cells[:, None], columns].indices.ravel(), 1.0)
    return x / np.maximum(layout.halo.sum(counts), 1)


def differentiate_integrals(
    sensitivity: Sensitivity,
    space: TrimmedSpace,
    x: np.ndarray,
    parts: Sequence[tuple[Facets, Field]],
    points: int,
) -> None:
    """Add the derivative of the product of a local x with `TrimmedSpace.interpolate`."""
    domain = space.domain
    jobs = [
        (i, job) for i, side in enumerate(domain.sides) for job in space.functionals(side, points)
    ]
    uses = ((np.flatnonzero(facets[:, i]), job.dofs) for facets, _ in parts for i, job in jobs)
    shares = _shared(space.layout, x, uses)

    def weighted(facets: Facets) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
        for number, (i, job) in enumerate(jobs):
            for cells in domain.chunks(len(job.grid.points), np.flatnonzero(facets[:, i])):
                values = space.layout.gather(shares, cells)[:, job.dofs] @ job.matrix
                rows = job.grid.at(cells).inverse_frames(space.proxy)[:, :, job.component]
                yield cells, number, values[..., None] * rows

    grids, sides = [job.grid for _, job in jobs], [domain.sides[i] for i, _ in jobs]
    for facets, field in parts:
        sensitivity.add(field, grids, weighted(facets), sides)


def differentiate_traces(
    sensitivity: Sensitivity,
    space: NodalSpace,
    layout: Layout,
    x: np.ndarray,
    parts: Sequence[tuple[Facets, Field]],
) -> None:
    """Add the derivative of the product of a local x with `interpolate_traces`."""
    domain, grids, sizes = space.domain, node_grids(space), (space.domain.n, space.k, space.r)
    trimmed = TrimmedSpace(domain, space.k, space.r, space.proxy)
    nodal, low = (
        [reference.trace_dofs(*sizes, side, nodal=flag) for side in domain.sides]
        for flag in (True, False)
    )
    uses = (
        (np.flatnonzero(facets[:, i]), each) for facets, _ in parts for i, each in enumerate(nodal)
    )
    shares, integrals = _shared(layout, x, uses), trimmed.layout.zeros()
    for facets, field in parts:
        weighted = []
        for i, side, cells in each_side(domain, facets, space.points):
            values = layout.gather(shares, cells)[:, nodal[i]]
            defect = np.zeros((len(cells), trimmed.cell_size))
            defect[:, low[i]] = values @ reference.embedding(*sizes)[nodal[i]][:, low[i]]
            trimmed.layout.add(integrals, cells, defect)
            values -= defect @ reference.projection(*sizes)[:, nodal[i]]
            form = values.reshape(len(cells), -1, len(grids[i].points)).swapaxes(1, 2)
            rows = grids[i].at(cells).inverse_frames(space.proxy)[:, :, tangential(space, side)]
            weighted.append((cells, i, (form[..., None] * rows).sum(axis=2)))
        sensitivity.add(field, grids, weighted, domain.sides, one_sided=True)
    differentiate_integrals(sensitivity, trimmed, trimmed.halo.sum(integrals), parts, space.r + 2)
