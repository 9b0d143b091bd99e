"""A linear problem in a user's own forms."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from basix_qtilde.parallel import interrupts
from basix_qtilde.problems.variational.problem import Problem
from basix_qtilde.problems.variational.user_forms import BilinearForm, Compiler, Forms
from basix_qtilde.solvers.options import PetscOptions
from basix_qtilde.solvers.refinement import refined_solve


class LinearProblem(Problem):
    """A linear variational problem, solved by static condensation of its lumped fields.

    It stands in for ``dolfinx.fem.petsc.LinearProblem``. Each field whose own block is under
    `lumped_dx` is eliminated node by node, and recovered once the others are solved for.

    Args:
        a: Nested lists of forms, a form on a ``ufl.MixedFunctionSpace``, or one on a mixed element.
        L: The linear form, grouped likewise.
        bcs: Dirichlet conditions, on any fields.
        u: The Function or Functions for the solution; new ones by default. Compiled forms need it.
        P: A preconditioner of the whole system. With it and a ``pc_type``, nothing is eliminated.
        kind: The PETSc type of `A`, `P_mat`, `b` and `x`, as in DOLFINx.
        petsc_options: Options for the KSP, which acts on the Schur complement.
        petsc_options_prefix: Their prefix in PETSc's database.
        form_compiler_options: Options for FFCx, as in ``dolfinx.fem.form``.
        jit_options: Options for the C compiler, likewise.
        entity_maps: The maps between meshes, for forms on several, likewise.

    Raises:
        ValueError: If no field has a lumped block.
    """

    def __init__(
        self,
        a: Forms,
        L: Forms,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | Sequence[fem.Function] | None = None,
        P: Forms | None = None,
        kind: object = None,
        petsc_options: PetscOptions = None,
        petsc_options_prefix: str = "qtilde_",
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        super().__init__(
            BilinearForm(a, u, Compiler(form_compiler_options, jit_options, entity_maps)),
            L,
            u=u,
            bcs=bcs,
            P=P,
            kind=kind,
            options=petsc_options,
            prefix=petsc_options_prefix,
            rtol=1e-10,
        )
        self._u = self._functions if self._unknowns.nested else self._functions[0]
        if self._solves_whole():
            self._whole.name_splits(self._functions)

    @property
    def u(self) -> fem.Function | list[fem.Function]:
        """The solution, as `solve` returns it."""
        return self._u

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP. Its vectors hold the fields that are not eliminated, in an internal basis."""
        return self._krylov.ksp

    @property
    def a(self) -> fem.Form | Sequence[Sequence[fem.Form]]:
        """The compiled bilinear form."""
        return self._whole.forms

    @property
    def L(self) -> fem.Form | Sequence[fem.Form]:
        """The compiled linear form."""
        return self._linear_forms()

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side of `A`. It is assembled when first asked for, on all ranks."""
        return self._whole.vectors.get("b") or self._whole.fill("b", self._right_side())

    def _right_side(self) -> list[np.ndarray]:
        unknowns, (masks, given) = self._unknowns, self._unknowns.conditions(self.bcs)
        rows: Any = self.a if unknowns.nested else [[self.a]]
        bcs = fem.bcs_by_block(cast(Any, fem.extract_function_spaces(rows, 1)), self.bcs or [])
        arrays = self._loads.assemble()
        for array, row, halo in zip(arrays, rows, unknowns.vector_halos, strict=True):
            fem.apply_lifting(lifted := np.zeros_like(array), row, bcs)
            array += halo.sum(lifted)
        return [np.where(*each) for each in zip(masks, given, arrays, strict=True)]

    @interrupts.deferring
    def solve(self) -> fem.Function | list[fem.Function]:
        """Solve with the forms' current coefficients and the current ``bcs``, into `u`.

        Returns:
            `u`, which is one Function for a mixed element, and else a list of the fields.

        Raises:
            ConvergenceError: If the solver does not reach its tolerance. `u` is then unchanged.
            ValueError: If a node's block is singular, or a coefficient is not finite.
        """
        unknowns, arrays = self._unknowns, [each.x.array for each in self._functions]
        is_whole = self._solves_whole()
        self._whole.update(self.bcs)
        if "b" in self._whole.vectors:
            self._whole.fill("b", self._right_side())
        if is_whole:
            solution = unknowns.split(unknowns.local(self._solve_whole()))
        else:
            fixed, given = unknowns.conditions(self.bcs)
            self._eliminator.refresh(fixed)
            solution = self._eliminator.solve(self._loads.assemble(), given)
            self._iterations = self._eliminator.iterations
        unknowns.join(solution, arrays)
        if "x" in self._whole.vectors:
            self._whole.fill("x", arrays)
        if self.iterations:
            self._options.report_unused()
        return self.u

    def _solve_whole(self) -> np.ndarray:
        krylov, before = self._krylov, self._krylov.progress.iterations
        with krylov.solving():
            load = self.b.array_r.copy()
            x, _ = refined_solve(
                krylov.ksp, (self.x, self.b), load, checked=True, progress=krylov.progress
            )
            self._whole.fill("b", self._unknowns.local(load))
        self._iterations = krylov.progress.iterations - before
        return x
