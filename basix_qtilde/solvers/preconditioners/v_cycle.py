"""A V-cycle whose levels hold one triangle of their matrix, in single precision.

It does what PETSc's PCMG does with SOR, which holds and reads the whole matrix in double precision.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from basix_qtilde.kernels.gauss_seidel import GaussSeidel
from basix_qtilde.parallel.collective import anywhere, together
from basix_qtilde.parallel.lifetimes import PythonContext
from basix_qtilde.parallel.split_matrix import SplitMatrix


class Smoothing(NamedTuple):
    """Gauss–Seidel on each rank, forwards before the coarse correction and backwards after it.

    Attributes:
        sweeps: Their number each way.
        relaxation: The factor of SOR.
        signed: Whether couplings may have either sign, as they do not in a graph Laplacian.
    """

    sweeps: int
    relaxation: float
    signed: bool

    def raised_diagonal(self, matrix: SplitMatrix) -> np.ndarray | None:
        """The diagonal to divide by, if couplings to other ranks outweigh the matrix's own.

        Those couplings lag by a sweep, which could then diverge. Collective.
        """
        if not self.signed or matrix.comm.size == 1:
            return None
        lagging, diagonal = abs(matrix.outside).sum(axis=1), matrix.block.diagonal()
        if not anywhere(matrix.comm, lagging > 1.01 * diagonal):
            return None
        return diagonal + np.maximum(1.2 * lagging - diagonal, 0) / 2


class _Border:
    """The couplings to other ranks, on the few rows that have any."""

    def __init__(self, outside: sp.csr_array, like: PETSc.Vec) -> None:
        self._rows = np.flatnonzero(np.diff(outside.indptr))
        rows = outside[self._rows]
        ghosts, columns = np.unique(rows.indices, return_inverse=True)
        self._matrix = sp.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], len(ghosts)))
        self._ghosts = PETSc.Vec().createSeq(len(ghosts), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(ghosts.astype(PETSc.IntType), PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(like, wanted, self._ghosts, None)

    def subtract(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Take their product with x off the residual. Collective."""
        self._scatter.scatter(x, self._ghosts)
        residual.array_w[self._rows] -= self._matrix @ self._ghosts.array_r


class Level:
    """One above the coarsest.

    Attributes:
        below: The load and the correction on the next level.
    """

    def __init__(self, matrix: SplitMatrix, interpolation: PETSc.Mat, smoothing: Smoothing) -> None:
        self._interpolation, self._sweeps = interpolation, smoothing.sweeps
        load, self._residual = interpolation.createVecs()
        self.below = load, load.duplicate()
        self._change = self._residual.duplicate() if self._sweeps > 1 else None
        self._border = _Border(matrix.outside, self._residual) if matrix.comm.size > 1 else None
        raised = smoothing.raised_diagonal(matrix)
        with together(matrix.comm):
            self._smoother = GaussSeidel(matrix.block, smoothing.relaxation, raised)

    def descend(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Smooth x from zero, and make the next level's load."""
        self._forward(b, x)
        for _ in range(self._sweeps - 1):
            self._forward(self._residual, self._change)
            x.axpy(1.0, self._change)
        self._interpolation.multTranspose(self._residual, self.below[0])

    def _forward(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._smoother.forward(b.array_r, x.array_w, self._residual.array_w)
        if self._border:
            self._border.subtract(x, self._residual)

    def ascend(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Add the next level's correction to x, and smooth it."""
        self._interpolation.multAdd(self.below[1], x, x)
        for _ in range(self._sweeps):
            b.copy(self._residual)
            if self._border:
                self._border.subtract(x, self._residual)
            self._smoother.backward(self._residual.array_w, x.array_w)


class VCycle(PythonContext):
    """The context of a PC of type "python", from fine to coarse."""

    def __init__(self, levels: Sequence[Level], coarsest: PETSc.PC) -> None:
        self._levels, self._coarsest = levels, coarsest

    def apply(self, _: object, b: PETSc.Vec, x: PETSc.Vec) -> None:
        *finer, last = [(b, x), *(level.below for level in self._levels)]
        for level, vectors in zip(self._levels, finer, strict=True):
            level.descend(*vectors)
        self._coarsest.apply(*last)
        for level, vectors in zip(self._levels[::-1], finer[::-1], strict=True):
            level.ascend(*vectors)

    applyTranspose = apply

    def view(self, _: object, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            rows = [level.below[0].size for level in self._levels]
            viewer.printfASCII(f"  A V-cycle with Gauss–Seidel, over levels of {rows} rows\n")
            self._coarsest.view(viewer)
