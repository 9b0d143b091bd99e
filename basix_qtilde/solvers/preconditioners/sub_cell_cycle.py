"""A multigrid cycle for pressures whose finest level, the sub-grid, has no matrix."""

import numpy as np

from basix_qtilde.domain.mesh import Domain
from basix_qtilde.kernels import indices, relaxation
from basix_qtilde.kernels.build import LANES
from basix_qtilde.kernels.relaxation import Relaxation
from basix_qtilde.parallel.collective import together
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.solvers.shell import Operator


def _neighbours(domain: Domain, r: int) -> tuple[np.ndarray, Halo]:
    """As `Relaxation` takes them, and the exchange of its vector."""
    n, comm, size = domain.n, domain.comm, r**domain.n
    faces, (outer, inside) = domain.numbering.trimmed(n - 1, r), relaxation.surface(n, r)
    owned = -(-domain.count // LANES) * LANES * size
    ends = np.cumsum(comm.allgather(owned))
    start = ends[comm.rank] - owned
    # Each side of a face adds one plus its number there, and so can find the other side's.
    sums, dofs = faces.zeros(), faces.dofs.take(outer, axis=1)
    own = start + 1.0 + relaxation.places(np.arange(domain.count), inside, size)
    indices.add(sums, dofs, own, signed=False)
    beyond = indices.gather(faces.halo.sum(sums), dofs, signed=False)
    beyond -= own
    beyond = beyond.astype(np.int64) - 1
    away = (beyond < start) | (beyond >= start + owned)
    ghosts, numbers = np.unique(np.append(beyond[away], -1), return_inverse=True)
    beyond -= start
    beyond[away], ghosts = owned + (numbers[:-1] - 1) % len(ghosts), ghosts[1:]
    owners = np.searchsorted(ends, ghosts, side="right")
    return beyond.astype(np.int32), Halo.create(comm, owned, ghosts, owners)


class SubCellCycle:
    """Gauss–Seidel on the two-point matrix, around a correction by one constant a cell.

    Args:
        conductance: For each face of the sub-grid, as a local vector.
        diagonal: What is added to that of the matrix.
        coarse: An approximate inverse on those constants.
    """

    def __init__(
        self,
        domain: Domain,
        r: int,
        conductance: np.ndarray,
        diagonal: np.ndarray,
        coarse: Operator,
    ) -> None:
        neighbours, self._halo = _neighbours(domain, r)
        self._coarse, self._passes = coarse, max(r - 2, 2)
        faces, sinks = domain.numbering.trimmed(domain.n - 1, r), diagonal.reshape(-1, r**domain.n)
        with together(domain.comm):
            self._fine = Relaxation(domain.n, r, neighbours, self._halo.size - self._halo.owned)
        for cells in domain.chunks(faces.dofs.shape[1]):
            self._fine.weigh(cells, faces.gather_unsigned(conductance, cells), sinks[cells])
        self._fine.finish()

    def __call__(self, load: np.ndarray) -> np.ndarray:
        fine, x = self._fine, self._fine.x[:-1]
        fine.start(load)
        for _ in range(self._passes):
            fine.relax(backward=False)
            self._halo.forward(x)
        fine.correct(self._coarse(fine.restrict()))
        for _ in range(self._passes):
            self._halo.forward(x)
            fine.relax(backward=True)
        return fine.result()
