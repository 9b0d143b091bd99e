"""What makes a problem hard to solve, measured on a sample of its cells."""

from typing import NamedTuple

import numpy as np

from basix_qtilde.coefficients.products import Pullback, coefficient_sizes
from basix_qtilde.domain.maps import Proxy
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.forms import line
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel.collective import positive_range, together, total
from basix_qtilde.spaces.trimmed import cell_sizes

_SAMPLE = 500  # cells in all
_SHARE = 0.98  # of the cells that a measure covers. The rest only add a few iterations.


class Difficulty(NamedTuple):
    """Each measure is a ratio, and one for a cube with constant scalar coefficients.

    Attributes:
        contrast: Between the cells' coefficients.
        stretch: Between a cell's axes, in energy: the square of its aspect ratio.
        skew: What is left of a metric's condition number once its axes are scaled.
        imbalance: Between the two halves of the Laplacian, b² / (a c) or its inverse.
    """

    contrast: float
    stretch: float
    skew: float
    imbalance: float

    def describe(self) -> str:
        """A sentence on what is hard, for an error message."""
        findings = [
            (self.contrast, "the coefficients vary by a factor of {:.2g}"),
            (
                self.stretch,
                "cells or tensors are stretched along the mesh's axes, by {:.2g} in energy",
            ),
            (self.skew, "cells are skewed, or tensors lie across the mesh, with a ratio of {:.2g}"),
            (self.imbalance, "b² and a c differ by a factor of {:.2g}"),
        ]
        found = [text.format(ratio) for ratio, text in findings if ratio > 30]
        if not found:
            return (
                "Most cells are well shaped, so look for a few bad ones, or for jumps inside cells."
            )
        return f"The problem is hard because {', and '.join(found)}."


def rounding_error(operator: Condensed) -> float:
    """The relative error that rounding may cause for 0 < k < n, given the contrasts.

    It is seldom reached. Unlike a `Difficulty`, it looks at every cell.
    """
    comm, b, c = operator.comm, operator.b, operator.c
    assert c is not None

    def error(*sizes: np.ndarray) -> float:
        lows, highs = np.transpose([positive_range(comm, each) for each in sizes])
        return float(np.finfo(float).eps * np.prod(np.maximum(highs / lows, 1) ** [1, 2, 1]))

    # The metrics hold the cells' shapes too, which cost more to take out.
    if (most := error(a := operator.inverse.diagonal, b.diagonals(), c.diagonals())) < 1e-9:
        return most
    return error(a, cell_sizes(operator.space, b), cell_sizes(operator.du_space(), c))


def _sample(domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """The local cells in the sample, and a mask of their places in it. Collective."""
    start, count = domain.comm.exscan(domain.count) or 0, domain.comm.allreduce(domain.count)
    cells = np.sort(np.random.default_rng(0).choice(count, min(count, _SAMPLE), replace=False))
    own = (start <= cells) & (cells < start + domain.count)
    return cells[own] - start, own


def sample_of(domain: Domain) -> np.ndarray:
    """Some of this rank's cells. Collective."""
    return _sample(domain)[0]


def measure(operator: Condensed) -> Difficulty:
    """Measure the difficulty on a sample of cells. Collective."""
    domain, laplacian, comm = operator.domain, operator.laplacian, operator.comm
    cells, places = _sample(domain)
    count = len(cells)
    pullbacks: list[tuple[Proxy, Pullback]] = []
    if laplacian.a:
        pullbacks.append((laplacian.a.proxy, laplacian.a.on(line.lobatto(operator.r)[0])))
    if laplacian.c and operator.c:
        pullbacks += [
            (laplacian.b.proxy, operator.b.__getitem__),
            (laplacian.c.proxy, operator.c.__getitem__),
        ]
    table = np.ones((len(pullbacks), 3, count))  # size, stretch and skew
    with together(comm):
        for row, (proxy, pullback) in zip(table, pullbacks, strict=True) if count else ():
            matrices = pullback(cells)
            mean = (matrices + matrices.swapaxes(2, 3)).mean(axis=1) / 2
            roots = np.sqrt(np.abs(np.einsum("cii->ci", mean)))
            scaled = np.abs(np.linalg.eigvalsh(mean / roots[:, :, None] / roots[:, None, :]))
            row[0] = coefficient_sizes(domain, cells, proxy, matrices)
            row[1], row[2] = (roots.max(1) / roots.min(1)) ** 2, scaled.max(1) / scaled.min(1)
    whole = np.zeros((*table.shape[:2], len(places)))
    whole[..., places] = table
    sizes, stretches, skews = total(comm, whole).swapaxes(0, 1)
    balance = sizes[1] / sizes[0] * sizes[1] / sizes[2] if len(sizes) == 3 else np.ones(1)
    ratios = (stretches.max(axis=0), skews.max(axis=0), np.maximum(balance, 1 / balance))
    contrast = float((sizes.max(axis=1) / sizes.min(axis=1)).max())
    return Difficulty(contrast, *(float(np.quantile(each, _SHARE)) for each in ratios))
