"""A PETSc KSP for the condensed operator, with its default preconditioner."""

import warnings
from dataclasses import replace

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc

from basix_qtilde.parallel import sparse
from basix_qtilde.solvers.convergence import ConvergenceError, require_convergence
from basix_qtilde.solvers.options import Options, PetscOptions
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

    def __init__(
        self,
        system: System,
        petsc_options: PetscOptions,
        prefix: str,
        lowest_eigenvalue: float = 0.0,
    ) -> None:
        self.system = replace(system, shift=TINY_SHIFT * lowest_eigenvalue)
        self.iterations, self._lowest_eigenvalue = 0, lowest_eigenvalue
        self._harmonic_loads: Columns | None = None
        self._preconditioner_shift = lowest_eigenvalue
        operator = system.operator
        # Frees what earlier solvers left, on all ranks at once.
        PETSc.garbage_cleanup(operator.comm)
        self.ksp = PETSc.KSP().create(operator.comm)
        self.ksp.setOptionsPrefix(prefix)
        self._options = dict(petsc_options or {})
        self._symmetric = not (operator.laplacian.a and operator.laplacian.a.centred)
        self._set_up(self._options)

    def _set_up(self, petsc_options: PetscOptions) -> None:
        ksp, operator = self.ksp, self.system.operator
        with Timer("qtilde: preconditioner"), Options(ksp.prefix or "", petsc_options) as options:
            self._can_factor = (
                all(options.get(name) is None for name in ("pc_type", "ksp_type", "ksp_max_it"))
                and operator.halo.index_map.size_global <= _LARGEST_FACTORED[operator.domain.n]
                and PETSc.Sys.hasExternalPackage("mumps")
            )
            options.default(ksp_type="cg" if self._symmetric else "gmres", ksp_rtol=1e-10)
            options.default(ksp_max_it=_PATIENCE if self._can_factor else 2000)
            if options.get("ksp_type") == "gmres":
                options.default(ksp_gmres_restart=60)
            if options.get("pc_type") == "cholesky" and not self._symmetric:
                raise ValueError("The non-symmetric rule cannot use pc_type cholesky. Use lu.")
            self._choose_operators(options)
            ksp.setFromOptions()
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()

    def _factor(self) -> None:
        """Replace the default preconditioner, which does not suit these coefficients."""
        warnings.warn(
            f"The default preconditioner did not converge in {_PATIENCE} iterations, so the "
            "matrix is now factored. To start with that, give petsc_options with pc_type lu.",
            stacklevel=2,
        )
        tolerances, pc = self.ksp.getTolerances(), PETSc.PC().create(self.system.operator.comm)
        pc.setOptionsPrefix(self.ksp.prefix)
        self.ksp.setPC(pc)
        self._set_up({**self._options, "pc_type": "cholesky" if self._symmetric else "lu"})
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

    def _choose_operators(self, options: Options) -> None:
        singular = self._lowest_eigenvalue > 0
        system, pc, chosen = self.system, self.ksp.getPC(), options.get("pc_type")
        matrix = shell_matrix(system, system.operator.halo)
        assemble = options.get("mat_type") not in (None, "matfree", "shell", "python")
        if assemble and not singular:
            matrix = system.assembled(0.0)
        if chosen in (None, "none", "jacobi"):
            self.ksp.setOperators(matrix)
            if chosen is None and system.operator.space.is_pressure:
                two_point.configure(self.ksp, options, system, matrix)
            elif chosen is None:
                multilevel.configure(pc, options, system, matrix, self._preconditioner_shift)
            return
        assembled = matrix
        if singular or not assemble:
            self._preconditioner_shift = TINY_SHIFT * self._lowest_eigenvalue
            assembled = system.assembled(self._preconditioner_shift)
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
        if self._can_factor and ksp.reason < 0 and ksp.its >= _PATIENCE:
            self._factor()
            self._run(b, x)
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
