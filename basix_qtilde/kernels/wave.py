"""The loops of wave.c."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.batches import Batches
from basix_qtilde.kernels.build import LANES, Argument
from basix_qtilde.kernels.cell import CellKernels
from basix_qtilde.kernels.metric import Metric
from basix_qtilde.kernels.schedule import Tasks
from basix_qtilde.kernels.signed_indices import SignedIndices


class LayerTables(NamedTuple):
    """A layer's coefficients. Each leads with (cells, points), or for matrices (cells, 1).

    Attributes:
        alpha, matched: Shape (cells, n): α along each axis, and zero for an absorber or else one.
        at_nodes, at_points: σ along each axis, at the Lobatto nodes and at the rule's points.
        epsilon, loss: From E's reference components to ε E and conductivity E.
        electric_test: From such a vector to a load, without the weight.
        frames: From B's reference components to B.
        magnetic_test: From such a vector to a load on B's space, with 1 / μ.
        filter: The rate at which each cell damps the highest degree of E, if any does.
    """

    alpha: np.ndarray
    matched: np.ndarray
    at_nodes: np.ndarray
    epsilon: np.ndarray
    loss: np.ndarray | None
    electric_test: np.ndarray
    at_points: np.ndarray
    frames: np.ndarray
    magnetic_test: np.ndarray
    filter: np.ndarray | None


def in_lanes(values: np.ndarray) -> np.ndarray:
    """Rearrange (cell, ...) as (batch, ..., lane), with zeros in the spare lanes."""
    spare = np.zeros((-len(values) % LANES, *values.shape[1:]))
    batches = np.concatenate([values, spare]).reshape(
        -(-len(values) // LANES), LANES, *values.shape[1:]
    )
    return np.ascontiguousarray(np.moveaxis(batches, 1, -1))


class WaveKernels(CellKernels):
    """The loops of a Maxwell step. Each cell has its own copy of B, as (batch, DOF, lane)."""

    _source = "wave.c"

    def __init__(
        self,
        n: int,
        r: int,
        rule: reference.Rule,
        *,
        dofs: SignedIndices,
        nodal_dofs: SignedIndices,
        metric: Metric,
    ) -> None:
        super().__init__(n, 2, r, rule, batches=metric.batches, dofs=dofs, nodal_dofs=nodal_dofs)
        self._shape = (metric.batches.count, dofs.shape[1], LANES)
        self._n, self._r, self._rule, self._nodal_dofs = n, r, rule, nodal_dofs
        self._curl = self._cells[2], metric.kind, metric.values
        self._drift = self._library.bound("drift", self._cells[0], *self._curl)

    def split(self, x: np.ndarray) -> np.ndarray:
        """The cells' copies of a vector of B."""
        b = np.empty(self._shape)
        self._call("split", *self._cells[:2], x, b)
        return b

    def join(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Store the cells' own copies of B in the local vector x."""
        self._call("join", *self._cells[:2], b, x)
        return x

    def drift(
        self, b: np.ndarray, e: np.ndarray | None, time: float, load: np.ndarray | None
    ) -> None:
        """b -= time D e, and then load += Dᵀ W b; each unless its vector is None."""
        self._drift(b, e, load, float(time))

    def leaper(self, tasks: Tasks) -> Callable[..., None]:
        """A schedule's share of `drift`, and then of e += kick inverse load and load = 0.

        The function takes b, e, load, time, inverse and kick.
        """
        return self._library.bound("leap", *tasks, *self._curl)

    def layer(self, cells: np.ndarray, tables: LayerTables) -> "LayerKernels":
        weights = reference.kron([line.lobatto(self._r)[1]] * self._n)
        return LayerKernels(self, self._nodal_dofs[cells], weights, tables)


class LayerKernels:
    """The terms of a perfectly matched layer, on its own cells.

    A ``memory`` is a vector from `start`. Each method that takes ``rates`` adds ``weight``
    times the memory's rates to them, at the middle of a step of ``time``. They may be the memory.
    """

    def __init__(
        self, wave: WaveKernels, nodal_dofs: SignedIndices, weights: np.ndarray, tables: LayerTables
    ) -> None:
        def matrices(*arrays: np.ndarray | None) -> list[Argument]:
            pairs = [(None, 0) if a is None else (in_lanes(a), a.shape[1]) for a in arrays]
            return [item for pair in pairs for item in pair]

        batches = Batches.plain(nodal_dofs.shape[0])
        cells = batches.count, batches.pack(nodal_dofs)
        at_nodes, at_points = in_lanes(tables.at_nodes), in_lanes(tables.at_points)
        electric = matrices(tables.epsilon, tables.loss, tables.electric_test)
        magnetic = matrices(tables.frames, tables.magnetic_test)
        rates = None if tables.filter is None else in_lanes(tables.filter)
        first = at_nodes.shape[2] * at_nodes.size // LANES  # of the memory of B
        bound, sides = wave._library.bound, in_lanes(np.stack([tables.alpha, tables.matched], 1))
        self._add, self._advance = (
            bound("stretch_electric", *cells, at_nodes, weights, *electric, rates, sides)
            for _ in range(2)
        )
        self._magnetic = bound("stretch_magnetic", *cells, at_points, *magnetic, sides, first)
        self._tables = tables
        n, (points, weights) = wave._n, wave._rule
        self._basis = reference.tabulate(2, wave._r, reference.grid([points] * n))
        self._basis *= np.sqrt(reference.kron([weights] * n))[:, None]

    def start(self, e: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The memory for these fields on the layer's cells, each of shape (cells, DOFs).

        The factors that damp a component see all of it. The one along its own axis would make a
        static field grow, so it sees only the change from now on.
        """
        tables, (cells, nodes, n), m = self._tables, self._tables.at_nodes.shape, len(self._basis)
        electric = tables.epsilon @ e.reshape(cells, n, nodes).swapaxes(1, 2)[..., None]
        values = np.einsum("api,cai->cpa", self._basis, b.reshape(cells, m, self._basis.shape[2]))
        across = np.pad(1 - np.eye(3)[3 - m :, :n], [(0, 0), (0, 1)])
        parts = electric * (1 - np.eye(n)), tables.frames @ values[..., None] * across
        return self.packed(*parts)

    @staticmethod
    def packed(electric: np.ndarray, magnetic: np.ndarray) -> np.ndarray:
        """The memory from its two parts, as `parts` gives them."""
        return np.concatenate([in_lanes(electric), in_lanes(magnetic)], axis=None)

    def parts(self, memory: np.ndarray) -> list[np.ndarray]:
        """The memory of E (cells, nodes, n, n) and of B (cells, points, components, n + 1)."""
        (cells, nodes, n), (m, points, _) = self._tables.at_nodes.shape, self._basis.shape
        batches, shapes = -(-cells // LANES), [(nodes, n, n), (points, m, n + 1)]
        halves = np.split(memory, [batches * nodes * n * n * LANES])
        return [
            np.moveaxis(half.reshape(batches, *shape, LANES), -1, 1).reshape(-1, *shape)[:cells]
            for half, shape in zip(halves, shapes, strict=True)
        ]

    def add_electric(
        self, memory: np.ndarray, time: float, e: np.ndarray, load: np.ndarray
    ) -> None:
        """Add to the load what does not depend on the rate of E."""
        self._add(memory, None, e, None, load, float(time), 0.0)

    def advance_electric(
        self,
        memory: np.ndarray,
        time: float,
        e: np.ndarray,
        *,
        rate: np.ndarray,
        rates: np.ndarray,
        weight: float,
    ) -> None:
        """Advance the memory of E, given the ``rate`` of E, and e at the step's start."""
        self._advance(memory, rates, e, rate, None, float(time), float(weight))

    def advance_magnetic(
        self,
        memory: np.ndarray,
        time: float,
        e: np.ndarray,
        *,
        load: np.ndarray,
        rates: np.ndarray,
        weight: float,
    ) -> None:
        """Advance the memory of B, given e in mid-step, and add the curl of its H to the load."""
        self._magnetic(memory, rates, e, load, float(time), float(weight))
