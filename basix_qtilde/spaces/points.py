"""Point sources."""

import numpy as np

from basix_qtilde.domain.mesh import Domain
from basix_qtilde.parallel.collective import total
from basix_qtilde.spaces.trimmed import TrimmedSpace


def _slack(domain: Domain) -> float:
    """How far outside a cell, in its widths, a point still counts as on its boundary."""
    return max(1e-7, 8 * domain.resolution)


def _bounding_boxes(domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """With room for curved cells, which bulge past their nodes; each of shape (n, cells)."""
    low, high = np.empty((2, domain.n, domain.count))
    for cells in domain.chunks(domain.element.dim):
        x = domain.coordinates(cells)
        low[:, cells], high[:, cells] = x.min(axis=2), x.max(axis=2)
    margin = (10 * _slack(domain) if domain.element.degree == 1 else 0.3) * (high - low)
    return low - margin, high + margin


def _pull_back(domain: Domain, cell: int, point: np.ndarray) -> np.ndarray | None:
    """The reference coordinates of a point, by Newton's method; None if the cell lacks it."""
    nodes = domain.coordinates(np.array([cell]))[:, 0]
    nodes, point, guess = nodes - nodes[:, :1], point - nodes[:, 0], np.full(domain.n, 0.5)
    for _ in range(30):
        table = nodes @ domain.element.tabulate(1, guess[None])[:, 0, :, 0].T
        step = np.linalg.lstsq(table[:, 1:], point - table[:, 0])[0]
        guess = np.clip(guess + step, -0.1, 1.1)
        if np.abs(step).max() < 1e-10:
            return guess if np.abs(guess - 0.5).max() <= 0.5 + _slack(domain) else None
    return None


def point_load(space: TrimmedSpace, points: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The owned entries of the sum of rate × δ(point), for a space of pressures.

    The cells that touch a point share its rate equally, so the ranks' borders have no effect.
    """
    domain, found = space.domain, []
    low, high = _bounding_boxes(domain)
    for number, point in enumerate(points):
        cells = np.flatnonzero((low[0] <= point[0]) & (point[0] <= high[0]))
        near = ((point >= low[:, cells].T) & (point <= high[:, cells].T)).all(axis=1)
        for cell in cells[near]:
            if (reference := _pull_back(domain, cell, point)) is not None:
                found.append((number, cell, reference))
    counts = total(domain.comm, np.bincount([hit[0] for hit in found], minlength=len(points)))
    if not counts.all():
        raise ValueError(f"The well at {points[counts.argmin()].tolist()} is outside the mesh.")
    load = np.zeros((domain.count, space.cell_size))
    for number, cell, reference in found:
        load[cell] += rates[number] / counts[number] * space.tabulate(reference[None])[0, 0]
    return load.ravel()
