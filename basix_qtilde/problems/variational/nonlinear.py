"""A nonlinear problem in a user's own forms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from basix_qtilde.parallel import interrupts
from basix_qtilde.parallel.lifetimes import PythonContext
from basix_qtilde.problems.variational.eliminator import Eliminator
from basix_qtilde.problems.variational.problem import Problem
from basix_qtilde.problems.variational.unknowns import Unknowns
from basix_qtilde.problems.variational.user_forms import (
    BilinearForm,
    Compiler,
    Forms,
    Loads,
    as_blocks,
    has_integrals,
)
from basix_qtilde.problems.variational.whole_system import Conditions, WholeSystem
from basix_qtilde.solvers.callbacks import calling_back, guarded
from basix_qtilde.solvers.convergence import ConvergenceError
from basix_qtilde.solvers.krylov import Krylov
from basix_qtilde.solvers.options import PetscOptions
from basix_qtilde.solvers.refinement import tolerance
from basix_qtilde.solvers.shell import shell_matrix

_REASONS = {code: name for name, code in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()}
_STEP_RTOL = 1e-7  # enough for Newton's method to converge quadratically
# These ask no more of the Jacobian than products and solves. The others get the whole matrix.
_ELIMINATING = "newtonls newtontr newtontrdc newtonal ksponly nrichardson ngmres anderson ncg qn ms"


def _jacobian(F: Forms, u: fem.Function | Sequence[fem.Function]) -> Forms:
    F = as_blocks(F)
    if any(isinstance(each, fem.Form) for each in (F if isinstance(F, Sequence) else [F])):
        raise ValueError("A compiled F cannot be differentiated. Give J too, or pass F in UFL.")
    if not isinstance(F, Sequence):
        return ufl.derivative(F, u)
    if isinstance(u, fem.Function):
        raise ValueError("F has several parts, so u must be a list of as many Functions.")
    return [[_derivative(form, each) for each in u] for form in F]


def _derivative(form: Any, u: fem.Function) -> ufl.Form | None:
    if not has_integrals(form) or u not in form.coefficients():
        return None
    part = form.arguments()[0].part()
    return ufl.derivative(form, u, ufl.TrialFunction(u.function_space, part))


class _Newton(PythonContext):
    """What SNES calls. Its vectors hold the owned entries of all the user's Functions."""

    def __init__(
        self,
        unknowns: Unknowns,
        functions: Sequence[fem.Function],
        *,
        loads: Loads,
        eliminator: Eliminator,
        whole: WholeSystem,
        krylov: Krylov,
    ) -> None:
        self._unknowns, self._arrays = unknowns, [each.x.array for each in functions]
        self._loads, self._eliminator, self._whole, self._krylov = loads, eliminator, whole, krylov
        self.size = sum(halo.owned for halo in unknowns.vector_halos)

    def begin(self, bcs: Conditions) -> np.ndarray:
        """Read the conditions, and return the first guess."""
        self._bcs, (self._masks, values) = bcs, self._unknowns.conditions(bcs)
        self._fixed, self._given = map(self._unknowns.owned, (self._masks, values))
        self.iterations, self._norms, self._loosest = 0, list[float](), 0.0
        return self._unknowns.owned(self._arrays)

    def constrained(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._fixed, self._given, x)

    def store(self, x: np.ndarray) -> None:
        for array, values in zip(self._arrays, self._unknowns.local(x), strict=True):
            array[:] = values

    @guarded
    def residual(self, snes: PETSc.SNES, x: PETSc.Vec, y: PETSc.Vec) -> None:
        interrupts.check(snes.comm.tompi4py())
        self.store(x.array_r)
        loads = self._unknowns.owned(self._loads.assemble())
        y.array_w[:] = np.where(self._fixed, x.array_r - self._given, loads)

    @guarded
    def linearise(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, _: PETSc.Mat) -> None:
        if snes.getType() == "newtonls":
            self._choose_forcing_term(snes)
        self.store(x.array_r)
        self._whole.update(self._bcs)
        if not self._whole.is_solved:
            self._eliminator.refresh(self._masks)
        J.assemble()  # which tells one that SNES has put in its place, by differences

    def _choose_forcing_term(self, snes: PETSc.SNES) -> None:
        """Eisenstat and Walker's second choice, to stay below the error of the linearisation.

        The first step is solved in full, so a linear problem takes no other. The last one needs
        only what the SNES asks, but gets four digits, for the fields that its norm hardly sees.
        """
        norms = self._norms
        norms.append(snes.norm)
        if len(norms) > 1 and norms[-2] and norms[-1]:
            enough = min(0.1 * max(snes.rtol * norms[0], snes.atol) / norms[-1], 1e-4)
            self._loosest = min(max(0.1 * (norms[-1] / norms[-2]) ** 2, enough), 1e-3)

    @guarded
    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The Jacobian, for the line search."""
        loads = self._eliminator.multiply(self._unknowns.local(x.array_r))
        y.array_w[:] = np.where(self._fixed, x.array_r, self._unknowns.owned(loads))

    @guarded
    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Only a trust region needs this, so DOLFINx's matrix serves."""
        matrix: Any = self._whole.matrix("A", self._bcs)
        result, source = matrix.createVecs()
        source.array_w[:] = x.array_r
        matrix.multTranspose(source, result)
        y.array_w[:] = result.array_r

    @guarded
    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The Jacobian's inverse."""
        unknowns = self._unknowns
        loads, given = (unknowns.local(x.array_r * mask) for mask in (~self._fixed, self._fixed))
        ksp = self._krylov.ksp
        is_ours = ksp.rtol == _STEP_RTOL and not self._krylov.options.chosen("ksp_rtol")
        with tolerance(ksp, max(ksp.rtol, self._loosest * is_ours)):
            fields = self._eliminator.solve(loads, given, self._arrays)
        unknowns.join(fields, step := unknowns.zeros())
        y.array_w[:] = unknowns.owned(step)
        self.iterations += self._eliminator.iterations


