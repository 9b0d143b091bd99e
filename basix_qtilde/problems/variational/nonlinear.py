"""A nonlinear problem in a user's own forms."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from basix_qtilde.parallel.lifetimes import PythonContext, lasting
from basix_qtilde.problems.variational.eliminator import Eliminator
from basix_qtilde.problems.variational.linear import Loads, compiler_options, functions_for
from basix_qtilde.problems.variational.unknowns import Forms, Unknowns, as_blocks, has_integrals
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
    """What SNES calls. Its vectors hold the owned entries of all the user's Functions.

    Attributes:
        error: What a call last raised, which PETSc would hide behind an error code.
    """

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
        self.error: Exception | None = None

    def begin(self) -> np.ndarray:
        """Read the conditions, and return the first guess."""
        masks, values = self._unknowns.conditions(self._bcs)
        self._fixed, self._given = self._pack(masks) > 0, self._pack(values)
        self.iterations, self.error = 0, None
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

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.error = error
            raise

    def residual(self, _: PETSc.SNES, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.store(x.array_r)
        y.array_w[:] = np.where(
            self._fixed, x.array_r - self._given, self._owned(self._loads.assemble())
        )

    def linearise(self, _: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, __: PETSc.Mat) -> None:
        with self._reporting():
            self.store(x.array_r)
            self._eliminator.refresh()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The Jacobian, for the line search."""
        system = self._eliminator.system
        loads = system.multiply(system.from_public(self._unknowns.split(self._local(x.array_r))))
        y.array_w[:] = np.where(self._fixed, x.array_r, self._pack(system.to_public_loads(loads)))

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Its inverse."""
        with self._reporting():
            loads, given = (
                self._unknowns.split(self._local(x.array_r * mask))
                for mask in (~self._fixed, self._fixed)
            )
            y.array_w[:] = self._pack(self._eliminator.solve(loads, given))
            self.iterations += self._eliminator.iterations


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
        options.default(ksp_rtol=1e-7)  # enough for Newton's method to converge quadratically
        eliminator = Eliminator(unknowns, self.bcs, options, compiler)
        self._newton = newton = _Newton(
            unknowns, Loads(F, unknowns, compiler), eliminator, functions_for(unknowns, u), self.bcs
        )
        jacobian = shell_matrix(newton, newton.size, comm)
        self._x, residual = jacobian.createVecs()
        self.solver: PETSc.SNES = PETSc.SNES().create(comm)
        self.solver.setOptionsPrefix(options.prefix)
        self.solver.setFunction(newton.residual, residual)
        self.solver.setJacobian(newton.linearise, jacobian)
        ksp = self.solver.getKSP()
        ksp.setOptionsPrefix(f"{options.prefix}elimination_")
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(newton)
        with options.active():
            self.solver.setFromOptions()

    @property
    def iterations(self) -> int:
        """The Krylov iterations of the last `solve`, over all its steps."""
        return self._newton.iterations

    def solve(self) -> fem.Function | Sequence[fem.Function]:
        """Solve from the current `u`, into it.

        Raises:
            ConvergenceError: If Newton's method fails. `u` is then the first guess again.
        """
        snes, newton = self.solver, self._newton
        self._x.array_w[:] = guess = newton.begin()
        try:
            with self._options.active():
                snes.solve(None, self._x)
        except (PETSc.Error, SystemError):
            if newton.error is None and snes.reason >= 0:
                raise
        finally:
            newton.store(self._x.array_r if snes.reason > 0 and newton.error is None else guess)
        if (cause := newton.error) is not None:
            newton.error = None
            raise type(cause)(f"In step {snes.its + 1} of Newton's method: {cause}")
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
