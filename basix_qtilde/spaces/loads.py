"""Integrals of data against the basis of Q_r^- Λ^k, over the cells or over the boundary.

A load is prepared once, and may then take any number of fields. Its weight is a coefficient, so
that is read when the load is prepared.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.sensitivity import Sensitivity, Weighted
from basix_qtilde.domain.boundary import Facets, each_side, facet_grid
from basix_qtilde.domain.maps import Proxy, Side
from basix_qtilde.domain.mesh import Grid
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.parallel.collective import together
from basix_qtilde.spaces.nodal import NodalSpace
from basix_qtilde.spaces.trimmed import (
    Adder,
    Gatherer,
    TrimmedBasis,
    TrimmedSpace,
    as_vectors,
    transformed,
)


class VolumeLoad:
    """⟨weight field, v⟩, by the Gauss rule with so many points a direction."""

    def __init__(self, space: TrimmedSpace, points: int, weight: Field | None = None) -> None:
        self._space, self._weight, (nodes, weights) = space, weight, line.gauss(points)
        self._grid = Grid.tensor(space.domain, nodes)
        weights = reference.kron([weights] * space.domain.n)
        self._table = space.tabulate(self._grid.points) * weights[:, None]
        if weight:
            weight.record([self._grid])

    def vector(self, field: Field) -> np.ndarray:
        """The local vector, summed over the ranks."""
        x = self._space.layout.zeros()
        self.add(self._space.adder(x), field)
        return self._space.halo.sum(x)

    def add(self, add: Adder, field: Field) -> None:
        """Hand each cell's part to ``add``."""
        space, grid = self._space, self._grid
        sample, scale = field.sampler([grid]), self._weight and self._weight.sampler([grid])
        with together(space.domain.comm):
            for cells in () if field.vanishes else space.domain.chunks(len(grid.points)):
                values = as_vectors(sample(cells, 0), scale(cells, 0) if scale else None)
                if values.any():
                    density = grid.pull_back_load(cells, space.proxy, values)
                    add(cells, space.tested(self._table, density))

    def differentiate(self, sensitivity: Sensitivity, gather: Gatherer, field: Field) -> None:
        """Add the derivative of the load's product with a fixed vector."""
        space, grid = self._space, self._grid

        def tests() -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
            for cells in space.domain.chunks(len(grid.points)):
                frames = grid.at(cells).dual_frames(space.proxy)
                yield cells, 0, transformed(frames, space.evaluated(self._table, gather(cells)))

        _differentiate(sensitivity, tests, field, weight=self._weight, grids=[grid], sides=None)


class BoundaryLoad:
    """The integral of ⟨weight field, n ∧ v⟩, for fields that are (k + 1)-forms with this proxy."""

    def __init__(
        self, space: TrimmedBasis, proxy: Proxy, points: int, weight: Field | None = None
    ) -> None:
        self._space, self._proxy, self._weight, domain = space, proxy, weight, space.domain
        nodes, weights = line.gauss(points)
        self._grids = [facet_grid(domain, side, [nodes] * domain.n) for side in domain.sides]
        self._weights = reference.kron([weights] * (domain.n - 1))[:, None]
        if weight:
            weight.record(self._grids, domain.sides, True, np.flatnonzero(domain.exterior.any(1)))

    def add(self, add: Adder, parts: Sequence[tuple[Facets, Field]]) -> None:
        """Hand ``add`` each cell's part, for each field on its facets."""
        domain, grids = self._space.domain, self._grids
        for facets, field in parts:
            sample = field.sampler(grids, domain.sides)
            scale = self._weight and self._weight.sampler(grids, domain.sides, one_sided=True)
            with together(domain.comm):
                for number, _, cells in each_side(
                    domain, facets, 2 * domain.n * len(self._weights)
                ):
                    weight = scale(cells, number) if scale else None
                    if (values := as_vectors(sample(cells, number), weight)).any():
                        add(cells, self._on_side(cells, number, values))

    def differentiate(
        self, sensitivity: Sensitivity, gather: Gatherer, parts: Sequence[tuple[Facets, Field]]
    ) -> None:
        """Add the derivative of the load's product with a fixed vector."""
        space, domain = self._space, self._space.domain

        def tests(facets: Facets) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
            for number, _, cells in each_side(domain, facets, 2 * domain.n * len(self._weights)):
                table, wedge = self._tables(number)
                values = space.evaluated(table, gather(cells)) @ wedge.T
                if self._proxy == "pressure":
                    yield cells, number, values * domain.orientation[cells, None, None]
                else:
                    frames = self._grids[number].at(cells).dual_frames(self._proxy)
                    yield cells, number, transformed(frames, values)

        for facets, field in parts:
            chunks = functools.partial(tests, facets)
            _differentiate(
                sensitivity,
                chunks,
                field,
                weight=self._weight,
                grids=self._grids,
                sides=domain.sides,
            )

    def _tables(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The weighted basis on a side, and n ∧ as a matrix."""
        space, n, side = self._space, self._space.domain.n, self._space.domain.sides[number]
        wedge = np.zeros((math.comb(n, space.k + 1), space.m))
        for source, axis, target, sign in reference.derivative_terms(n, space.k):
            wedge[target, source] += sign * side.outward * (axis == side.axis)
        return space.tabulate(self._grids[number].points) * self._weights, wedge

    def _on_side(self, cells: np.ndarray, number: int, values: np.ndarray) -> np.ndarray:
        space, grid, (table, wedge) = self._space, self._grids[number], self._tables(number)
        if self._proxy != "pressure":
            return space.tested(table, grid.pull_back_load(cells, self._proxy, values) @ wedge)
        # Each basis function has the integral zero or one. Using that for the constant part keeps
        # it free of rounding, which would drive a flow along the boundary.
        density = (values * space.domain.orientation[cells, None, None]) @ wedge
        constant, integrals = density[:, :1], np.rint(table.sum(axis=1, keepdims=True))
        return space.tested(integrals, constant) + space.tested(table, density - constant)


def _differentiate(
    sensitivity: Sensitivity,
    tests: Callable[[], Weighted],
    field: Field,
    *,
    weight: Field | None,
    grids: Sequence[Grid],
    sides: Sequence[Side] | None,
) -> None:
    """Differentiate the sum of test · (weight field), in the field and in the weight."""
    scale = weight and weight.sampler(grids, sides, one_sided=bool(sides))
    weighted = (
        (cells, i, as_vectors(test, scale(cells, i) if scale else None))
        for cells, i, test in tests()
    )
    sensitivity.add(field, grids, weighted, sides)
    if weight:
        sample = field.sampler(grids, sides)
        products = (
            (cells, i, test[..., None] * as_vectors(sample(cells, i))[..., None, :])
            for cells, i, test in tests()
        )
        sensitivity.add(weight, grids, products, sides, one_sided=bool(sides))


def natural_load(space: NodalSpace, proxy: Proxy, weight: Field | None = None) -> BoundaryLoad:
    """The load of natural data on u, in the equation of σ.

    It tests against Πτ: with τ itself, σ would lose half an order.
    """
    domain, points = space.domain, space.r + 2
    if proxy == "pressure":  # exact for a linear pressure on curved cells, and r points otherwise
        points = max(space.r, (space.r + domain.element.degree + 1) // 2)
    return BoundaryLoad(TrimmedBasis(domain, space.k, space.r, space.proxy), proxy, points, weight)
