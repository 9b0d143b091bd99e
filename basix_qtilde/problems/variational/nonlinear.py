"""A nonlinear problem in a user's own forms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from basix_qtilde.parallel import interrupts
from basix_qtilde.parallel.lifetimes import PythonContext, lasting
from basix_qtilde.problems.variational.eliminator import Eliminator
from basix_qtilde.problems.variational.linear import Loads, compiler_options, functions_for
from basix_qtilde.problems.variational.unknowns import Forms, Unknowns, as_blocks, has_integrals
from basix_qtilde.solvers.callbacks import calling_back, guarded
from basix_qtilde.solvers.convergence import ConvergenceError
from basix_qtilde.solvers.options import Options, PetscOptions
from basix_qtilde.solvers.shell import shell_matrix

_REASONS = {code: name for name, code in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()}


def _jacobian(F: Forms, u: fem.Function | Sequence[fem.Function]) -> Forms:
    F = as_blocks(F)
    if isinstance(F, ufl.Form):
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
        loads: Loads,
        eliminator: Eliminator,
        functions: Sequence[fem.Function],
        bcs: Sequence[fem.DirichletBC],
    ) -> None:
        self._unknowns, self._loads, self._eliminator = unknowns, loads, eliminator
        self._functions, self._bcs = functions, bcs
        self._ends = np.cumsum([0, *(halo.owned for halo in loads.halos)])
        self.size, self.iterations = int(self._ends[-1]), 0

    def begin(self) -> np.ndarray:
        """Read the conditions, and return the first guess."""
        masks, values = self._unknowns.conditions(self._bcs)
        self._fixed, self._given = self._pack(masks) > 0, self._pack(values)
        self.iterations = 0
        return self._owned([each.x.array for each in self._functions])

    def _owned(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(
            [each[: halo.owned] for each, halo in zip(arrays, self._loads.halos, strict=True)]
        )

    def _local(self, x: np.ndarray) -> list[np.ndarray]:
        return [
            halo.extend(each)
            for halo, each in zip(self._loads.halos, np.split(x, self._ends[1:-1]), strict=True)
        ]

    def _pack(self, by_field: Sequence[np.ndarray]) -> np.ndarray:
        self._unknowns.join(by_field, arrays := self._unknowns.zeros())
        return self._owned(arrays)

    def store(self, x: np.ndarray) -> None:
        for function, values in zip(self._functions, self._local(x), strict=True):
            function.x.array[:] = values

    @guarded
    def residual(self, snes: PETSc.SNES, x: PETSc.Vec, y: PETSc.Vec) -> None:
        interrupts.check(snes.comm.tompi4py())
        self.store(x.array_r)
        y.array_w[:] = np.where(
            self._fixed, x.array_r - self._given, self._owned(self._loads.assemble())
        )

    @guarded
    def linearise(self, _: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, __: PETSc.Mat) -> None:
        self.store(x.array_r)
        self._eliminator.refresh()

    @guarded
    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The Jacobian, for the line search."""
        system = self._eliminator.system
        loads = system.multiply(system.from_public(self._unknowns.split(self._local(x.array_r))))
        y.array_w[:] = np.where(self._fixed, x.array_r, self._pack(system.to_public_loads(loads)))

    @guarded
    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Its inverse."""
        loads, given = (
            self._unknowns.split(self._local(x.array_r * mask))
            for mask in (~self._fixed, self._fixed)
        )
        y.array_w[:] = self._pack(self._eliminator.solve(loads, given))
        self.iterations += self._eliminator.iterations


class _SNES(PETSc.SNES):
    """Its own KSP only hands each step to the elimination, so it shows the one that iterates."""

    iterating: PETSc.KSP

    def getKSP(self) -> PETSc.KSP:
        return self.iterating

    def view(self, viewer: PETSc.Viewer | None = None) -> None:
        super().view(viewer)
        self.iterating.view(viewer)


class NonlinearProblem:
    """Stands in for ``dolfinx.fem.petsc.NonlinearProblem``, where the Jacobian has a lumped block.

    PETSc's SNES works on all the fields, and each of its steps is solved as in `LinearProblem`.

    Args:
        F: The residual: a list of forms, or one on a ``ufl.MixedFunctionSpace`` or mixed element.
        u: The Function or Functions that hold the first guess, and then the solution.
        J: The Jacobian; UFL's derivative of F by default.
        petsc_options: ``snes_`` options for the SNES. The others are as in `LinearProblem`.

    The other arguments are those of `LinearProblem`.
    """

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
        entity_maps: object = None,
    ) -> None:
        compiler = compiler_options(P, entity_maps, form_compiler_options, jit_options)
        unknowns, self.u, self.bcs = (
            Unknowns(_jacobian(F, u) if J is None else J),
            u,
            list(bcs or []),
        )
        comm = lasting(unknowns.spaces[0].mesh.comm)
        self._options = options = Options(comm, petsc_options, petsc_options_prefix)
        # This tolerance is enough for Newton's method to converge quadratically.
        eliminator = Eliminator(unknowns, self.bcs, options, compiler, rtol=1e-7)
        self._newton = newton = _Newton(
            unknowns, Loads(F, unknowns, compiler), eliminator, functions_for(unknowns, u), self.bcs
        )
        jacobian = shell_matrix(newton, newton.size, comm)
        self._jacobian = jacobian
        self.solver: PETSc.SNES = _SNES().create(comm)
        self.solver.iterating = eliminator.ksp
        self.solver.setOptionsPrefix(options.prefix)
        self._connect()
        ksp = PETSc.SNES.getKSP(self.solver)
        ksp.setOptionsPrefix(f"{options.prefix}elimination_")
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(newton)
        with options.active():
            self.solver.setFromOptions()

    def _connect(self) -> None:
        self._x, residual = self._jacobian.createVecs()
        self.solver.setFunction(self._newton.residual, residual)
        self.solver.setJacobian(self._newton.linearise, self._jacobian)

    @property
    def iterations(self) -> int:
        """The Krylov iterations of the last `solve`, over all its steps."""
        return self._newton.iterations

    @interrupts.deferring
    def solve(self) -> fem.Function | Sequence[fem.Function]:
        """Solve from the current `u`, into it.

        Raises:
            ConvergenceError: If Newton's method fails. `u` is then the first guess again.
        """
        snes, newton = self.solver, self._newton
        self._x.array_w[:] = guess = newton.begin()
        result = guess
        try:
            with self._options.active(), calling_back():
                snes.solve(None, self._x)
            result = self._x.array_r if snes.reason > 0 else guess
        except (ConvergenceError, ValueError) as cause:
            cause.args = (f"In step {snes.its + 1} of Newton's method: {cause}",)
            raise
        except BaseException as error:
            is_reported = isinstance(error, PETSc.Error) and snes.reason < 0 and not error.__cause__
            self._connect()  # since PETSc may have left its vectors locked
            if not is_reported:  # as it is under snes_error_if_not_converged
                raise
        finally:
            newton.store(result)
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
