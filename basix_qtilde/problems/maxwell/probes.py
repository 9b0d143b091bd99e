"""Records of E and B at points, and of the energy that flows through facets."""

from abc import ABC, abstractmethod

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from basix_qtilde.coefficients.values import widen
from basix_qtilde.domain.boundary import facet_grid
from basix_qtilde.domain.maps import Maps
from basix_qtilde.domain.mesh import Grid
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.build import LANES
from basix_qtilde.operators.wave import WaveOperator
from basix_qtilde.parallel.collective import together, total
from basix_qtilde.parallel.sparse import from_triplets
from basix_qtilde.problems.maxwell.medium import Medium
from basix_qtilde.solvers.time_schemes.steppers import Stepper
from basix_qtilde.spaces.points import locate

_BUFFER = 2**16  # numbers that wait to be evaluated together


def _bases(wave: WaveOperator, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reference components of E and of B; each of shape (components, points, a cell's DOFs)."""
    tables = wave.space.tabulate(points)
    magnetic = scipy.linalg.block_diag(*tables).reshape(*tables.shape[:2], -1)
    return wave.blocks.space.tabulate(points), magnetic


class _Record(ABC):
    """Each rank notes its part at each step, and the parts are summed when the steps end."""

    def __init__(self, comm: MPI.Comm, width: int) -> None:
        self._comm, self._samples, self._pending = comm, list[np.ndarray](), list[np.ndarray]()
        self._times: list[float] = []
        self._rows = [np.empty((0, width))]

    @property
    def t(self) -> np.ndarray:
        """The time after each step."""
        return np.array(self._times)

    @abstractmethod
    def _sample(self, stepper: Stepper) -> np.ndarray:
        """What is kept of one step."""

    def _values(self, samples: np.ndarray) -> np.ndarray:
        """The local part of the record's rows, from the samples of several steps."""
        return samples

    def _note(self, t: float, stepper: Stepper) -> None:
        self._samples.append(self._sample(stepper))
        self._times.append(t)
        if len(self._samples) * len(self._samples[0]) > _BUFFER:
            self._evaluate()

    def _evaluate(self) -> None:
        if self._samples:
            self._pending.append(self._values(np.array(self._samples)))
        self._samples = []

    def _collect(self) -> None:
        self._evaluate()
        if self._pending:
            self._rows.append(total(self._comm, np.concatenate(self._pending)))
        self._pending = []

    def _table(self) -> np.ndarray:
        if len(self._rows) > 1:
            self._rows = [np.concatenate(self._rows)]
        return self._rows[0].copy()


class Probe(_Record):
    """E and B at some points after each step, the same on all ranks.

    On a facet, an edge or a vertex they are the mean over the cells there.

    Attributes:
        points: Shape (points, n).
    """

    def __init__(self, wave: WaveOperator, points: np.ndarray) -> None:
        domain, n, m = wave.space.domain, wave.space.domain.n, wave.space.m
        self.points, count, size = points, len(points), wave.space.cell_size
        super().__init__(domain.comm, count * (n + m))
        curl = reference.nodal_derivative(n, 1, wave.space.r).toarray()
        # The rows on e are those of E, and then those of curl E.
        on_e, on_b = [], []
        for number, cell, where, share in locate(domain, points, "probe"):
            maps = Maps(Grid(domain, where[None]).jacobians(np.array([cell])))
            dofs = wave.blocks.layout.dofs[cell]
            electric, magnetic = (
                share * maps.frames(proxy)[0, 0] @ table[:, 0]
                for proxy, table in zip(
                    ("hcurl", wave.space.proxy), _bases(wave, where[None]), strict=True
                )
            )
            of_e, of_b = number * n + np.arange(n), number * m + np.arange(m)
            on_e.append(_triplets(electric * dofs.signs, of_e, dofs.indices))
            on_e.append(_triplets(magnetic @ curl * dofs.signs, count * n + of_b, dofs.indices))
            batch, lane = domain.batches.locate(cell)
            places = (batch * size + np.arange(size)) * LANES + lane
            on_b.append(_triplets(magnetic, of_b, places))
        self._in_e, self._on_e = _on_its_columns(on_e, count * (n + m))
        self._in_b, self._on_b = _on_its_columns(on_b, count * m)

    @property
    def E(self) -> np.ndarray:
        """The electric field; shape (steps, points, n)."""
        table = self._table()
        return table[:, : self.points.size].reshape(len(table), *self.points.shape)

    @property
    def B(self) -> np.ndarray:
        """The magnetic field; shape (steps, points, 3), or (steps, points) in 2D."""
        values = self._table()[:, self.points.size :]
        return (
            values if self.points.shape[1] == 2 else values.reshape(len(values), *self.points.shape)
        )

    def _sample(self, stepper: Stepper) -> np.ndarray:
        return np.concatenate(
            [stepper.e.take(self._in_e), stepper.b.take(self._in_b), [stepper.lag]]
        )

    def _values(self, samples: np.ndarray) -> np.ndarray:
        e, b, lag = np.hsplit(samples, [len(self._in_e), -1])
        rows, split = e @ self._on_e.T, self.points.size
        rows[:, split:] = b @ self._on_b.T - lag * rows[:, split:]
        return rows


def _triplets(
    matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return matrix, np.repeat(rows, len(columns)), np.tile(columns, len(rows))


def _on_its_columns(
    parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]], rows: int
) -> tuple[np.ndarray, sp.csr_array]:
    """The columns that some triplets use, and their matrix on those alone."""
    used = np.unique(np.concatenate([np.empty(0, int), *(part[2] for part in parts)]))
    renumbered = [(values, i, np.searchsorted(used, j)) for values, i, j in parts]
    return used, from_triplets(renumbered, (rows, len(used)))


class FluxProbe(_Record):
    """The integral of (E × H) · n over some facets after each step, the same on all ranks."""

    def __init__(self, wave: WaveOperator, medium: Medium, shares: np.ndarray) -> None:
        domain, n, m = medium.domain, medium.domain.n, wave.space.m
        super().__init__(domain.comm, 1)
        points, weights = line.gauss(wave.space.r + domain.element.degree)
        grids = [facet_grid(domain, side, [points] * n) for side in domain.sides]
        weights = reference.kron([weights] * (n - 1))
        mu = medium.mu.sampler(grids, domain.sides, True)
        self._curl = reference.nodal_derivative(n, 1, wave.space.r).toarray().T
        self._sides = []
        with together(domain.comm):
            for number, (side, grid) in enumerate(zip(domain.sides, grids, strict=True)):
                if len(cells := np.flatnonzero(shares[:, number])):
                    maps = grid.at(cells)
                    normals, areas = maps.normals(side)
                    # (E × H) · n = Eᵀ turn H, where H in 2D is its z component.
                    padded = np.pad(normals, [(0, 0), (0, 0), (0, 3 - n)])
                    turn = np.cross(np.eye(3), padded[..., None, :]).swapaxes(2, 3)[
                        ..., :n, 3 - m :
                    ]
                    h = np.linalg.inv(widen(mu(cells, number), (m, m))) @ maps.frames(
                        wave.space.proxy
                    )
                    scale = shares[cells, number, None] * areas * weights
                    pairing = (
                        maps.frames("hcurl").swapaxes(2, 3) @ turn @ h * scale[..., None, None]
                    )
                    self._sides.append((cells, pairing, *_bases(wave, grid.points)))

    @property
    def power(self) -> np.ndarray:
        """The energy that flows through the facets in unit time; shape (steps,)."""
        return self._table()[:, 0]

    def _sample(self, stepper: Stepper) -> np.ndarray:
        power = np.zeros(1)
        for cells, pairing, electric, magnetic in self._sides:
            e = stepper.wave.blocks.layout.gather(stepper.e, cells)
            batch, lane = stepper.wave.metric.batches.locate(cells)
            b = stepper.b[batch, :, lane] - stepper.lag * e @ self._curl
            power += np.einsum(
                "icp,cpij,jcp", e @ electric.swapaxes(1, 2), pairing, b @ magnetic.swapaxes(1, 2)
            )
        return power