class _SNES(PETSc.SNES):
    """A SNES that shows the KSP which iterates, and not its own, which only hands steps on."""

    def __init__(self, iterating: PETSc.KSP) -> None:
        self.iterating = iterating

    def getKSP(self) -> PETSc.KSP:
        return self.iterating

    def view(self, viewer: PETSc.Viewer | None = None) -> None:
        super().view(viewer)
        if super().getKSP() != self.iterating:
            self.iterating.view(viewer)


class NonlinearProblem(Problem):
    """A nonlinear variational problem, solved by Newton's method with static condensation.

    It stands in for ``dolfinx.fem.petsc.NonlinearProblem``. PETSc's SNES works on all the fields,
    and each of its steps is solved as in `LinearProblem`.

    Args:
        F: The residual: a list of forms, or one on a ``ufl.MixedFunctionSpace`` or mixed element.
        u: The Function or Functions that hold the first guess, and then the solution.
        bcs: Dirichlet conditions, on any fields.
        J: The Jacobian; UFL's derivative of F by default.
        P: A preconditioner of the whole system. With it and a ``pc_type``, nothing is eliminated.
        kind: The PETSc type of `A`, `P_mat`, `b` and `x`, as in DOLFINx.
        petsc_options: ``snes_`` options for the SNES, and the others for the KSP of each step.
        petsc_options_prefix: Their prefix in PETSc's database.
        form_compiler_options: Options for FFCx, as in ``dolfinx.fem.form``.
        jit_options: Options for the C compiler, likewise.
        entity_maps: The maps between meshes, for forms on several, likewise.

    Raises:
        ValueError: If no field has a lumped block in the Jacobian.

    Attributes:
        solver: The SNES. Its ``getKSP()`` gives the KSP that solves each step.
        u: The solution, as `solve` returns it.
    """

    _assembles_often = True

    def __init__(
        self,
        F: Forms,
        u: fem.Function | Sequence[fem.Function],
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        J: Forms | None = None,
        P: Forms | None = None,
        kind: object = None,
        petsc_options: PetscOptions = None,
        petsc_options_prefix: str = "qtilde_",
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        compiler = Compiler(form_compiler_options, jit_options, entity_maps)
        super().__init__(
            BilinearForm(_jacobian(F, u) if J is None else J, u, compiler),
            F,
            u=u,
            bcs=bcs,
            P=P,
            kind=kind,
            options=petsc_options,
            prefix=petsc_options_prefix,
            rtol=_STEP_RTOL,
        )
        self.u, options, whole = u, self._options, self._whole
        self._newton = _Newton(
            self._unknowns,
            self._functions,
            loads=self._loads,
            eliminator=self._eliminator,
            whole=whole,
            krylov=self._krylov,
        )
        self.solver: PETSc.SNES = _SNES(self._krylov.ksp).create(options.comm)
        self.solver.setOptionsPrefix(options.prefix)
        ksp = PETSc.SNES.getKSP(self.solver)
        ksp.setOptionsPrefix(f"{options.prefix}elimination_")
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self._newton)
        self._connect()
        with options.active():
            self.solver.setFromOptions()
        if self._choose_system() and P is not None:
            whole.name_splits(self._functions)

    def _connect(self) -> None:
        """Give the SNES new vectors, its functions, and the Jacobian's matrices."""
        newton, whole, snes = self._newton, self._whole, self.solver
        jacobian = shell_matrix(newton, newton.size, self._options.comm)
        self._x, self._b = (self.A if whole.is_solved else jacobian).createVecs()
        snes.setFunction(newton.residual, self._b)
        if whole.is_solved:
            snes.setKSP(self._krylov.ksp)
            snes.setJacobian(newton.linearise, self.A, self.P_mat or self.A)
        else:
            snes.setJacobian(newton.linearise, jacobian, jacobian)

    def _choose_system(self) -> bool:
        """Turn to the whole system if the SNES or its KSP needs that, and tell whether so."""
        snes, was_whole = self.solver, self._whole.is_solved
        if not self._solves_whole() and (
            snes.getType() not in _ELIMINATING.split() or snes.hasNPC()
        ):
            self._whole.take_over(
                self.bcs, f"this SNES, of type {snes.getType()}, needs its matrix"
            )
        if self._whole.is_solved and not was_whole:
            self._connect()
        return self._whole.is_solved

    @property
    def F(self) -> fem.Form | Sequence[fem.Form]:
        """The compiled residual."""
        return self._linear_forms()

    @property
    def J(self) -> fem.Form | Sequence[Sequence[fem.Form]]:
        """The compiled Jacobian."""
        return self._whole.forms

    @property
    def b(self) -> PETSc.Vec:
        """A copy of the last residual. It is made when first asked for, on all ranks."""
        return self._whole.vectors.get("b") or self._copy_out("b", self._b)

    def _copy_out(self, name: str, vector: PETSc.Vec) -> PETSc.Vec:
        return self._whole.fill(name, self._unknowns.local(vector.array_r))

    @interrupts.deferring
    def solve(self) -> fem.Function | Sequence[fem.Function]:
        """Solve from the current `u`, into it.

        Returns:
            `u`, as it was given.

        Raises:
            ConvergenceError: If Newton's method fails. `u` is then the first guess again.
        """
        snes, newton, is_whole = self.solver, self._newton, self._choose_system()
        result = guess = newton.begin(self.bcs)
        # DOLFINx's matrix has no columns for the fixed DOFs, so no step may move them.
        self._x.array_w[:] = newton.constrained(guess) if is_whole else guess
        try:
            with self._options.active(), calling_back():
                snes.solve(None, self._x)
            result = self._x.array_r.copy() if snes.reason > 0 else guess
        except BaseException as error:
            if isinstance(error, ConvergenceError | ValueError):
                error.args = (f"In step {snes.its + 1} of Newton's method: {error}",)
                raise
            is_reported = isinstance(error, PETSc.Error) and snes.reason < 0 and not error.__cause__
            self._connect()  # since PETSc may have left its vectors locked
            if not is_reported:  # as it is under snes_error_if_not_converged
                error.add_note(f"In step {snes.its + 1} of Newton's method.")
                raise
        finally:
            newton.store(result)
        for name, vector in ("x", self._x), ("b", self._b):
            if name in self._whole.vectors:
                self._copy_out(name, vector)
        self._iterations = snes.getLinearSolveIterations() if is_whole else newton.iterations
        if snes.reason <= 0:
            raise ConvergenceError(
                f"Newton's method did not converge: {_REASONS.get(snes.reason, snes.reason)} after "
                f"{snes.its} steps, with the residual norm at {snes.norm:.3g}. Start from a better "
                "guess, or change the data in smaller steps. If the steps are short, give the "
                "option snes_linesearch_type none."
            )
        if self.iterations:
            self._options.report_unused()
        return self.u
