"""A rank's cells with some layers of other ranks' cells around them."""

import itertools

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.domain.mesh import Domain
from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import anywhere
from basix_qtilde.parallel.delivery import Delivery
from basix_qtilde.parallel.halo import Halo


def _incidence(entities: np.ndarray, count: int) -> sp.csr_array:
    """The sparse matrix from cells to their entities."""
    starts = entities.shape[1] * np.arange(len(entities) + 1, dtype=np.int32)
    return sp.csr_array((np.ones(entities.size), entities.ravel(), starts), (len(entities), count))


class Patch:
    """The owned cells, and then those that so many steps across vertices reach.

    Attributes:
        numbers: The global number of each.
        neighbours: The number of vertices that each pair of them share.
    """

    def __init__(self, domain: Domain, layers: int) -> None:
        comm, vertices = domain.comm, domain.numbering.halo(0)
        corners, start = domain.numbering.entities(0), comm.exscan(domain.count) or 0
        self.numbers = start + np.arange(domain.count)
        remote = owners = np.empty(0, int)
        if comm.size > 1:
            corners = vertices.global_indices()[corners]
            rows = _incidence(corners.copy(), vertices.index_map.size_global)
            matrix = sparse.owned_rows(rows, vertices.owned, comm)
            reached = PETSc.IS().createGeneral(self.numbers.astype(PETSc.IntType), MPI.COMM_SELF)
            (matrix @ matrix.transpose(PETSc.Mat())).increaseOverlap(reached, layers)
            remote = np.setdiff1d(reached.indices, self.numbers)
            owners = np.searchsorted(matrix.getOwnershipRanges(), remote, side="right") - 1
        self._domain, self._owners = domain, owners
        self._delivery = Delivery(comm, self._owners)
        self._wanted = self._delivery.send(remote) - start
        self.numbers = np.append(self.numbers, remote)
        if comm.size > 1:
            corners = np.unique(self.extend(corners), return_inverse=True)[1].reshape(
                -1, 2**domain.n
            )
        incidence = _incidence(corners, corners.max(initial=0) + 1)
        self.neighbours = incidence @ incidence.T

    def extend(self, rows: np.ndarray) -> np.ndarray:
        """A row for each cell of the patch, from a row for each owned cell. Collective."""
        return np.concatenate([rows, self._delivery.reply(rows[self._wanted])])

    def halo(self, width: int) -> Halo:
        """The halo of vectors with ``width`` entries for each cell of the patch."""
        comm, count = self._domain.comm, self._domain.count
        return Halo.create(comm, count, self.numbers[count:], self._owners).widened(width)

    def fronts(self) -> list[np.ndarray]:
        """Each cell's distance in facets from one end of each diagonal of the mesh.

        They are the same on all ranks.
        """
        domain, found = self._domain, []
        middles = self.extend(domain.coordinates(np.arange(domain.count)).mean(axis=2).T)
        across = sp.csr_array(self.neighbours == 2 ** (domain.n - 1), dtype=float)
        for signs in itertools.product((1, -1), repeat=domain.n - 1):
            heights = middles @ [*signs[::-1], 1]
            lowest = domain.comm.allreduce(heights.min(initial=np.inf), MPI.MIN)
            found.append(self._steps(across, np.where(heights == lowest, 1.0, np.inf)))
        return found

    def _steps(self, across: sp.csr_array, steps: np.ndarray) -> np.ndarray:
        """Spread counts across facets, adding one each time, until every cell has its least."""
        from scipy.sparse.csgraph import dijkstra  # which would slow every program's start

        domain, count = self._domain, len(self.numbers)
        while True:
            sources = sp.csr_array(np.where(np.isfinite(steps), steps, 0)[None])
            graph = sp.vstack([across, sources], format="csr")
            graph.resize(count + 1, count + 1)
            found = self.extend(dijkstra(graph, indices=count)[: domain.count])
            if not anywhere(domain.comm, found < steps) or domain.comm.size == 1:
                return found
            steps = found
