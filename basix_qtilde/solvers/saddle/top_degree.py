"""dᵀ W_c d u = load for k = n - 1, by two scalar solves.

Only du is determined, so any diagonal G may stand in for W_b⁻¹. With K = d G dᵀ, which is a
two-point matrix, q = W_c du solves K q = d G load, and then u = G dᵀ K⁻¹ W_c⁻¹ q.
"""

import numpy as np
from petsc4py import PETSc

from basix_qtilde.domain import assembly
from basix_qtilde.kernels import reference
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.operators.null_space import HarmonicForms, indicators
from basix_qtilde.parallel import sparse
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners import algebraic
from basix_qtilde.solvers.preconditioners.algebraic import Cycle
from basix_qtilde.solvers.progress import Progress
from basix_qtilde.solvers.saddle.riesz_maps import InnerSolver
from basix_qtilde.spaces.trimmed import TrimmedSpace

_FLOOR = 1e-13  # of the diagonal, which makes K regular on a closed piece


class TopDegreeSolver:
    """Has the `solve` of an `InnerSolver`. It ignores the part of a load that has no solution.

    Args:
        contrast: That of b times that of c.
    """

    def __init__(
        self, operator: Condensed, contrast: float, options: Options, progress: Progress
    ) -> None:
        self._contrast = contrast
        domain, comm, n = operator.domain, operator.comm, operator.domain.n
        assert operator.c is not None
        # In the layout of a pressure, mirrored cells have the signs of the others.
        cells = TrimmedSpace(domain, n, operator.r, "pressure").layout
        d = assembly.conforming(
            cells, operator.space.layout, reference.incidence(n, n - 1, operator.r)
        )
        self._d, self._weights = sparse.ArrayMatrix(d), operator.free() / operator.mass_diagonal()
        K = sparse.diagonal_matrix(self._weights, operator.comm).ptap(d.transpose(PETSc.Mat()))
        diagonal = K.getDiagonal()
        diagonal.array[:] = np.where(diagonal.array > 0, diagonal.array * (1 + _FLOOR), 1)
        K.setDiagonal(diagonal)
        cycle = Cycle(K.copy(), options, "u_", algebraic.AUXILIARY)
        self._solver = InnerSolver(
            "cg",
            "du",
            matrix=sparse.ArrayMatrix(K).times,
            preconditioner=cycle,
            size=cells.halo.owned,
            progress=progress,
            comm=comm,
        )
        inverses = np.linalg.inv(
            operator.du_space().cell_masses(operator.c, operator.rule, np.arange(domain.count))
        )
        self._inverse_mass = lambda q: (inverses @ q.reshape(*inverses.shape[:2], 1)).ravel()
        is_open = (domain.exterior & ~operator.laplacian.essential).any(axis=1)
        closed = indicators(domain, cells, n - 1, is_open)
        self._constants = HarmonicForms.of_pieces(comm, closed, self._inverse_mass)

    def solve(self, load: np.ndarray, rtol: float, most: int) -> tuple[np.ndarray, float]:
        q = self._solver.solve(self._d.times(self._weights * load), rtol, most)[0]
        du = self._inverse_mass(self._constants.remove(q))  # of mean zero on each closed piece
        # What is left of du comes back in the next load, times W_c and G.
        potential, error = self._solver.solve(du, max(rtol / self._contrast, 1e-15), most)
        return self._weights * self._d.transposed_times(potential), error
