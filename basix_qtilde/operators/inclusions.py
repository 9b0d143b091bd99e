"""For k = 0 or n: the inclusions that conduct far better than what surrounds them.

Only the weak flow through its seal sets such an inclusion's level. So a residual that is tiny
beside the flows elsewhere, or inside the inclusion, can stand for a large error in that level.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from basix_qtilde.coefficients.products import Rescaled
from basix_qtilde.domain import topology
from basix_qtilde.forms import line
from basix_qtilde.kernels import indices, reference
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel.collective import anywhere, largest, positive_range, total

_STEP = 1e3  # between the conductances at which the mesh is cut; less is no contrast
# An inclusion's conductance to the rest, over the sum of its diagonal, tells how sealed it is.
_SEALED = 1e-5  # a Krylov method may overlook its level
_LOST = 1e-11  # an assembled matrix loses its level to rounding


class _Graph(Protocol):
    """The cells, and how well they conduct."""

    strengths: np.ndarray
    lowest: float  # of any conductance
    size: int  # of an item: the successive owned DOFs that always lie in one inclusion

    def cut(self, least: float) -> tuple[int, np.ndarray, np.ndarray]:
        """Join the cells through all that conducts better than this.

        Returns:
            The number of inclusions, each item's inclusion or -1, and each inclusion's conductance
            to the other cells and the boundary, as far as this rank holds it.
        """


class _FacetGraph:
    """The graph of a pressure's cells, which are joined through facets.

    Attributes:
        hidden: The contrast inside each cell. At r > 1 it hides weak modes under strong rows.
    """

    def __init__(self, operator: Condensed) -> None:
        self._domain = domain = operator.domain
        self.size, self.hidden = operator.space.cell_size, np.ones(domain.count)
        if operator.r == 1:
            self._facets = operator.conductances().take(domain.facet_columns, axis=1)
            self._best = functools.reduce(np.maximum, self._facets.T)
            self.strengths = self._best / 2 ** (domain.n - 1)
        else:
            self._look_inside(operator)
        self.lowest = min(positive_range(domain.comm, x)[0] for x in (self._facets, self.strengths))
        self._halo, self._beyond = domain.cell_graph

    def _look_inside(self, operator: Condensed) -> None:
        domain, n, r = self._domain, self._domain.n, operator.r
        layout, diagonal = operator.inverse.layout, operator.inverse.diagonal
        weights = reference.kron([line.lobatto(r)[1]] * (n - 1))
        sides = [reference.trace_dofs(n, n - 1, r, side, nodal=True) for side in domain.sides]
        components = np.arange(n * (r + 1) ** n).reshape(n, -1)
        inner = [np.setdiff1d(each, sides) for each in components]
        self._facets = np.empty((domain.count, 2 * n))
        self.strengths, self._best = np.empty((2, domain.count))
        for cells in domain.chunks(components.size, domain.batches.order):
            values = layout.gather_unsigned(diagonal, cells).T.copy()
            facets = weights**2 @ values[sides]
            self._facets[cells] = facets.T
            self.strengths[cells] = strengths = values.max(axis=0) * weights.max() ** 2
            self._best[cells] = np.maximum(strengths, facets.max(axis=0))
            positive, ratios = np.where(values > 0, values, np.inf), np.zeros(len(cells))
            for all_of, part in zip([*sides, *components], sides + inner, strict=True):
                np.maximum(
                    ratios, values[all_of].max(axis=0) / positive[part].min(axis=0), out=ratios
                )
            self.hidden[cells] = np.maximum(ratios * weights.min() / weights.max() / 10, 1)

    def cut(self, least: float) -> tuple[int, np.ndarray, np.ndarray]:
        halo, strong = self._halo, np.flatnonzero(self._best > least)
        graph, local = (*self._beyond.shape, self._beyond, self._facets), np.empty(halo.size, "i4")
        parts = indices.call("label_graph", *graph, float(least), halo.size, local)
        count, found = topology.joined_parts(halo, parts, local, strong)
        labels, leaks = np.full(halo.size, -1, np.int32), np.zeros(count)
        labels[strong] = found
        indices.call("sum_leaving", *graph, halo.forward(labels), leaks)
        return count, labels[: halo.owned], leaks


class _VertexGraph:
    """The graph of a 0-form's cells, which are joined through vertices."""

    size = 1

    def __init__(self, operator: Condensed) -> None:
        assert operator.c is not None
        self._operator, self.strengths = operator, operator.c.diagonals().max(axis=(1, 2))
        self.lowest = positive_range(operator.comm, self.strengths)[0]

    def cut(self, least: float) -> tuple[int, np.ndarray, np.ndarray]:
        operator, is_strong = self._operator, self.strengths > least
        numbering, layout = operator.domain.numbering, operator.space.layout
        count, found = topology.pieces(numbering.halo(0), numbering.entities(0)[is_strong])
        marks = np.zeros((2, layout.halo.size))
        marks[0, layout.dofs.indices[is_strong]] = found[:, None] + 1
        marks[1] = marks[0] > 0
        sums, holders = (layout.halo.sum(each) for each in marks)
        labels = np.rint(sums / np.maximum(holders, 1)).astype(int) - 1
        # A weak cell conducts from each of its DOFs, and any cell to an essential boundary.
        is_held = operator.laplacian.essential.any(axis=1)
        cells = np.flatnonzero(
            ~is_strong | is_held | np.isin(layout.dofs.indices, operator.fixed).any(axis=1)
        )
        touched = labels[layout.dofs.indices[cells]]
        shares = np.repeat(self.strengths[cells], touched.shape[1]) / touched.shape[1] * operator.r
        leaks = np.bincount(touched.ravel() + 1, shares, count + 1)[1:]
        labels[operator.fixed] = -1
        return count, labels[: layout.halo.owned], leaks


