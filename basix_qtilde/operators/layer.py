"""The coefficients of a perfectly matched layer."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from basix_qtilde.domain.lining import Lining, positions
from basix_qtilde.domain.maps import proxy_of
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.wave import LayerTables
from basix_qtilde.parallel.collective import anywhere, largest

# The rates are these multiples of the waves' speed over the thickness.
_STRENGTH = 27.0  # of σ at the back: a plane wave returns exp(-18 cos θ) of itself
_ABSORBER_STRENGTH = 12.0  # an absorber echoes in proportion to σ, so it is gentler
# α bounds the answer to a static field, but waves of a lower frequency pass. Boxes hardly need it.
_SHIFT_ON_BOXES, _SHIFT = 1e-3, 0.1
_GROWTH = 10.0  # of a geometric σ across the layer, over the spread of the speeds
_FILTER = 0.3  # of the range of σ in a cell

FEWEST_NODES = 8  # across the layer


class Materials(NamedTuple):
    """The materials on the layer's cells, as matrices (cells, points or 1, m, m).

    ε and the conductivity are at the Lobatto nodes, and μ at the Gauss points.
    """

    epsilon: np.ndarray
    conductivity: np.ndarray | None
    mu: np.ndarray


class Sides(NamedTuple):
    """Arrays of shape (2, n), for the low and the high side of each axis.

    Attributes:
        speeds: That of the fastest wave in each side's cells.
        adiabatic: Whether it is a passive absorber, which is stable in any medium but not matched.
        spreads: The fastest speed over the slowest.
    """

    speeds: np.ndarray
    adiabatic: np.ndarray
    spreads: np.ndarray


def _sigma(lining: Lining, x: np.ndarray, sides: Sides) -> np.ndarray:
    """Along each axis. It grows with the square of the depth, or geometrically.

    σ cannot vary along a side. With several media there, a geometric growth lets the first cells
    take the slow waves and the last ones the fast waves. Both profiles have the same integral.
    """
    strengths = np.where(sides.adiabatic, _ABSORBER_STRENGTH, _STRENGTH)
    peaks = strengths * sides.speeds / np.where(lining.thickness > 0, lining.thickness, np.inf)
    depths, rates = lining.depths(x), np.log(_GROWTH * np.maximum(sides.spreads, 1))
    geometric = np.expm1(rates * depths) / (3 * (np.expm1(rates) / rates - 1))
    is_mixed = lining.is_boxes & ~sides.adiabatic & (sides.spreads > 1.1)
    return (peaks * np.where(is_mixed, geometric, depths**2)).sum(axis=-2)


def _needs_filter(lining: Lining, x: np.ndarray, nodes_across: float) -> bool:
    """E and B see σ through different rules, which can make the shortest waves grow slowly.

    On boxes that happens only in 3D, and if they are stretched or too few.
    """
    widths = np.ptp(x, axis=1)
    is_stretched = bool(np.any(widths.max(axis=1) > 2.01 * widths.min(axis=1)))
    return not lining.is_boxes or (
        x.shape[2] == 3 and (is_stretched or nodes_across < FEWEST_NODES)
    )


class Layer:
    """The stretching of wave.c, on the cells that it reaches.

    Attributes:
        tables: What the kernels need.
        shifts: α on each side, and zero where there is no layer.
        is_aligned: Whether it leaves a diagonal mass diagonal.
        damping, filter: Bounds on the rates at which the stretching and the filter damp.
        nodes_across: The least count of nodes across it, as far as the widest cell tells.
    """

    def __init__(
        self,
        domain: Domain,
        r: int,
        rule: reference.Rule,
        *,
        lining: Lining,
        cells: np.ndarray,
        materials: Materials,
        sides: Sides,
    ) -> None:
        self.cells, self._domain, n = cells, domain, domain.n
        self.lining, self.sides = lining, sides
        grids = Grid.tensor(domain, line.lobatto(r)[0]), Grid.tensor(domain, rule[0])
        electric, magnetic = (grid.at(cells) for grid in grids)
        frames, proxy = electric.frames("hcurl"), proxy_of(n, 2)
        sizes = np.abs(frames)
        self.is_aligned = not anywhere(
            domain.comm, sizes.sum(axis=2) > (1 + 1e-12) * sizes.max(axis=2)
        )
        at_nodes, at_points = (_sigma(lining, positions(grid, cells), sides) for grid in grids)
        x, rates = positions(grids[0], cells), _FILTER * np.ptp(at_nodes, axis=1).sum(axis=1)
        # Where ε varies in a cell, the filter acts faster, by up to Kantorovich's ratio.
        sizes = np.einsum("cpii->cp", materials.epsilon)
        low, high = sizes.min(axis=1), sizes.max(axis=1)
        rates *= 4 * (low / high) / (1 + low / high) ** 2
        self.nodes_across = round(r / largest(domain.comm, np.ptp(lining.depths(x), axis=1)), 5)
        is_filtered = anywhere(domain.comm, _needs_filter(lining, x, self.nodes_across))
        if lining.is_boxes:
            # With σ constant, a cell is only a box of complex widths, and reflects far less.
            means = _sigma(lining, positions(Grid.tensor(domain, line.gauss(2)[0]), cells), sides)
            at_nodes[:] = at_points[:] = means.mean(axis=1, keepdims=True)
        shift = _SHIFT_ON_BOXES if lining.is_boxes else _SHIFT
        self.shifts = shift * sides.speeds / lining.thickness.max()
        nearest = lining.depths(x).max(axis=1).argmax(axis=1), np.arange(n)
        self.tables = LayerTables(
            self.shifts[nearest],
            1.0 - sides.adiabatic[nearest],
            at_nodes,
            materials.epsilon @ frames,
            None if materials.conductivity is None else materials.conductivity @ frames,
            electric.dual_frames("hcurl").swapaxes(2, 3),
            at_points,
            magnetic.frames(proxy),
            magnetic.dual_frames(proxy).swapaxes(2, 3) @ np.linalg.inv(materials.mu),
            rates if is_filtered else None,
        )
        self.damping = largest(domain.comm, at_nodes.sum(axis=2))
        # The filter's projection is orthogonal only where the mass is constant on the cell.
        self.filter = 2 * largest(domain.comm, rates) * is_filtered

    def mass_term(self, time: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """What a step of this length adds to the lumped mass: the stretching's part at once."""
        tables = self.tables
        for part in self._domain.chunks(tables.at_nodes.shape[1], np.arange(len(self.cells))):
            alpha = tables.alpha[part, None]
            s = 1 + tables.at_nodes[part] * (time / 2) / (1 + alpha * time / 2)
            along = 1 + tables.matched[part, None] * (s - 1)
            added = s.prod(axis=2, keepdims=True) / (s * along) - 1
            material = tables.epsilon[part]
            if tables.loss is not None:
                material = material + time / 2 * tables.loss[part]
            yield self.cells[part], tables.electric_test[part] @ (added[..., None] * material)
