"""For k = n: the two-point flux approximation (TPFA) of S on the Lobatto sub-grid."""

import functools
import itertools

import numpy as np
from petsc4py import PETSc

from basix_qtilde.domain.layout import Layout
from basix_qtilde.forms import line
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.sparse_rows import two_point_rows
from basix_qtilde.parallel.collective import anywhere
from basix_qtilde.parallel.split_matrix import owned_rows
from basix_qtilde.solvers.system import System

_EVEN = 12  # the largest ratio of conductances across which a point smoother still smooths


@functools.cache
def _groupings(n: int, r: int) -> np.ndarray:
    """The group of each sub-cell, for each set of axes to merge, read as a binary number."""
    places = np.indices([r] * n).reshape(n, -1)
    return np.array(
        [
            np.unique(places * np.array(kept)[:, None], axis=1, return_inverse=True)[1].ravel()
            for kept in itertools.product((1, 0), repeat=n)
        ],
        np.int32,
    )


class TwoPointMatrix:
    """Each sub-cell is coupled to its neighbours by the diagonal of M⁻¹, averaged on their face.

    It has the system's scale. For r = 1 and a diagonal M it is the system itself.

    Attributes:
        faces: Those of the sub-grid.
        conductance: For each face of each cell's sub-grid; shape (cells, faces).
        diagonal: What the ties and the reaction add for each sub-cell.
    """

    def __init__(self, system: System) -> None:
        operator, self.diagonal = system.operator, system.ties()
        self.domain, self.r = operator.domain, operator.r
        if operator.reaction:
            self.diagonal += operator.mass(np.ones(len(self.diagonal)), operator.reaction)
        self.diagonal *= system.scale
        self.faces = self.domain.numbering.by_entity(self.domain.n - 1, self.r)
        self.conductance = system.scale * operator.conductances()

    def fits_single_precision(self) -> bool:
        """Whether all the weights lie well within its range. Collective."""
        weights = self.conductance
        highest = max(weights.max(initial=0), self.diagonal.max(initial=0))
        lowest = weights.min(where=weights > 0, initial=1)
        return not anywhere(self.domain.comm, bool(max(highest, 1 / lowest) > 1e30))

    def assemble(self) -> PETSc.Mat:
        groups = np.arange(len(self.diagonal), dtype=np.int32).reshape(-1, self.r**self.domain.n)
        return self._on_groups(self.faces, groups, self.conductance)

    def semicoarsened(self) -> tuple[np.ndarray, PETSc.Mat]:
        """Groups of sub-cells, of shape (cells, sub-cells), and the scheme on them; r > 1.

        A point smoother leaves errors that are smooth along a cell's strong axes, so the sub-cells
        merge along those. On a cube with a scalar coefficient, each cell is one group.
        """
        domain, n, r, faces = self.domain, self.domain.n, self.r, self.faces
        merged = self._strong_axes()
        groups = _groupings(n, r)[merged @ 2 ** np.arange(n)[::-1]]
        counts = groups[:, -1:] + 1
        groups += np.cumsum(counts, axis=0, dtype=np.int32) - counts
        # The Galerkin product would let the whole difference fall across the thin end sub-cells.
        # So a side that is merged across a face resists as half a cell does.
        lengths = np.where(merged, 0.5 / line.lobatto(r)[1][0], 1)[:, ::-1]
        sides = abs(reference.incidence(n, n - 1, r)).sum(axis=0)
        sums, own = faces.zeros(), np.repeat(np.eye(n), len(sides) // n, axis=1)
        for cells in domain.slices(len(sides)):
            faces.add_unsigned(sums, cells, lengths[cells] @ own)
        faces.halo.sum(sums)
        sums /= faces.cell_counts()
        conductance = faces.gather_unsigned(sums, slice(None))
        conductance[:, sides == 2] = 1
        del sums
        np.divide(self.conductance, conductance, out=conductance)
        return groups, self._on_groups(faces, groups, conductance)

    def _strong_axes(self) -> np.ndarray:
        """The axes whose inner faces conduct nearly as well as the cell's best; (cells, n)."""
        domain, n, r = self.domain, self.domain.n, self.r
        nodes, weights = line.lobatto(r)
        across = 1 / (weights * (1 + (nodes % 1 == 0)))
        cube = reference.componentwise(n, n - 1, np.diff(nodes)[:, None], across[:, None])
        per_cube = 1 / cube.sum(axis=1)[:, None]
        inner = abs(reference.incidence(n, n - 1, r)).sum(axis=0) == 2
        strong = np.empty((n, domain.count), bool)
        for cells in domain.slices(len(per_cube) // 2):
            ratios = np.multiply(self.conductance[cells].T, per_cube, order="C")
            lowest = ratios[inner].reshape(n, -1, ratios.shape[1]).min(axis=1)
            strong[:, cells] = _EVEN * lowest >= ratios[inner].max(axis=0)
        return strong[::-1].T  # the first component of a flux is normal to the last axis

    def _on_groups(self, faces: Layout, groups: np.ndarray, conductance: np.ndarray) -> PETSc.Mat:
        domain, comm, count = self.domain, self.domain.comm, int(groups.max(initial=-1)) + 1
        start, sums = comm.exscan(count) or 0, faces.zeros()
        incidence = abs(reference.incidence(domain.n, domain.n - 1, self.r))
        dense = incidence.toarray()
        for cells in domain.slices(groups.shape[1]):
            faces.add_unsigned(sums, cells, (start + 1.0 + groups[cells]) @ dense)
        rows = two_point_rows(
            faces.dofs,
            incidence.indices.reshape(groups.shape[1], -1),
            groups,
            conductance=conductance,
            diagonal=self.diagonal,
            sums=faces.halo.sum(sums),
            rows=range(start, start + count),
            width=comm.allreduce(count),
        )
        return owned_rows(rows, count, comm)
