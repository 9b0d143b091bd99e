"""The loops of relaxation.c: a smoother for pressures that stores no matrix."""

import functools

import numpy as np

from basix_qtilde.kernels import build, reference
from basix_qtilde.kernels.batches import Batches
from basix_qtilde.kernels.build import LANES
from basix_qtilde.kernels.signed_indices import SignedIndices

_RELAXATION = 1.2


@functools.cache
def surface(n: int, r: int) -> tuple[np.ndarray, np.ndarray]:
    """The faces of a cell's sub-grid that lie on its surface, and the sub-cell at each."""
    touching = abs(reference.incidence(n, n - 1, r)).toarray()
    faces = np.flatnonzero(touching.sum(axis=0) == 1)
    return faces, touching[:, faces].argmax(axis=0)


def _header(n: int, r: int) -> str:
    incidence, size, outer = abs(reference.incidence(n, n - 1, r)), r**n, surface(n, r)[0]
    faces, numbers = incidence.indices.reshape(size, -1), np.arange(size)
    others = (numbers @ incidence)[faces].astype(int) - numbers[:, None]
    others = np.where(np.isin(faces, outer), size + np.searchsorted(outer, faces), others)
    red_then_black = np.argsort(np.indices([r] * n).sum(axis=0).ravel() % 2, kind="stable")
    sizes = {"SIZE": size, "FACES": incidence.shape[1], "OUTER": len(outer), "SIDES": 2 * n}
    sizes["RED"] = (size + 1) // 2
    tables = {"FACE[][SIDES]": faces, "OTHER[][SIDES]": others, "ORDER[]": red_then_black}
    lines = [f"#define {name} {value}" for name, value in sizes.items()]
    for name, table in tables.items():
        entries = str(table.tolist()).translate(str.maketrans("[]", "{}"))
        lines.append(f"static const short {name} = {entries};")
    return "\n".join(lines)


def prepare(n: int, r: int) -> None:
    """Start to compile the kernels."""
    build.load_ahead("relaxation.c", _header(n, r))


def places(cells: np.ndarray, subcells: np.ndarray, size: int) -> np.ndarray:
    """Where these sub-cells of these cells lie in a `Relaxation`'s vector; (cells, sub-cells)."""
    return (cells // LANES * size * LANES + cells % LANES)[:, None] + LANES * subcells


class Relaxation:
    """Acts on its own vectors, b and x, of a graph Laplacian A on the sub-cells of some cells.

    Args:
        neighbours: The entry of x beyond each `surface` face of each cell. Those of other ranks
            follow the `owned` ones. The last entry stays zero, and stands for the boundary.
        ghosts: The number of those of other ranks.
        groups: The coarse unknown of each sub-cell; shape (cells, sub-cells).
    """

    def __init__(
        self, n: int, r: int, neighbours: np.ndarray, ghosts: int, groups: np.ndarray
    ) -> None:
        self._call, self._size = build.load("relaxation.c", _header(n, r)).call, r**n
        self._cells, batches = len(neighbours), Batches.plain(len(neighbours))
        self.owned, self._faces = batches.count * LANES * r**n, n * (r + 1) * r ** (n - 1)
        self._ghosts, self.x, self._b = ghosts, np.empty(0), np.empty(0)
        self._coarse = int(groups.max(initial=-1)) + 1
        # A spare lane has no weights and no load, so it may be in any group.
        self._groups = np.zeros((batches.count, r**n, LANES), np.int32)
        for lane in range(LANES):
            self._groups[: len(groups[lane::LANES]), :, lane] = groups[lane::LANES]
        self._weights = np.zeros((batches.count, self._faces + 2 * r**n, LANES), np.float32)
        self._graph = batches.count, batches.pack(SignedIndices.of(neighbours)), self._weights
        self._simultaneous = np.zeros((batches.count * LANES, neighbours.shape[1]), bool)
        self._simultaneous[: self._cells] = np.where(
            neighbours < self.owned,
            neighbours // (LANES * r**n) == np.arange(self._cells)[:, None] // LANES,
            neighbours < self.owned + ghosts,
        )

    def weigh(self, conductance: np.ndarray, sinks: np.ndarray) -> None:
        """Set A, once, from values on each cell's faces and sub-cells."""
        for lane in range(LANES):
            weights = self._weights[: len(sinks[lane::LANES]), :, lane]
            weights[:, : self._faces] = conductance[lane::LANES]
            weights[:, self._faces : -self._size] = sinks[lane::LANES]
        self._call("find_steps", self._graph[0], self._simultaneous, _RELAXATION, self._weights)
        del self._simultaneous

    def start(self, load: np.ndarray) -> None:
        """b = load, which runs cell by cell, and x = 0."""
        self.x, self._b = build.aligned(self.owned + self._ghosts + 1), build.aligned(self.owned)
        self._call("transpose", self._cells, np.ascontiguousarray(load, float), self._b, False)

    def relax(self, backward: bool) -> None:
        """One pass over the cells, with two sweeps in each."""
        self._call("relax", *self._graph, self._b, self.x, backward)

    def restrict(self) -> np.ndarray:
        """The sum of b - A x over each group."""
        sums = np.zeros(self._coarse)
        self._call("restrict_residual", *self._graph, self._b, self.x, self._groups, sums)
        return sums

    def correct(self, constants: np.ndarray) -> None:
        """Add a constant to x on each group."""
        self._call("add_constants", self.owned, self._groups, constants, self.x)

    def result(self) -> np.ndarray:
        """x, cell by cell. The vectors are then freed until the next `start`."""
        rows = self._b[: self._cells * self._size]
        self._call("transpose", self._cells, rows, self.x, True)
        self.x = self._b = np.empty(0)
        return rows
