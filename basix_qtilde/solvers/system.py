"""The condensed operator as a PETSc matrix that a Krylov method can use."""

import copy
import functools
import math
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from basix_qtilde.domain.mesh import Domain
from basix_qtilde.domain.patch import Patch
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.multipoint import Multipoint
from basix_qtilde.operators.null_space import Columns
from basix_qtilde.operators.pressure_matrix import PressureMatrix
from basix_qtilde.parallel.collective import anywhere, geometric_mean, largest, total
from basix_qtilde.solvers.callbacks import guarded
from basix_qtilde.spaces.trimmed import cell_sizes

_APPLY = PETSc.Log.Event("QtildeApplyS")
_DRIFT = 3  # the widest range of changes to the diagonal that a preconditioner survives


def softest_wave(domain: Domain, stiffness: np.ndarray, mass: np.ndarray) -> float:
    """The eigenvalue of a wave as long as the domain, with the coefficients of the softest cell."""
    softest = domain.comm.allreduce((stiffness / mass).min(initial=np.inf), MPI.MIN)
    return softest * (np.pi / domain.diameter) ** 2


class Sizes:
    """Estimates of how large S is, which cost far less than its entries.

    Attributes:
        scale: Brings the entries near one, so that no PETSc tolerance depends on the units.
    """

    def __init__(self, operator: Condensed) -> None:
        self._operator = operator
        # For a pressure, a sample of M⁻¹ tells the scale at a fraction of the cost.
        entries = operator.inverse.magnitudes[::7] if operator.space.is_pressure else self._entries
        self.scale = 1 / geometric_mean(operator.comm, entries[entries > 0])

    @functools.cached_property
    def _entries(self) -> np.ndarray:
        return functools.reduce(np.add, self._operator.diagonals())

    def diagonal(self) -> np.ndarray:
        """S's diagonal, made positive. Collective."""
        return np.where(self._entries > 0, self._entries, 1 / self.scale)

    def over(self, old: "Sizes") -> np.ndarray:
        """Ratios that show how S has changed. Collective."""
        ours, theirs = self._operator, old._operator
        plain = ours.space.is_pressure and not (ours.reaction or theirs.reaction)
        if plain and ours.inverse.layout is theirs.inverse.layout:  # M⁻¹ tells it at less cost
            new, earlier = ours.inverse.magnitudes[::7], theirs.inverse.magnitudes[::7]
            theirs.release()
            both = (new > 0) & (earlier > 0)
            return new[both] / earlier[both]
        return self.diagonal() / old.diagonal()

    def lowest_eigenvalue(self) -> float:
        """The order of magnitude of the first eigenvalue of S u = λ W u above zero.

        It is that of the weakest term in the weakest cell, for a wave as long as the domain.
        """
        operator, comm = self._operator, self._operator.comm
        domain, mass = operator.domain, operator.mass_diagonal()
        if operator.k == 0 and operator.c:  # whose diagonal shows only a cell's thinnest direction
            stiffness = cell_sizes(operator.du_space(), operator.c)
            return softest_wave(domain, stiffness, cell_sizes(operator.space, operator.b))
        terms = list(operator.diagonals())[:2]  # less a reaction
        weakest = min((term / mass).min(where=term > 0, initial=np.inf) for term in terms)
        widths = (np.ptp(domain.coordinates(cells), axis=2).max() for cells in domain.chunks(8))
        width = comm.allreduce(max(widths, default=0.0), MPI.MAX)
        return comm.allreduce(weakest, MPI.MIN) * (width / domain.diameter) ** 2 / operator.r


@dataclass(frozen=True)
class System:
    """scale (S + shift W + diag(ties) + Z Zᵀ), matrix-free, as the context of a PETSc matrix.

    Attributes:
        tied, tie_values: The owned DOFs that are tied to zero, and the diagonal that does it.
            They are those that an essential condition fixes, and one in each closed piece or
            deeply sealed inclusion.
        deflation: Z, which moves the harmonic forms' eigenvalue off zero.
    """

    operator: Condensed
    sizes: Sizes
    tied: np.ndarray
    tie_values: np.ndarray
    shift: float = 0.0
    deflation: Columns | None = None

    @classmethod
    def of(cls, operator: Condensed, sizes: Sizes, pins: np.ndarray | None = None) -> "System":
        """Tie an operator's fixed DOFs and the ``pins``, which are None on all ranks or none."""
        if pins is None and operator.space.is_pressure:  # which has no fixed DOFs
            return cls(operator, sizes, operator.fixed, np.empty(0))
        tied = operator.fixed if pins is None else np.union1d(operator.fixed, pins)
        return cls(operator, sizes, tied, sizes.diagonal()[tied])

    @property
    def scale(self) -> float:
        return self.sizes.scale

    @functools.cached_property
    def has_pins(self) -> bool:
        """Whether any DOF is tied besides the fixed ones. Collective."""
        return anywhere(self.operator.comm, len(self.tied) > len(self.operator.fixed))

    def ties(self) -> np.ndarray:
        """The diagonal that ties DOFs to zero."""
        diagonal = np.zeros(self.operator.halo.owned)
        diagonal[self.tied] = self.tie_values
        return diagonal

    def in_place_of(self, old: "System") -> "System | None":
        """The system scaled for the old one's preconditioner, or None if they differ too much."""
        comm = self.operator.comm
        if (
            anywhere(comm, not np.array_equal(self.tied, old.tied))
            or self.operator.laplacian.symmetric != old.operator.laplacian.symmetric
        ):
            return None
        ratios = self.sizes.over(old.sizes)
        high, low = largest(comm, ratios), 1 / largest(comm, 1 / ratios)
        if high > _DRIFT * low:
            return None
        sizes = copy.copy(self.sizes)
        sizes.scale = old.scale / math.sqrt(high * low)
        return replace(self, sizes=sizes)

    @guarded
    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with _APPLY:
            operator, u = self.operator, x.array_r
            result = operator.apply(u)
            if self.shift:
                result += self.shift * operator.mass(operator.free() * u)
            if self.deflation is not None:
                result += self.deflation @ total(operator.comm, u @ self.deflation)
            result[self.tied] += self.tie_values * u[self.tied]
            np.multiply(result, self.scale, out=y.array_w)

    @guarded
    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.array_w[:] = self.scale * self.sizes.diagonal()

    def assembled(self, shift: float, keep_zeros: bool = True) -> PETSc.Mat:
        """The matrix, with this shift and no deflation. Pressures are tied, and never shifted.

        Args:
            keep_zeros: Whether the pattern must be symmetric, as PETSc's orderings require.
        """
        operator, is_pressure = self.operator, self.operator.space.is_pressure
        if is_pressure and operator.r > 1:
            source = PressureMatrix(operator, Patch(operator.domain, 1), self.ties())
            return source.assemble(self.scale, keep_zeros)
        if is_pressure and not isinstance(operator, Multipoint):
            operator = Multipoint(operator.laplacian, operator.inverse.space)
        matrix = operator.assemble(self.ties(), 0.0 if is_pressure else shift)
        matrix.scale(self.scale)
        return matrix
