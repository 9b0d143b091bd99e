"""A multigrid cycle for pressures whose finest level, the sub-grid, has no matrix."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from basix_qtilde.domain.layout import Layout
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.kernels import indices, relaxation
from basix_qtilde.kernels.build import LANES
from basix_qtilde.kernels.relaxation import Relaxation
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.parallel.collective import together
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.solvers.preconditioners.two_point import TwoPointMatrix
from basix_qtilde.solvers.shell import Operator


def _neighbours(domain: Domain, r: int, faces: Layout) -> tuple[np.ndarray, Halo]:
    """The sub-cells' neighbours as `Relaxation` takes them, and the halo of its vector."""
    comm, size, (outer, inside) = domain.comm, r**domain.n, relaxation.surface(domain.n, r)
    owned = -(-domain.count // LANES) * LANES * size
    stride = comm.allreduce(owned, MPI.MAX)  # so that a number tells its rank
    start = comm.rank * stride

    def own_numbers() -> Iterator[tuple[np.ndarray, SignedIndices, np.ndarray]]:
        for cells in domain.chunks(len(outer)):
            numbers = start + 1.0 + relaxation.places(cells, inside, size)
            yield cells, faces.dofs[cells].take(outer, axis=1), numbers

    # Each side of a face adds one plus its number there, and so can find the other side's.
    sums = faces.zeros()
    for _, dofs, own in own_numbers():
        indices.add(sums, dofs, own, signed=False)
    faces.halo.sum(sums)
    neighbours, far = np.empty((domain.count, len(outer)), np.int32), [np.array([-1])]
    for cells, dofs, own in own_numbers():
        beyond = (indices.gather(sums, dofs, signed=False) - own).astype(np.int64) - 1
        away = (beyond < start) | (beyond >= start + owned)
        far.append(beyond[away])
        neighbours[cells] = np.where(away, -1, beyond - start)
    ghosts, numbers = np.unique(np.concatenate(far), return_inverse=True)
    neighbours[neighbours < 0] = owned + (numbers[1:] - 1) % len(ghosts)
    return neighbours, Halo.of_places(comm, owned, *np.divmod(ghosts[1:], stride))


class SubCellCycle:
    """Gauss–Seidel on the two-point matrix, around a correction by constants on sub-cell groups.

    Args:
        network: The matrix.
        groups: The coarse unknown of each sub-cell; shape (cells, sub-cells).
        coarse: An approximate inverse on those unknowns.
    """

    def __init__(self, network: TwoPointMatrix, groups: np.ndarray, coarse: Operator) -> None:
        domain, r = network.domain, network.r
        neighbours, self._halo = _neighbours(domain, r, network.faces)
        self._coarse, self._passes = coarse, max(r - 2, 2)
        ghosts = self._halo.size - self._halo.owned
        with together(domain.comm):
            self._fine = Relaxation(domain.n, r, neighbours, ghosts, groups)
        self._fine.weigh(network.conductance, network.diagonal.reshape(groups.shape))

    def __call__(self, load: np.ndarray) -> np.ndarray:
        fine = self._fine
        fine.start(load)
        x = fine.x[:-1]
        for _ in range(self._passes):
            fine.relax(backward=False)
            self._halo.forward(x)
        fine.correct(self._coarse(fine.restrict()))
        for _ in range(self._passes):
            self._halo.forward(x)
            fine.relax(backward=True)
        return fine.result()
