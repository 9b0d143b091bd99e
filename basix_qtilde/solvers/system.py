"""The condensed operator as a PETSc matrix that a Krylov method can use."""

import functools

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel.collective import geometric_mean, total

_APPLY = PETSc.Log.Event("QtildeApplyS")


class System:
    """scale (S + shift W + diag(extra) + lift Z Zᵀ), matrix-free.

    Attributes:
        scale: Brings the entries near one, so that no PETSc tolerance depends on the units.
        extra: Makes the rows of fixed DOFs regular, and pins one pressure in each closed piece.
        deflation: Z, of shape (owned DOFs, count), which lifts the harmonic forms off zero.
        lift: Their eigenvalue then: the multiple of W that the preconditioner adds.
    """

    def __init__(self, operator: Condensed) -> None:
        self.operator, self.shift, self.lift = operator, 0.0, 0.0
        self.deflation: np.ndarray | sp.csc_array | None = None
        # For a pressure, a sample of M⁻¹ tells the scale at a fraction of the cost.
        sizes = operator.inverse.diagonal[::7] if operator.space.averaged else self._entries
        self.scale = 1 / geometric_mean(operator.comm, sizes[sizes > 0])
        self._extra, self._extra_values = operator.fixed, np.empty(0)
        if not operator.space.averaged:
            self.pin(operator.fixed)

    @functools.cached_property
    def _entries(self) -> np.ndarray:
        return functools.reduce(np.add, self.operator.diagonals())

    def diagonal(self) -> np.ndarray:
        """An estimate of S's diagonal, made positive. Collective."""
        return np.where(self._entries > 0, self._entries, 1 / self.scale)

    def pin(self, dofs: np.ndarray) -> None:
        self._extra = np.union1d(self._extra, dofs)
        self._extra_values = self.diagonal()[self._extra]

    def extra(self) -> np.ndarray:
        extra = np.zeros(self.operator.halo.owned)
        extra[self._extra] = self._extra_values
        return extra

    def lowest_eigenvalue(self) -> float:
        """The order of magnitude of the first eigenvalue of S u = λ W u above zero.

        It is that of the weakest term in the weakest cell, for a wave as long as the domain.
        """
        operator, domain, mass = self.operator, self.operator.domain, self.operator.mass_diagonal()
        terms = list(operator.diagonals())[: 2 if operator.k else 1]  # less a zeroth-order term
        weakest = min((term / mass).min(where=term > 0, initial=np.inf) for term in terms)
        widths = (np.ptp(domain.coordinates(cells), axis=2).max() for cells in domain.chunks(8))
        width = operator.comm.allreduce(max(widths, default=0.0), MPI.MAX)
        return (
            operator.comm.allreduce(weakest, MPI.MIN) * (width / domain.diameter) ** 2 / operator.r
        )

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with _APPLY:
            operator, u = self.operator, x.array_r
            result = operator.apply(u)
            if self.shift:
                result += self.shift * operator.mass(operator.free() * u)
            if self.deflation is not None:
                result += self.deflation @ (self.lift * total(operator.comm, u @ self.deflation))
            result[self._extra] += self._extra_values * u[self._extra]
            np.multiply(result, self.scale, out=y.array_w)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.array_w[:] = self.scale * self.diagonal()

    def assembled(self, shift: float) -> PETSc.Mat:
        """With the given shift, and without the deflation."""
        matrix = self.operator.assemble(self.extra(), shift)
        matrix.scale(self.scale)
        return matrix
