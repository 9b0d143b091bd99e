"""Solving a user's system through its Schur complement."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from basix_qtilde.parallel.collective import anywhere, largest, total, warn
from basix_qtilde.parallel.lifetimes import free_dropped
from basix_qtilde.problems.variational.block_system import BlockSystem
from basix_qtilde.problems.variational.hodge_part import HodgePart, find_hodge_part
from basix_qtilde.problems.variational.schur_complement import SchurComplement
from basix_qtilde.problems.variational.unknowns import Unknowns
from basix_qtilde.solvers import selection
from basix_qtilde.solvers.convergence import ConvergenceError, warn_of_accuracy
from basix_qtilde.solvers.harmonic import HarmonicSolver
from basix_qtilde.solvers.krylov import USERS_PC, Krylov
from basix_qtilde.solvers.options import Options
from basix_qtilde.solvers.refinement import refined_solve
from basix_qtilde.solvers.shell import Shell, shell_matrix

_LARGEST_FACTORED = {2: 1_000_000, 3: 100_000}  # unknowns, by dimension
_ON_THE_MATRIX: dict[str, dict[str, object]] = {
    "direct": {"pc_type": "lu"},
    "additive_schwarz": {
        "pc_type": "asm",
        "sub_pc_factor_shift_type": "nonzero",
        "sub_pc_factor_levels": 1,
    },
}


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

    Where the complement is a Hodge Laplacian, the KSP runs that one's methods. Where it has other
    terms too, those methods precondition it. Any other complement is assembled.

    Args:
        rtol: The KSP's, unless the user sets one.

    Attributes:
        iterations: Those of the last `solve`, inner ones included.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        bcs: Sequence[fem.DirichletBC],
        options: Options,
        compiler: Mapping[str, Any],
        rtol: float = 1e-10,
    ) -> None:
        self._unknowns, self._bcs, self._options, self._compiler = unknowns, bcs, options, compiler
        self.iterations, self._has_splits = 0, False
        self._build()
        if options.get("pc_type") == "fieldsplit" and len(self._schur.ends) < 3:
            warn(
                "Only one field is left after the elimination, so pc_type fieldsplit and the "
                "options that go with it are passed over for the default solver."
            )
            options.withdraw("ksp_type", "pc_", "fieldsplit_")
        self._krylov = Krylov(options, rtol, for_users_pc="fgmres")
        self._krylov.read_options()
        self.ksp = self._krylov.ksp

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
        except BaseException:
            self._stale = (True, True)  # some blocks may have been rebuilt
            raise
        self._stale = (self._stale[0] or changes[0], self._stale[1] or changes[1])

    def _set_up(self) -> None:
        options, is_new = self._options, self._stale[0]
        if is_new:
            self._hodge = find_hodge_part(self.system, self._hodge and self._hodge.operator)
        hodge, name, has_pc = self._hodge, selection.named(options), options.chosen("pc_type")
        # Options for an inner solver ask for one. So does preonly, if nothing else is to solve.
        is_nested = not has_pc and (
            options.chosen("hodge_") or options.get("ksp_type") == "preonly"
        )
        self._factors: np.ndarray | float = 1.0
        if hodge and hodge.exact and not is_nested and name != "additive_schwarz":
            self._solve_hodge_part(hodge, self._krylov, is_new)
        elif hodge and not has_pc and name not in _ON_THE_MATRIX:
            self._solve_hodge_part(hodge, self._inner_krylov, is_new)
            self._precondition_by_hodge_part(hodge)
        else:
            self._inner = None
            self._precondition_on_the_matrix()
        self._stale = (False, False)

    @functools.cached_property
    def _inner_krylov(self) -> Krylov:
        inner = self._options.nested("hodge_")
        if name := self._options.use("qtilde_method"):
            inner.impose(qtilde_method=name)
        return Krylov(inner)

    def _solve_hodge_part(self, hodge: HodgePart, krylov: Krylov, is_new: bool) -> None:
        earlier = self._inner if self._inner and self._inner.krylov is krylov else None
        if is_new or not earlier:
            self._inner = HarmonicSolver(hodge.operator, krylov, earlier)

    def _precondition_by_hodge_part(self, hodge: HodgePart) -> None:
        ksp, schur, inner = self.ksp, self._schur, self._inner
        assert inner is not None
        self._preconditioner = _InnerSolve(inner, hodge.scale, schur.fixed)
        matrix = shell_matrix(Shell(schur.apply), len(schur.fixed), self._options.comm)

        def configure() -> None:
            ksp.setOperators(matrix, matrix)
            description = "An inner solve with the Hodge Laplacian in the system"
            Shell(self._preconditioner, description).precondition(ksp.getPC())

        self._set_up_ksp(inner.linear.ksp.getPC().getName(), configure)

    def _precondition_on_the_matrix(self) -> None:
        options, schur = self._options, self._schur
        assembled, name = schur.assemble(), USERS_PC
        if not options.chosen("pc_type"):
            is_small = assembled.size[0] <= _LARGEST_FACTORED[self.system.domain.n]
            name = selection.named(options) or ("direct" if is_small else "additive_schwarz")
            if name not in _ON_THE_MATRIX:
                raise ValueError(
                    f"qtilde_method '{name}' is not a method for this system, which holds no Hodge "
                    f"Laplacian. It takes {', '.join(_ON_THE_MATRIX)}."
                )
            options.use("qtilde_method")
        self._factors = factors = schur.equilibrate(assembled)
        scaled = Shell(lambda x: factors * schur.apply(factors * x))

        def configure() -> None:
            self.ksp.setOperators(shell_matrix(scaled, len(factors), options.comm), assembled)
            options.default("", **_ON_THE_MATRIX.get(name, {}))
            if options.get("pc_type") == "fieldsplit" and not self._has_splits:
                self._name_splits(assembled.owner_range[0])

        self._set_up_ksp(name, configure)

    def _set_up_ksp(self, name: str, configure: Callable[[], None]) -> None:
        self._has_splits &= not self._krylov.is_broken  # a reset drops them
        self._krylov.note_given_up([])
        self._krylov.progress.patience = math.inf
        self._krylov.set_up(name, "fgmres", configure)
        self._vectors = self.ksp.getOperators()[0].createVecs()

    def _name_splits(self, first: int) -> None:
        """One for each field that is left, under its number in the user's system."""
        pc, ends, homes = self.ksp.getPC(), self._schur.ends, self.system.homes
        names = sorted(homes, key=homes.__getitem__)[len(homes) - len(ends) + 1 :]
        pc.setType("fieldsplit")
        self._has_splits = True
        for name, (start, end) in zip(names, itertools.pairwise(ends), strict=True):
            rows = PETSc.IS().createStride(end - start, first + start, 1, self._options.comm)
            pc.setFieldSplitIS((str(name), rows))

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
                if self._krylov.needs_set_up() or self._stale[1]:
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
        if hodge and inner and inner.krylov is self._krylov:
            _require_balance(inner, load)
            before = self._krylov.progress.iterations
            sigma, x = inner.solve_mixed(load / hodge.scale)
            self.iterations = self._krylov.progress.iterations - before
            return x, hodge.response * sigma[: hodge.operator.inverse.layout.halo.owned]
        before = inner.linear.iterations if inner else 0
        if hodge and inner:
            flexible = ksp.getType() in ("fgmres", "gcr", "fcg", "preonly")
            goal = ksp.rtol / 10 if hodge.exact else 0.05
            self._preconditioner.goal = goal if flexible else None
        x, self.iterations = self._iterate(self._factors * load)
        if inner:  # which may have changed its method
            self.iterations += inner.linear.iterations - before
            ksp.getPC().setName(inner.linear.ksp.getPC().getName())
            ksp.setName(inner.linear.ksp.getName())
        return self._factors * x, None

    def _iterate(self, load: np.ndarray) -> tuple[np.ndarray, int]:
        ksp, progress = self.ksp, self._krylov.progress
        before, ends = progress.iterations, self._schur.ends
        fields = [slice(*pair) for pair in itertools.pairwise(ends) if len(ends) > 2]
        if (size := largest(self._options.comm, load)) == 0:
            return load, 0
        with self._krylov.solving():
            try:
                x, error = refined_solve(
                    ksp, self._vectors, load / size, True, progress, None, fields
                )
            except ConvergenceError as failure:
                raise ConvergenceError(f"{failure} The system may also be singular.") from None
        if error > max(100 * ksp.rtol, 1e-11):
            warn_of_accuracy("The solution", error, ksp.rtol)
        return size * x, progress.iterations - before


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
