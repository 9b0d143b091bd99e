"""Where a layer lines the mesh's bounding box, and how it fits the cells."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from basix_qtilde.domain.boundary import each_side, facet_grid
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.parallel.collective import anywhere, total

ROUNDING = 1e-6  # of a layer's or a cell's width


class Lining(NamedTuple):
    """Where a perfectly matched layer lies. Arrays are (2, n), for each axis's two ends.

    Attributes:
        box: The mesh's bounding box.
        thickness: Zero for a side with no layer.
        is_boxes: Whether it consists of whole cells, which are boxes along the axes.
    """

    box: np.ndarray
    thickness: np.ndarray
    is_boxes: bool = False

    def depths(self, x: np.ndarray) -> np.ndarray:
        """Into the layer of each side, from zero to one: shape (..., 2, n), for x (..., n)."""
        distances = np.abs(x[..., None, :] - self.box)
        return np.maximum(self.thickness - distances, 0) / np.where(
            self.thickness > 0, self.thickness, 1
        )

    def cells(self, domain: Domain) -> np.ndarray:
        """The cells that reach into the layer by more than rounding."""
        found = [np.empty(0, int)]
        for cells in domain.chunks(domain.element.dim, domain.batches.order):
            depths = self.depths(np.moveaxis(domain.coordinates(cells), 0, -1))
            found.append(cells[depths.max(axis=(1, 2, 3)) > ROUNDING])
        return np.concatenate(found)

    def on_the_grid(self, domain: Domain) -> "Lining":
        """The part of it that whole cells fill if they are boxes, and else itself. Collective."""
        cells = self.cells(domain)
        x = positions(Grid.tensor(domain, np.array([0, 0.3, 1])), cells)
        reach = np.abs(x[:, :, None] - self.box).max(axis=1)
        inside = reach <= self.thickness * (1 + ROUNDING)
        thickness = (reach * inside).max(axis=0, initial=0)
        domain.comm.Allreduce(MPI.IN_PLACE, thickness, MPI.MAX)
        fitted = Lining(self.box, thickness, True)
        reached = fitted.depths(x).max(axis=1) > ROUNDING
        x = x[reached.any(axis=(1, 2))]
        shares = (x - x.min(axis=1, keepdims=True)) / np.ptp(x, axis=1, keepdims=True)
        gaps = np.abs(shares[..., None] - [0, 0.3, 0.7, 1]).min(axis=-1)
        fits = (
            np.all(thickness >= self.thickness / 2)
            and np.all(inside[reached])
            and np.all(gaps < ROUNDING)
        )
        return self if anywhere(domain.comm, not fits) else fitted


def glued_sides(domain: Domain) -> np.ndarray:
    """The sides of a periodic mesh's bounding box in which no wall lies. Collective."""
    n, slack = domain.n, ROUNDING * (domain.box[1] - domain.box[0])
    walls = np.zeros((2, n))
    for _, side, cells in each_side(domain, domain.exterior, 2**n):
        x = positions(facet_grid(domain, side, [np.array([0.0, 1.0])] * n), cells)
        walls += (np.abs(x[:, :, None] - domain.box) <= slack).all(axis=1).any(axis=0)
    is_open = total(domain.comm, walls) == 0
    return is_open & (is_open.any() and _is_periodic(domain))


def _is_periodic(domain: Domain) -> bool:
    """Whether two cells see their common facet in different places."""
    halo, facets = domain.numbering.halo(domain.n - 1), domain.numbering.entities(domain.n - 1)
    inner, gaps = ~domain.exterior, np.zeros((domain.n, halo.size))
    for number, side, cells in each_side(domain, inner, 1):
        centres = facet_grid(domain, side, [np.array([0.5])] * domain.n).positions(cells)
        signed = centres[: domain.n, :, 0] * domain.facet_signs[cells, number]
        np.add.at(gaps.T, facets[cells, number], signed.T)
    gaps = np.array([halo.sum(each) for each in gaps])
    return anywhere(domain.comm, np.abs(gaps) > ROUNDING * domain.diameter)


def positions(grid: Grid, cells: np.ndarray) -> np.ndarray:
    """The physical points of a grid in some cells; shape (cells, points, n)."""
    return np.moveaxis(grid.positions(cells)[: grid.domain.n], 0, -1)