class Inclusions(NamedTuple):
    """The sealed inclusions, some of which may lie within others.

    Attributes:
        indicators: One on each inclusion's owned DOFs; shape (owned DOFs, inclusions).
        conductances: About the energy of each indicator.
        is_lost: Whether the inclusion's level is beyond a matrix in double precision.
        softening: For each cell, a factor on its conductivity under which no level would be.
        hidden: For each owned DOF, how much weaker than its row a mode in its cell may be.
    """

    indicators: sp.csc_array
    conductances: np.ndarray
    is_lost: np.ndarray
    softening: np.ndarray
    hidden: np.ndarray | float

    def softened(self, operator: Condensed) -> Condensed:
        """An operator with nearly the same levels, which a matrix can hold."""
        laplacian = operator.laplacian
        if laplacian.c:
            laplacian = replace(laplacian, c=Rescaled(laplacian.c, self.softening))
        elif laplacian.a:
            laplacian = replace(laplacian, a=Rescaled(laplacian.a, 1 / self.softening))
        return operator.like(laplacian)


def _may_have_inclusions(operator: Condensed) -> bool:
    """A first look, which costs an easy problem almost nothing."""
    domain, essential = operator.domain, operator.laplacian.essential
    is_open = anywhere(domain.comm, essential if operator.k == 0 else domain.exterior & ~essential)
    low, high = positive_range(
        domain.comm, operator.c.diagonals() if operator.c else operator.inverse.magnitudes
    )
    weights = line.lobatto(operator.r)[1]
    even = 1 if operator.c else (weights.max() / weights.min()) ** (domain.n - 1)
    return high > _STEP * even * low or (bool(operator.reaction) and not is_open)


def _cuts(graph: _Graph, comm: MPI.Comm) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Cut the mesh at falling conductances, from the smallest inclusions to the whole."""
    least = largest(comm, graph.strengths)
    while least >= graph.lowest:
        least /= _STEP
        yield graph.cut(least)


def find_inclusions(
    operator: Condensed, diagonal: Callable[[], np.ndarray], held: Callable[[], np.ndarray]
) -> Inclusions | None:
    """The sealed inclusions, or None if no contrast can make a residual mislead. Collective.

    Args:
        diagonal: Gives that of S.
        held: Gives the owned DOFs that are tied to zero, one in each closed piece.
    """
    if operator.space.m > 1 or not _may_have_inclusions(operator):
        return None
    comm, owned, entries = operator.comm, operator.halo.owned, diagonal()
    graph = _FacetGraph(operator) if operator.space.is_pressure else _VertexGraph(operator)
    hidden = np.repeat(graph.hidden, graph.size) if isinstance(graph, _FacetGraph) else 1.0
    sinks = (
        operator.mass(np.ones(owned), operator.reaction) if operator.reaction else np.zeros(owned)
    )
    pins = held()
    sinks[pins] += entries[pins]
    size, columns = graph.size, [sp.csc_array((owned, 0))]
    sinks, entries = (each.reshape(-1, size) @ np.ones(size) for each in (sinks, entries))
    conductances, ratios, sizes = [np.empty(0)], [np.empty(0)], np.zeros(len(entries))
    softening, layout = np.ones(operator.domain.count), operator.space.layout
    for count, labels, leaks in _cuts(graph, comm):
        bins = labels + np.intp(1)
        sums = [np.bincount(bins, x, count + 1)[1:] for x in (sinks, entries, None, sizes)]
        energies, diagonals, counts, earlier = total(comm, np.array([sums[0] + leaks, *sums[1:]]))
        is_new = (energies < _SEALED * diagonals) & (earlier < counts**2)  # or it has not grown
        sizes = np.append(0.0, counts)[bins]
        if (is_lost := is_new & (energies < _LOST * diagonals)).any():
            caps = np.where(is_lost, energies / (size * counts) / _SEALED, np.inf)
            of_dofs = operator.halo.extend(np.repeat(labels, size))
            of_cells = of_dofs[layout.dofs.indices].max(axis=1)
            softening = np.minimum(softening, np.append(caps, np.inf)[of_cells] / graph.strengths)
        items = np.flatnonzero(np.append(False, is_new)[bins])
        rows = (size * items[:, None] + np.arange(size)).ravel()
        places = rows, np.repeat((np.cumsum(is_new) - 1)[labels[items]], size)
        columns.append(sp.csc_array((np.ones(len(rows)), places), (owned, is_new.sum())))
        conductances.append(energies[is_new])
        ratios.append(energies[is_new] / diagonals[is_new])
    low, high = positive_range(comm, graph.strengths)
    indicators = sp.hstack(columns, format="csc")
    if not indicators.shape[1] and max(high / low, largest(comm, np.asarray(hidden))) < _STEP:
        return None
    return Inclusions(
        indicators, np.concatenate(conductances), np.concatenate(ratios) < _LOST, softening, hidden
    )
