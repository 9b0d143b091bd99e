"""One fixed pressure in a closed domain, which sets the level and changes no flux."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from basix_qtilde.operators.null_space import loose_constants
from basix_qtilde.parallel.collective import largest, total
from basix_qtilde.parallel.sparse import ArrayMatrix
from basix_qtilde.problems.variational.bases import ConvertedBasis
from basix_qtilde.problems.variational.block_system import BlockSystem
from basix_qtilde.problems.variational.hodge_part import HodgePart


class FixedLevel(NamedTuple):
    """Takes a solve with that DOF fixed to one with the singular Laplacian, and back.

    Attributes:
        one: The constant, in the field's basis.
        reading: The functional that gives a vector's level at the fixed DOF.
    """

    comm: MPI.Comm
    outward: ArrayMatrix
    one: np.ndarray
    reading: np.ndarray

    @classmethod
    def of(cls, system: BlockSystem, hodge: HodgePart) -> "FixedLevel | None":
        """The level, or None unless it alone keeps the complement from being the Laplacian."""
        basis, comm, operator = system.bases[-1], system.comm, hodge.operator
        if not (isinstance(basis, ConvertedBasis) and operator.space.is_pressure):
            return None
        if not hodge.has_all_terms(system) or comm.allreduce(basis.fixed.sum()) != 1:
            return None
        if (pieces := loose_constants(operator)).shape[1] != 1:
            return None
        one = (outward := ArrayMatrix(basis.outward)).times(pieces @ np.ones(1))
        if largest(comm, one[basis.fixed]) < 1e-8 * largest(comm, one):
            return None
        return cls(comm, outward, one, np.divide(1, one, out=0 * one, where=basis.fixed))

    def load(self, load: np.ndarray) -> np.ndarray:
        """The Laplacian's load. The fixed DOF takes up what the others leave unbalanced."""
        surplus = total(self.comm, self.one @ load)
        return self.outward.transposed_times(load - surplus * self.reading)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The field's values, from the Laplacian's solution."""
        x = self.outward.times(x)
        return (x - total(self.comm, self.reading @ x) * self.one) * (self.reading == 0)
