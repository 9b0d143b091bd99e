"""The cells that hold given points, and sources there."""

from typing import NamedTuple

import numpy as np

from basix_qtilde.domain.mesh import Domain
from basix_qtilde.parallel.collective import anywhere, together, total
from basix_qtilde.spaces.trimmed import TrimmedSpace


def _slack(domain: Domain) -> float:
    """How far outside a cell, in its widths, a point counts as on its boundary. Collective."""
    return max(1e-7, 8 * domain.resolution)


def _bounding_boxes(domain: Domain, slack: float) -> tuple[np.ndarray, np.ndarray]:
    """The cells' bounding boxes, with room for curved cells; each corner is (n, cells)."""
    low, high = np.empty((2, domain.n, domain.count))
    for cells in domain.chunks(domain.element.dim):
        x = domain.coordinates(cells)
        low[:, cells], high[:, cells] = x.min(axis=2), x.max(axis=2)
    margin = (10 * slack if domain.element.degree == 1 else 0.3) * (high - low)
    return low - margin, high + margin


def _pull_back(domain: Domain, cell: int, point: np.ndarray, slack: float) -> np.ndarray | None:
    """The reference coordinates of a point, by Newton's method; None if the cell lacks it."""
    nodes = domain.coordinates(np.array([cell]))[:, 0]
    nodes, point, guess = nodes - nodes[:, :1], point - nodes[:, 0], np.full(domain.n, 0.5)
    for _ in range(30):
        table = nodes @ domain.element.tabulate(1, guess[None])[:, 0, :, 0].T
        step = np.linalg.lstsq(table[:, 1:], point - table[:, 0])[0]
        last, guess = guess, np.clip(guess + step, -0.1, 1.1)
        if np.abs(step).max() < 1e-10:
            return guess if np.abs(guess - 0.5).max() <= 0.5 + slack else None
        if np.abs(guess - last).max() < 1e-3 * np.abs(step).max():  # it is held at the margin
            break
    return None


class Hit(NamedTuple):
    """A cell that touches a point. All such cells share it equally, on whichever ranks."""

    point: int
    cell: int
    reference: np.ndarray
    share: float


def locate(domain: Domain, points: np.ndarray, what: str) -> list[Hit]:
    """The local cells at points of shape (count, n), which ``what`` names in an error."""
    slack = _slack(domain)
    found, (low, high) = [], _bounding_boxes(domain, slack)
    for number, point in enumerate(points):
        cells = np.flatnonzero((low[0] <= point[0]) & (point[0] <= high[0]))
        near = ((point >= low[:, cells].T) & (point <= high[:, cells].T)).all(axis=1)
        for cell in cells[near]:
            if (reference := _pull_back(domain, cell, point, slack)) is not None:
                found.append((number, int(cell), reference))
    counts = total(domain.comm, np.bincount([hit[0] for hit in found], minlength=len(points)))
    if not counts.all():
        raise ValueError(f"The {what} at {points[counts.argmin()].tolist()} is outside the mesh.")
    return [Hit(*hit, 1 / counts[hit[0]]) for hit in found]


def point_load(space: TrimmedSpace, points: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The owned entries of the sum of rate × δ(point), for a space of pressures."""
    load = np.zeros((space.domain.count, space.cell_size))
    for number, cell, reference, share in locate(space.domain, points, "well"):
        load[cell] += rates[number] * share * space.tabulate(reference[None])[0, 0]
    return load.ravel()


def checked_vectors(domain: Domain, values: object, name: str, are_points: bool) -> np.ndarray:
    """A user's points or vectors, as (count, n). In 2D they may have a third entry. Collective."""
    n, comm = domain.n, domain.comm
    with together(comm):
        try:
            array = np.array(values, dtype=float, ndmin=2)
        except (TypeError, ValueError):
            array = np.empty(0)
        if array.ndim != 2 or array.shape[1] not in (n, 3) or not np.isfinite(array).all():
            raise ValueError(f"{name} must have {n} finite numbers each, and not be {values!r}.")
        if not are_points and array[:, n:].any():
            raise ValueError(f"{name} must lie in the plane of a 2D mesh.")
    if anywhere(comm, not np.array_equal(array, comm.bcast(array))):
        raise ValueError(f"{name} must be the same on every rank.")
    return array[:, :n]
