"""A PETSc KSP for the condensed operator, with its default preconditioner."""

from dataclasses import replace

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc

from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.collective import warn
from basix_qtilde.solvers import direct
from basix_qtilde.solvers.convergence import ConvergenceError, require_convergence, warn_of_accuracy
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.preconditioners import multilevel, two_point
from basix_qtilde.solvers.shell import shell_matrix
from basix_qtilde.solvers.system import Columns, System

TINY_SHIFT = 1e-5  # of the lowest eigenvalue: regular, yet nearly exact

_PATIENCE = 400  # iterations, after which a matrix up to the following size is factored
_LARGEST_FACTORED = {2: 500_000, 3: 50_000}


class LinearSolver:
    """Solves with a `System`, and raises unless it converges.

    Args:
        lowest_eigenvalue: Above zero, for a system that harmonic forms may make singular; else 0.
            The preconditioner is then shifted, and so is the system until `deflate` is called.

    Attributes:
        iterations: The total over all solves.
    """

    def __init__(self, system: System, options: Options, lowest_eigenvalue: float = 0.0) -> None:
        operator = system.operator
        self.system = replace(system, shift=TINY_SHIFT * lowest_eigenvalue)
        self.iterations, self._lowest_eigenvalue = 0, lowest_eigenvalue
        self._harmonic_loads: Columns | None = None
        self._preconditioner_shift, self._options = lowest_eigenvalue, options
        self._symmetric = not (operator.laplacian.a and operator.laplacian.a.centred)
        self.ksp = PETSc.KSP().create(operator.comm)
        self.ksp.setOptionsPrefix(options.prefix)
        self._set_up()

    def _set_up(self) -> None:
        ksp, operator, options = self.ksp, self.system.operator, self._options
        with Timer("qtilde: preconditioner"), options.active():
            self._can_factor = (
                all(options.get(name) is None for name in ("pc_type", "ksp_type", "ksp_max_it"))
                and operator.halo.index_map.size_global <= _LARGEST_FACTORED[operator.domain.n]
            )
            options.default(ksp_type="cg" if self._symmetric else "gmres", ksp_rtol=1e-10)
            options.default(ksp_max_it=_PATIENCE if self._can_factor else 2000)
            if options.get("ksp_type") == "gmres":
                options.default(ksp_gmres_restart=60)
            if options.get("pc_type") == "cholesky" and not self._symmetric:
                raise ValueError("The non-symmetric rule cannot use pc_type cholesky. Use lu.")
            self._choose_operators()
            if direct.choose_package(options):
                ksp.setFromOptions()
            else:
                self._factor_on_each_rank()
            # With ksp_type preonly PETSc skips the tolerance, which our refinement needs.
            ksp.rtol = float(options.use("ksp_rtol") or ksp.rtol)
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()

    def _factor_on_each_rank(self) -> None:
        options, kind = self._options, self._options.use("pc_type")
        warn(
            f"This PETSc has no package for pc_type {kind} on several ranks, so each rank factors "
            "the whole matrix. For large problems, build PETSc with MUMPS (in Spack, petsc+mumps)."
        )
        options.default("redundant_", pc_type=kind)
        direct.choose_package(options, "redundant_", shared=False)
        self.ksp.setFromOptions()
        self.ksp.getPC().setType("redundant")

    def _factor(self) -> None:
        """Replace the default preconditioner, which does not suit these coefficients."""
        warn(
            f"The default preconditioner did not converge in {_PATIENCE} iterations, so the "
            "matrix is now factored. To start with that, give petsc_options with pc_type lu."
        )
        tolerances, pc = self.ksp.getTolerances(), PETSc.PC().create(self.system.operator.comm)
        pc.setOptionsPrefix(self.ksp.prefix)
        self.ksp.setPC(pc)
        self._options.forget_defaults()
        self._options.default(pc_type=direct.best_kind(self._symmetric))
        self._set_up()
        self.ksp.setTolerances(*tolerances)
        if self._harmonic_loads is not None:
            self.deflate(self._harmonic_loads)

    def deflate(self, harmonic_loads: Columns) -> None:
        """From now on, solve beside the orthonormal harmonic forms H, given W H.

        Their eigenvalue becomes the one that they have in the preconditioner.
        """
        self._harmonic_loads = harmonic_loads
        deflation = np.sqrt(self._preconditioner_shift) * harmonic_loads
        self.system = replace(self.system, shift=0.0, deflation=deflation)
        self.ksp.getOperators()[0].setPythonContext(self.system)

    def _choose_operators(self) -> None:
        system, options, singular = self.system, self._options, self._lowest_eigenvalue > 0
        matrix, chosen = shell_matrix(system, system.operator.halo), options.get("pc_type")
        assemble = options.get("mat_type") not in (None, "matfree", "shell", "python")
        if not (assemble and singular):
            options.use("mat_type")
        if assemble and not singular:
            matrix = system.assembled(0.0)
        if chosen in (None, "none", "jacobi"):
            self.ksp.setOperators(matrix)
            if chosen is None and system.operator.space.is_pressure:
                two_point.configure(self.ksp, options, system, matrix)
            elif chosen is None:
                multilevel.configure(
                    self.ksp.getPC(), options, system, matrix, self._preconditioner_shift
                )
            return
        assembled = matrix
        if singular or not assemble:
            self._preconditioner_shift = TINY_SHIFT * self._lowest_eigenvalue
            assembled = system.assembled(self._preconditioner_shift)
        multilevel.attach_constants(assembled, system.operator)
        self.ksp.setOperators(matrix, assembled)

    def solve(self, load: np.ndarray, rtol: float | None = None) -> np.ndarray:
        """The owned entries of the solution.

        Args:
            rtol: In place of the KSP's, from a caller that checks the result itself. Otherwise
                the true residual is checked here, since a Krylov method tests only its estimate.
        """
        halo, ksp, usual = self.system.operator.halo, self.ksp, self.ksp.rtol
        rhs = sparse.wrap(load * self.system.scale, halo)
        solution = np.zeros(halo.owned)
        size = rhs.norm(PETSc.NormType.INFINITY)
        if not np.isfinite(size):
            raise ValueError("The right-hand side overflowed, or has NaN entries.")
        if size == 0:
            return solution
        rhs.scale(1 / size)
        ksp.rtol = rtol or usual
        try:
            with Timer("qtilde: solve"), self._options.active():
                x = sparse.wrap(solution, halo)
                self._run(rhs, x)
                untested = ksp.getType() == "preonly" or ksp.getNormType() == ksp.NormType.NONE
                if untested or (rtol is None and not self._is_solved(rhs, x)):
                    error = self._refine(rhs, x)
                    if rtol is None and error > max(100 * usual, 1e-11):
                        warn_of_accuracy("The solution", error, usual)
        finally:
            ksp.rtol = usual
        return size * solution

    def _run(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        ksp = self.ksp
        ksp.solve(b, x)
        self.iterations += ksp.its
        if self._can_factor and ksp.reason < 0 and ksp.its >= _PATIENCE:
            self._factor()
            self._run(b, x)
        require_convergence(ksp)

    def _is_solved(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """The norm differs from the preconditioned one, so this allows a wide margin."""
        residual = b - self.ksp.getOperators()[0] @ x
        return residual.norm() <= 1e3 * self.ksp.rtol * b.norm()

    def _refine(self, b: PETSc.Vec, x: PETSc.Vec) -> float:
        """Iterative refinement. Returns the relative size of the last correction."""
        matrix, update, last = self.ksp.getOperators()[0], x.duplicate(), np.inf
        for _ in range(10):
            self._run(b - matrix @ x, update)
            x += update
            change = update.norm() / x.norm() if x.norm() else np.inf
            if change <= self.ksp.rtol or last / 2 < change < 1e-3:  # or down to rounding
                return change
            last = change
        raise ConvergenceError(
            f"The linear solver did not converge: ksp_type {self.ksp.getType()} with pc_type "
            f"{self.ksp.getPC().getType()} leaves a relative error of {change:.3g}."
        )
