"""Wells, and the balance of the sources in a closed domain."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from basix_qtilde.coefficients.field import Field
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel.collective import together, total
from basix_qtilde.problems.darcy.conditions import DarcyBoundary
from basix_qtilde.spaces.loads import VolumeLoad

Wells = Sequence[tuple[Sequence[float], float]]


def parse_wells(wells: Wells, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """The points and the rates."""
    n = domain.n
    usage = f"wells must be a list of (point, rate), with {n} coordinates and finite numbers."
    try:
        points = np.array([point for point, _ in wells], float)
        rates = np.array([rate for _, rate in wells], float)
    except (TypeError, ValueError) as error:
        raise ValueError(usage) from error
    if points.ndim != 2 or points.shape[1] not in (n, 3) or rates.ndim != 1:
        raise ValueError(usage)
    if not (np.isfinite(points).all() and np.isfinite(rates).all()):
        raise ValueError(usage)
    if domain.count and not np.allclose(points[:, n:], domain.height, 1e-12, 0):
        raise ValueError(usage)
    return points[:, :n], rates


def check_balance(
    operator: Condensed,
    pieces: sp.csc_array,
    boundary: DarcyBoundary,
    *,
    source: Field,
    supply: np.ndarray,
    wells: np.ndarray,
) -> None:
    """Refuse sources that do not balance in a closed piece, unless quadrature explains it.

    Args:
        supply: The owned load of the source, as the solve uses it.
    """
    domain, r = operator.domain, operator.r

    def net(supply: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
        terms = np.array([supply, wells, -boundary.outflow(operator, points)])
        return tuple(total(domain.comm, np.array([terms.sum(0), np.abs(terms).sum(0)]) @ pieces))

    used, gross = net(supply, r + 2)
    if (np.abs(used) <= 1e-9 * gross).all():
        return
    finer = net(VolumeLoad(operator.space, r + 5).vector(source), r + 5)[0]
    unexplained = np.abs(finer) > np.maximum(1e-9 * gross, 2 * np.abs(finer - used))
    if unexplained.any():
        piece = int(unexplained.argmax())
        with together(domain.comm):
            for row in pieces[:, [piece]].nonzero()[0][:1]:
                raise ValueError(
                    f"The sources do not balance in the closed part of the domain that holds "
                    f"{domain.describe(row // operator.space.cell_size)}: the net inflow is "
                    f"{finer[piece]:.6g}, of a gross {gross[piece]:.6g}. Make it zero, or give a "
                    "pressure on part of the boundary."
                )
