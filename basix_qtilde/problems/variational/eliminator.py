"""Solving a user's system through its Schur complement."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer
from petsc4py import PETSc

from basix_qtilde.parallel.collective import anywhere, largest, total, warn
from basix_qtilde.parallel.lifetimes import free_dropped
from basix_qtilde.problems.variational.block_system import BlockSystem
from basix_qtilde.problems.variational.hodge_part import HodgePart, find_hodge_part
from basix_qtilde.problems.variational.schur_complement import SchurComplement
from basix_qtilde.problems.variational.unknowns import Unknowns
from basix_qtilde.solvers import direct
from basix_qtilde.solvers.convergence import ConvergenceError, warn_of_accuracy
from basix_qtilde.solvers.harmonic import HarmonicSolver
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.progress import Progress
from basix_qtilde.solvers.refinement import refined_solve
from basix_qtilde.solvers.shell import Shell, shell_matrix

_LARGEST_FACTORED = {2: 1_000_000, 3: 100_000}  # unknowns, by dimension


class _InnerSolve:
    """The Hodge Laplacian's solver as a preconditioner, no more accurate than is of use.

    Attributes:
        goal: The tolerance of the next application, or None for one of its own preconditioner.
    """

    def __init__(self, solver: HarmonicSolver, scale: float, fixed: np.ndarray) -> None:
        self.solver, self._scale, self._fixed = solver, scale, fixed
        self.goal: float | None = 0.1
        # Other terms may hold the harmonic forms, so they count as the lowest of the others.
        self._lowest = solver.sizes.lowest_eigenvalue() if solver.forms.basis.shape[1] else 1.0

    def __call__(self, load: np.ndarray) -> np.ndarray:
        free = np.where(self._fixed, 0, load / self._scale)
        forms, linear = self.solver.forms, self.solver.linear
        balanced = forms.balanced(free)
        x = (
            linear.precondition(balanced)
            if self.goal is None
            else linear.solve(balanced, self.goal).u
        )
        return np.where(self._fixed, load, forms.remove(x) + forms.part(free) / self._lowest)


class Eliminator:
    """Holds the KSP, and keeps its operators up to date with the forms' coefficients.

    Attributes:
        iterations: Those of the last `solve`, inner ones included.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        bcs: Sequence[fem.DirichletBC],
        options: Options,
        compiler: Mapping[str, Any],
    ) -> None:
        self._unknowns, self._bcs, self._options, self._compiler = unknowns, bcs, options, compiler
        self.iterations, self._progress = 0, Progress(options.comm)
        self._has_splits = False
        self._build()
        if options.get("pc_type") == "fieldsplit" and len(self._schur.ends) < 3:
            warn(
                "Only one field is left after the elimination, so pc_type fieldsplit and the "
                "options that go with it are passed over for the default solver."
            )
            options.withdraw("ksp_type", "pc_", "fieldsplit_")
        self.ksp = PETSc.KSP().create(options.comm)
        self.ksp.setName("basix_qtilde")
        self.ksp.setOptionsPrefix(options.prefix)
        self.ksp.addConvergenceTest(self._progress, prepend=True)
        self.ksp.setType("fgmres")
        self.ksp.setGMRESRestart(60)
        self.ksp.setTolerances(rtol=1e-10, max_it=2000)
        with options.active():
            self.ksp.setFromOptions()
            self.ksp.rtol = float(options.use("ksp_rtol") or self.ksp.rtol)

    def _build(self) -> None:
        self.system = BlockSystem(
            self._unknowns, self._unknowns.conditions(self._bcs)[0], self._compiler
        )
        self._schur, self._stale = SchurComplement(self.system), (True, True)
        self._hodge: HodgePart | None = None
        self._inner: HarmonicSolver | None = None

    def refresh(self) -> None:
        """Follow the coefficients, the mesh if it has moved, and the list of conditions."""
        free_dropped(self._options.comm)
        fixed = zip(self._unknowns.conditions(self._bcs)[0], self.system.public_fixed, strict=True)
        if self.system.domain.has_moved() or anywhere(
            self._options.comm, not all(np.array_equal(*pair) for pair in fixed)
        ):
            self._build()
        try:
            changes = self.system.refresh()
        except Exception:
            self._stale = (True, True)  # some blocks may have been rebuilt
            raise
        self._stale = (self._stale[0] or changes[0], self._stale[1] or changes[1])

    def _set_up(self) -> None:
        ksp, options, schur = self.ksp, self._options, self._schur
        chosen = options.chosen("pc_type")
        if self._stale[0]:
            self._hodge = (
                None
                if chosen
                else find_hodge_part(self.system, self._hodge and self._hodge.operator)
            )
            if self._hodge:
                inner_options = self._inner.options if self._inner else options.nested("hodge_")
                self._inner = HarmonicSolver(self._hodge.operator, inner_options, self._inner)
        self._factors: np.ndarray | float = 1.0
        if self._hodge and self._inner:
            matrix = shell_matrix(Shell(schur.apply), len(schur.fixed), options.comm)
            self._preconditioner = _InnerSolve(self._inner, self._hodge.scale, schur.fixed)
            ksp.setOperators(matrix, matrix)
            name = self._inner.linear.ksp.getPC().getName()
            Shell(self._preconditioner, f"The solver of the Hodge Laplacian: {name}").precondition(
                ksp.getPC()
            )
        else:
            assembled = schur.assemble()
            self._factors = factors = schur.equilibrate(assembled)
            scaled = Shell(lambda x: factors * schur.apply(factors * x))
            matrix = shell_matrix(scaled, len(schur.fixed), options.comm)
            ksp.setOperators(matrix, assembled)
            self._configure_on_the_matrix()
        self._vectors, self._stale = matrix.createVecs(), (False, False)

    def _configure_on_the_matrix(self) -> None:
        ksp, options, schur = self.ksp, self._options, self._schur
        if ksp.getOperators()[1].size[0] <= _LARGEST_FACTORED[self.system.domain.n]:
            options.default(pc_type="lu")
        else:
            options.default(
                pc_type="asm", sub_pc_factor_shift_type="nonzero", sub_pc_factor_levels=1
            )
        pc = ksp.getPC()
        if options.get("pc_type") == "fieldsplit" and not self._has_splits:
            first, numbers = (
                ksp.getOperators()[1].owner_range[0],
                sorted(self.system.homes, key=self.system.homes.__getitem__),
            )
            names = numbers[len(numbers) - len(schur.ends) + 1 :]
            pc.setType("fieldsplit")
            self._has_splits = True
            for name, (start, end) in zip(names, itertools.pairwise(schur.ends), strict=True):
                pc.setFieldSplitIS(
                    (
                        str(name),
                        PETSc.IS().createStride(end - start, first + start, 1, options.comm),
                    )
                )
        if direct.choose_package(options):
            pc.setFromOptions()
        else:
            direct.factor_whole_matrix(ksp, options)

    def solve(self, loads: Sequence[np.ndarray], given: Sequence[np.ndarray]) -> list[np.ndarray]:
        """A local array for each field, from its load and its values on the fixed DOFs."""
        system, schur, comm = self.system, self._schur, self._options.comm
        if anywhere(comm, not all(np.isfinite(each).all() for each in (*loads, *given))):
            raise ValueError("The right-hand side or a boundary value is NaN or infinite.")
        remainder, lifts = system.from_public(loads, loads=True), None
        if anywhere(comm, any(each.any() for each in given)):
            lifts = system.from_public(given)
            remainder = [
                load - each for load, each in zip(remainder, system.multiply(lifts), strict=True)
            ]
        self.iterations, x, sigma = 0, np.empty(0), None
        if len(schur.ends) > 1:
            with self._options.active():
                if self._stale[1]:
                    self._set_up()
                x, sigma = self._solve_reduced(schur.reduce(remainder))
        if sigma is None:
            solution = schur.recover(x, remainder)
        else:
            solution = [system.lumped[0].multiply(remainder[0], inverse=True) + sigma, x]
        return system.to_public(solution if lifts is None else [*map(np.add, solution, lifts)])

    def _solve_reduced(self, load: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The solution, and the σ that it drives if that came with it."""
        ksp, hodge, inner = self.ksp, self._hodge, self._inner
        inner = inner if hodge else None
        before = inner.linear.iterations if inner else 0
        sigma, outer = None, 0
        if (
            hodge
            and inner
            and hodge.exact
            and not self._options.chosen("ksp_type", "ksp_monitor", "ksp_max_it")
        ):
            _require_balance(inner, load)
            inner.linear.ksp.rtol = ksp.rtol
            sigma, x = inner.solve_mixed(load / hodge.scale)
            sigma = hodge.response * sigma[: hodge.operator.inverse.layout.halo.owned]
            ksp.its, ksp.reason = (
                inner.linear.iterations - before,
                ksp.ConvergedReason.CONVERGED_RTOL,
            )
        else:
            if hodge:
                flexible = ksp.getType() in ("fgmres", "gcr", "fcg", "preonly")
                self._preconditioner.goal = (
                    (ksp.rtol / 10 if hodge.exact else 0.05) if flexible else None
                )
            x, outer = self._iterate(self._factors * load)
            x = self._factors * x
        self.iterations = outer + (inner.linear.iterations - before if inner else 0)
        return x, sigma

    def _iterate(self, load: np.ndarray) -> tuple[np.ndarray, int]:
        ksp, before = self.ksp, self._progress.iterations
        if (size := largest(self._options.comm, load)) == 0:
            return load, 0
        with Timer("qtilde: solve"), self._progress.shown():
            try:
                x, error = refined_solve(ksp, self._vectors, load / size, True, self._progress)
            except ConvergenceError as failure:
                raise ConvergenceError(f"{failure} The system may also be singular.") from None
        if error > max(100 * ksp.rtol, 1e-11):
            warn_of_accuracy("The solution", error, ksp.rtol)
        return size * x, self._progress.iterations - before


def _require_balance(solver: HarmonicSolver, load: np.ndarray) -> None:
    comm = solver.operator.comm
    unbalanced, gross = (
        solver.forms.coefficients(load),
        total(comm, np.abs(load) @ abs(solver.forms.basis)),
    )
    if (np.abs(unbalanced) > 1e-7 * gross).any():
        raise ValueError(
            f"The system is singular, with a kernel of dimension {len(gross)}, and the right-hand "
            "side does not balance against it. Balance the sources, or add a condition."
        )
