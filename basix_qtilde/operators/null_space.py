"""What the mesh and the conditions tell of the kernel of S, with no solve."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from basix_qtilde.domain import topology
from basix_qtilde.domain.layout import Layout
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel.collective import anywhere, total

Columns: TypeAlias = np.ndarray | sp.csc_array  # some vectors; shape (owned DOFs, count)


def loose_constants(operator: Condensed) -> sp.csc_array:
    """The indicator of each piece on which nothing fixes the constant, for k = 0 or n."""
    domain, essential = operator.domain, operator.laplacian.essential
    tied = (essential if operator.k == 0 else domain.exterior & ~essential).any(axis=1)
    if operator.reaction:
        tied = tied | _reacting(operator)
    return indicators(domain, operator.space.layout, 0 if operator.k == 0 else domain.n - 1, tied)


def indicators(domain: Domain, layout: Layout, dim: int, tied: np.ndarray) -> sp.csc_array:
    """The indicators of the pieces with no ``tied`` cell. Entities of ``dim`` join cells."""
    if not anywhere(domain.comm, ~tied):
        return sp.csc_array((layout.halo.owned, 0))
    count, labels = topology.cell_pieces(domain, dim)
    loose = topology.untouched(domain, count, labels, tied)
    column = layout.zeros()
    column[layout.dofs.indices] = (np.cumsum(loose) * loose)[labels, None]
    column = np.rint(layout.synchronise(column)[: layout.halo.owned]).astype(int)
    rows = np.flatnonzero(column)
    shape = (layout.halo.owned, int(loose.sum()))
    return sp.csc_array((np.ones(len(rows)), (rows, column[rows] - 1)), shape=shape)


def _reacting(operator: Condensed) -> np.ndarray:
    """The cells in which the reaction is not zero."""
    assert operator.reaction is not None
    return operator.reaction.diagonals().any(axis=(1, 2))


def harmonic_count(operator: Condensed) -> int | None:
    """How many harmonic forms there are for 0 < k < n, if that is known beforehand."""
    domain = operator.domain
    if operator.reaction and not anywhere(domain.comm, ~_reacting(operator)):
        return 0
    count = topology.betti_number(domain, operator.k, operator.laplacian.essential)
    is_held = operator.reaction or operator.laplacian.sigma_essential is not None
    return None if is_held and count else count


class HarmonicForms(NamedTuple):
    """Some forms in the kernel of S.

    Attributes:
        basis: Their owned entries, as W-orthonormal columns.
        loads: W times those.
    """

    comm: MPI.Comm
    basis: Columns
    loads: Columns

    @classmethod
    def of_pieces(
        cls, comm: MPI.Comm, pieces: sp.csc_array, mass: Callable[[np.ndarray], np.ndarray]
    ) -> "HarmonicForms":
        """The constants with these `indicators`, orthonormal under a mass matrix."""
        if pieces.shape[1] == 0:
            return cls(comm, pieces, pieces)
        volumes = mass(pieces @ np.ones(pieces.shape[1]))  # the pieces do not touch
        basis = pieces @ sp.diags_array(total(comm, volumes @ pieces) ** -0.5)
        return cls(comm, basis, sp.diags_array(volumes) @ basis)

    def coefficients(self, load: np.ndarray) -> np.ndarray:
        """The load's value on each form."""
        return total(self.comm, load @ self.basis)

    def part(self, load: np.ndarray) -> np.ndarray:
        """The harmonic form that has the load's values on these."""
        return self.basis @ self.coefficients(load)

    def balanced(self, load: np.ndarray) -> np.ndarray:
        """The load less that of its harmonic part. With none, it is the same array."""
        return load - self.loads @ self.coefficients(load) if self.basis.shape[1] else load

    def remove(self, u: np.ndarray) -> np.ndarray:
        """u less its harmonic part."""
        return u - self.basis @ total(self.comm, u @ self.loads)

    def columns(self) -> Iterator[np.ndarray]:
        return (self.basis @ unit for unit in np.eye(self.basis.shape[1]))
