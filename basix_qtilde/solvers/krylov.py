"""A PETSc KSP for the condensed operator, with its default preconditioner."""

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc

from basix_qtilde.operators import sparse
from basix_qtilde.solvers import multilevel, subgrid
from basix_qtilde.solvers.options import Options, PetscOptions
from basix_qtilde.solvers.shell import shell_matrix
from basix_qtilde.solvers.system import System

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}

TINY_SHIFT = 1e-5  # of the lowest eigenvalue: regular, yet nearly exact


class ConvergenceError(RuntimeError):
    """A solver stopped before it reached its tolerance."""


def require_convergence(ksp: PETSc.KSP) -> None:
    if ksp.reason < 0:
        raise ConvergenceError(
            f"The linear solver did not converge: {_REASONS.get(ksp.reason, ksp.reason)} after "
            f"{ksp.its} iterations, with the residual norm at {ksp.norm:.3g}. Raise ksp_max_it "
            "in petsc_options, or ask for a direct solve with pc_type lu."
        )


class LinearSolver:
    """Solves with a `System`, and raises unless it converges.

    Args:
        regular: For a system that harmonic forms may make singular, its lowest eigenvalue. The
            preconditioner is then shifted, and the caller shifts or deflates the system.

    Attributes:
        iterations: The total over all solves.
    """

    def __init__(
        self, system: System, petsc_options: PetscOptions, prefix: str, regular: float = 0.0
    ) -> None:
        self.system, self.iterations, system.lift = system, 0, regular
        operator = system.operator
        PETSc.garbage_cleanup(
            operator.comm
        )  # frees what earlier solvers left, on all ranks at once
        self.ksp = PETSc.KSP().create(operator.comm)
        self.ksp.setOptionsPrefix(prefix)
        with Timer("qtilde: preconditioner"), Options(prefix, petsc_options) as options:
            symmetric = not (operator.laplacian.lower and operator.laplacian.lower.centred)
            options.default(
                ksp_type="cg" if symmetric else "gmres", ksp_rtol=1e-10, ksp_max_it=2000
            )
            if options.get("ksp_type") == "gmres":
                options.default(ksp_gmres_restart=60)
            if options.get("pc_type") == "cholesky" and not symmetric:
                raise ValueError("The non-symmetric rule cannot use pc_type cholesky. Use lu.")
            self._choose_operators(options, regular)
            self.ksp.setFromOptions()
            self.ksp.setUp()
            self.ksp.getPC().setUpOnBlocks()

    def _choose_operators(self, options: Options, regular: float) -> None:
        system, pc, chosen = self.system, self.ksp.getPC(), options.get("pc_type")
        matrix = shell_matrix(system, system.operator.halo)
        assemble = options.get("mat_type") not in (None, "matfree", "shell", "python")
        if assemble and not regular:
            matrix = system.assembled(0.0)
        if chosen in (None, "none", "jacobi"):
            self.ksp.setOperators(matrix)
            if chosen is None and system.operator.space.averaged:
                subgrid.configure(self.ksp, options, system, matrix)
            elif chosen is None:
                multilevel.configure(pc, options, system, matrix, regular)
            return
        assembled = matrix
        if regular or not assemble:
            system.lift = TINY_SHIFT * regular
            assembled = system.assembled(system.lift)
        multilevel.attach_constants(assembled, system.operator)
        options.default_factor_package("")
        self.ksp.setOperators(matrix, assembled)

    def solve(self, b: np.ndarray, rtol: float | None = None) -> np.ndarray:
        """The owned entries of the solution. ``rtol`` overrides the KSP's for this solve."""
        halo, ksp, usual = self.system.operator.halo, self.ksp, self.ksp.rtol
        rhs = sparse.wrap(b * self.system.scale, halo)
        solution = np.zeros(halo.owned)
        size = rhs.norm(PETSc.NormType.INFINITY)
        if not np.isfinite(size):
            raise ValueError("The right-hand side overflowed, or has NaN entries.")
        if size == 0:
            return solution
        rhs.scale(1 / size)
        ksp.rtol = rtol or usual
        try:
            with Timer("qtilde: solve"):
                x = sparse.wrap(solution, halo)
                self._run(rhs, x)
                if ksp.getType() == "preonly" or ksp.getNormType() == PETSc.KSP.NormType.NONE:
                    self._refine(rhs, x)
        finally:
            ksp.rtol = usual
        return size * solution

    def _run(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        ksp = self.ksp
        ksp.solve(b, x)
        self.iterations += ksp.its
        require_convergence(ksp)

    def _refine(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Iterative refinement, for a KSP that tests nothing itself."""
        matrix, update, last = self.ksp.getOperators()[0], x.duplicate(), np.inf
        for _ in range(10):
            self._run(b - matrix @ x, update)
            x += update
            change = update.norm() / x.norm()
            if change <= self.ksp.rtol or last / 2 < change < 1e-6:  # or down to rounding
                return
            last = change
        raise ConvergenceError(
            f"The linear solver did not converge: ksp_type {self.ksp.getType()} does not test the "
            f"residual, and pc_type {self.ksp.getPC().getType()} leaves an error of {change:.3g}."
        )
