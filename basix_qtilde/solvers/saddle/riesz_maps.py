"""The two problems that the mixed system reduces to, each with its preconditioner."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from basix_qtilde.domain import assembly
from basix_qtilde.kernels import reference
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.mixed import MixedSystem
from basix_qtilde.parallel import sparse
from basix_qtilde.solvers.convergence import converge
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners.auxiliary_spaces import AuxiliarySpaces
from basix_qtilde.solvers.preconditioners.subgrid import SubGrid, Weights
from basix_qtilde.solvers.progress import Progress
from basix_qtilde.solvers.shell import Operator, Shell, shell_matrix
from basix_qtilde.spaces.trimmed import TrimmedSpace


class LaplacianWeights(NamedTuple):
    """A Laplacian's weights on the sub-grid. The reaction is one number a cell, over b."""

    a: Weights
    b: Weights
    c: Weights
    reaction: np.ndarray

    @classmethod
    def of(cls, operator: Condensed) -> "LaplacianWeights":
        product, space, rule = operator.laplacian.a, operator.space, operator.rule
        assert product is not None and operator.c is not None
        lower = TrimmedSpace(operator.domain, operator.k - 1, operator.r, product.proxy)
        b, reaction = Weights.of(space, operator.b, rule), np.zeros(operator.domain.count)
        if operator.reaction:
            reaction = space.cell_diagonals(operator.reaction, rule).sum(1) / b.diagonals.sum(1)
        a = Weights.of(lower, product.metric(rule[0], lower.m), rule)
        return cls(a, b, Weights.of(operator.du_space(), operator.c, rule), reaction)


class SigmaPreconditioner:
    """A preconditioner of Dᵀ W D + shift M on Q̃_r Λ^(k-1), whose enrichment sees only M.

    Attributes:
        trimmed: The part for Q_r^- Λ^(k-1).
    """

    def __init__(
        self, system: MixedSystem, stiffness: Weights, a: Weights, shift: float, options: Options
    ) -> None:
        operator, self._free = system.operator, system.free
        grid, nodal = SubGrid.of(operator).like(operator.k - 1, operator.r), operator.inverse.layout
        sizes, mass = (operator.domain.n, grid.j, grid.r), a.times(shift)
        gradients = None
        if grid.j:
            gradients = AuxiliarySpaces(
                grid.like(0, grid.r),
                stiffness=mass,
                mass=None,
                exact=None,
                options=options,
                prefix="gauge_",
            )
            self._projection = sparse.ArrayMatrix(
                assembly.conforming(grid.layout, nodal, reference.projection(*sizes))
            )
        self.trimmed = AuxiliarySpaces(
            grid, stiffness=stiffness, mass=mass, exact=gradients, options=options, prefix="sigma_"
        )
        self._embedding = sparse.ArrayMatrix(
            assembly.conforming(nodal, grid.layout, reference.embedding(*sizes))
        )
        self._inverse_mass = (
            operator.inverse.diagonal[: nodal.halo.owned] / shift if grid.j else None
        )

    def __call__(self, load: np.ndarray) -> np.ndarray:
        restricted = self._embedding.transposed_times(load)
        x = self.trimmed(restricted)
        if self._inverse_mass is None:
            return self._embedding.times(x)
        enriched = load - self._projection.transposed_times(restricted)
        enriched *= self._inverse_mass
        x -= self._projection.times(enriched)
        enriched += self._embedding.times(x)
        return enriched * self._free


def exact_forms(operator: Condensed, mass: Weights, options: Options) -> Operator:
    """A preconditioner of dᵀ W_mass d on (k - 1)-forms, up to its kernel."""
    grid = SubGrid.of(operator).like(operator.k - 1, operator.r)
    return AuxiliarySpaces(
        grid, stiffness=mass, mass=None, exact=None, options=options, prefix="exact_"
    )


class InnerSolver:
    """A Krylov method on functions of arrays, which stops by the preconditioner's norm."""

    def __init__(
        self,
        kind: str,
        name: str,
        *,
        matrix: Operator,
        preconditioner: Operator,
        size: int,
        progress: Progress,
        comm: MPI.Comm,
    ) -> None:
        self._ksp = ksp = PETSc.KSP().create(comm)
        ksp.setName(name)
        ksp.setType(kind)
        ksp.setOperators(shell_matrix(Shell(matrix), size, comm))
        Shell(preconditioner).precondition(ksp.getPC())
        if kind == "cg":
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        progress.watch(ksp)
        self._x, self._load = ksp.getOperators()[0].createVecs()

    def solve(self, load: np.ndarray, rtol: float, most: int) -> tuple[np.ndarray, float]:
        """The solution, and the norm of its residual, in at ``most`` so many iterations."""
        ksp, self._load.array_w[:] = self._ksp, load
        ksp.setTolerances(rtol, 0, 1e100, most)
        converge(ksp, self._load, self._x)
        return self._x.array_r.copy(), ksp.norm
