"""A linear problem in a user's own forms."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer
from petsc4py import PETSc

from basix_qtilde.kernels import build
from basix_qtilde.parallel import interrupts
from basix_qtilde.parallel.collective import warn
from basix_qtilde.parallel.lifetimes import lasting
from basix_qtilde.problems.variational.bases import halo_of
from basix_qtilde.problems.variational.eliminator import Eliminator
from basix_qtilde.problems.variational.unknowns import Forms, Unknowns, as_blocks, has_integrals
from basix_qtilde.solvers.options import Options, PetscOptions


class Loads:
    """Linear forms, one for each of the user's vectors."""

    def __init__(self, L: Forms, unknowns: Unknowns, compiler: Mapping[str, Any]) -> None:
        L = as_blocks(L)
        forms: list[Any] = list(L) if isinstance(L, list | tuple) else [L]
        if (
            len(forms) > len(unknowns.vector_spaces)
            or isinstance(L, list | tuple) != unknowns.nested
        ):
            raise ValueError(
                "The linear form must have one part for each row of the bilinear form."
            )
        self._unknowns, self.forms = unknowns, []
        for number, (form, V) in enumerate(itertools.zip_longest(forms, unknowns.vector_spaces)):
            if has_integrals(form) and [each.ufl_function_space() for each in form.arguments()] != [
                V
            ]:
                raise ValueError(
                    f"Part {number} of the linear form must have one test function, in that "
                    "field's space."
                )
            with build.default_compiler():
                self.forms.append(fem.form(form, **compiler) if has_integrals(form) else None)
        self.halos = [halo_of(V) for V in unknowns.vector_spaces]

    def assemble(self) -> list[np.ndarray]:
        """Local arrays like the user's, summed over the ranks."""
        arrays = self._unknowns.zeros()
        with Timer("qtilde: right-hand side"):
            for form, array, halo in zip(self.forms, arrays, self.halos, strict=True):
                if form:
                    fem.assemble_vector(array, form)
                    halo.sum(array)
        return arrays


def functions_for(
    unknowns: Unknowns, u: fem.Function | Sequence[fem.Function] | None
) -> list[fem.Function]:
    """The user's Functions, checked, or new ones."""
    if u is None:
        return [fem.Function(V, dtype=np.float64) for V in unknowns.vector_spaces]
    functions = [u] if isinstance(u, fem.Function) else list(u)
    if [each.function_space for each in functions] != list(unknowns.vector_spaces):
        raise ValueError("u must be one Function in each of the form's spaces, in their order.")
    return functions


def compiler_options(
    P: object, entity_maps: object, form_compiler_options: dict | None, jit_options: dict | None
) -> dict[str, Any]:
    """The keywords for ``fem.form``, from those of DOLFINx's problems."""
    if entity_maps:
        raise ValueError("entity_maps are not supported: all of a form must be on one mesh.")
    if P is not None:
        warn("P is not used, since it preconditions the system before the elimination.")
    return {"form_compiler_options": form_compiler_options, "jit_options": jit_options}


class LinearProblem:
    """Stands in for ``dolfinx.fem.petsc.LinearProblem``, where some field's own block is lumped.

    Such fields are eliminated node by node, the others are solved for, and the first recovered.

    Args:
        a: Nested lists of forms, a form on a ``ufl.MixedFunctionSpace``, or one on a mixed element.
        L: The linear form, grouped likewise.
        bcs: Dirichlet conditions, on any fields.
        u: The Function or Functions for the solution; new ones by default.
        P, kind, entity_maps: As in DOLFINx. No whole matrix is made, so they have no use.
        petsc_options: Options for the KSP, which acts on the Schur complement.
        petsc_options_prefix: Their prefix in PETSc's database.
        form_compiler_options, jit_options: For the forms that DOLFINx assembles.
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
        entity_maps: object = None,
    ) -> None:
        compiler = compiler_options(P, entity_maps, form_compiler_options, jit_options)
        self._unknowns, self.bcs = Unknowns(a), list(bcs or [])
        self._functions = functions_for(self._unknowns, u)
        comm = lasting(self._unknowns.spaces[0].mesh.comm)
        self._options = Options(comm, petsc_options, petsc_options_prefix)
        self._eliminator = Eliminator(self._unknowns, self.bcs, self._options, compiler)
        self._loads = Loads(L, self._unknowns, compiler)

    @property
    def u(self) -> fem.Function | list[fem.Function]:
        """The solution, as `solve` returns it."""
        return self._functions if self._unknowns.nested else self._functions[0]

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP. Its vectors hold the fields that are not eliminated, in an internal basis."""
        return self._eliminator.ksp

    @property
    def iterations(self) -> int:
        """The Krylov iterations of the last `solve`, inner ones included."""
        return self._eliminator.iterations

    @interrupts.deferring
    def solve(self) -> fem.Function | list[fem.Function]:
        """Solve with the forms' current coefficients, into `u`.

        Raises:
            ConvergenceError: If the solver does not reach its tolerance. `u` is then unchanged.
        """
        unknowns = self._unknowns
        self._eliminator.refresh()
        solution = self._eliminator.solve(
            unknowns.split(self._loads.assemble()), unknowns.conditions(self.bcs)[1]
        )
        unknowns.join(solution, [each.x.array for each in self._functions])
        if self.iterations:
            self._options.report_unused()
        return self.u
