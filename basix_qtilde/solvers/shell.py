"""A Python function as a PETSc matrix or preconditioner."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from basix_qtilde.parallel.halo import Halo
from basix_qtilde.parallel.lifetimes import PythonContext
from basix_qtilde.solvers.callbacks import guarded

Operator = Callable[[np.ndarray], np.ndarray]  # on the owned entries of a vector


class Shell(PythonContext):
    """The context of a PETSc object of type "python"."""

    def __init__(
        self, function: Operator, description: str = "", diagonal: np.ndarray | None = None
    ) -> None:
        self._function, self._description, self._diagonal = function, description, diagonal

    @guarded
    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._function(x.array_r)

    apply = mult

    @guarded
    def getDiagonal(self, _: object, diagonal: PETSc.Vec) -> None:
        if self._diagonal is None:
            raise ValueError("This operator is matrix-free, and has no diagonal.")
        diagonal.array_w[:] = self._diagonal

    def view(self, _: object, viewer: PETSc.Viewer) -> None:
        if self._description and viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"  {self._description}\n")

    def precondition(self, pc: PETSc.PC) -> None:
        pc.setType("python")
        pc.setPythonContext(self)

    def matrix(self, halo: Halo) -> PETSc.Mat:
        return shell_matrix(self, halo.owned, halo.comm)


def context_of(part: PETSc.KSP | PETSc.PC) -> object:
    """The Python context of a KSP or a PC, or None if it has another type."""
    return part.getPythonContext() if part.getType() == "python" else None


def shell_matrix(context: object, owned: int, comm: MPI.Comm) -> PETSc.Mat:
    size = (owned, None)
    matrix = PETSc.Mat().createPython((size, size), context, comm=comm)
    matrix.setUp()
    return matrix
