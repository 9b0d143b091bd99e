"""What the linear and the nonlinear problem have in common."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dolfinx import fem
from petsc4py import PETSc

from basix_qtilde.coefficients.samplers import vectorised
from basix_qtilde.problems.variational.accuracy import EPS
from basix_qtilde.problems.variational.eliminator import Eliminator
from basix_qtilde.problems.variational.user_forms import BilinearForm, Forms, Loads
from basix_qtilde.problems.variational.whole_system import WholeSystem
from basix_qtilde.solvers.krylov import Krylov
from basix_qtilde.solvers.options import Options, PetscOptions


class Problem:
    """The part of DOLFINx's interface that its two classes share.

    Attributes:
        bcs: The Dirichlet conditions. Each solve reads the list anew.
    """

    _assembles_often = False  # its linear form, which is then worth a longer compilation

    def __init__(
        self,
        a: BilinearForm,
        L: Forms,
        *,
        u: fem.Function | Sequence[fem.Function] | None,
        bcs: Sequence[fem.DirichletBC] | None,
        P: Forms | None,
        kind: object,
        options: PetscOptions,
        prefix: str,
        rtol: float,
    ) -> None:
        self._unknowns, self.bcs = a.unknowns, [] if bcs is None else bcs
        self._functions = a.unknowns.functions(u)
        self._options = Options(a.unknowns.comm, options, prefix)
        self._krylov = Krylov(self._options, max(rtol, 100 * EPS), for_users_pc="fgmres")
        self._eliminator = Eliminator(a, self.bcs, self._krylov)
        compiler = a.compiler
        if self._assembles_often and compiler.jit_options is None:
            compiler = replace(compiler, jit_options=vectorised(a.unknowns.comm, reorder=True))
        self._loads = Loads(L, a.unknowns, compiler)
        self._whole, self._iterations = WholeSystem(a, P, kind, self._krylov), 0
        self._whole.read_options(self._eliminator.remaining)

    def _solves_whole(self) -> bool:
        """Whether nothing is to be eliminated, given what the user has set on the KSP by now."""
        self._krylov.needs_set_up()
        if not self._whole.is_solved and self._whole.is_wanted(self._eliminator.remaining):
            self._whole.take_over(self.bcs)
        if self._whole.is_solved:
            self._whole.replace_auxiliary_spaces()
        return self._whole.is_solved

    def _linear_forms(self) -> Any:
        return self._loads.forms if self._unknowns.nested else self._loads.forms[0]

    @property
    def A(self) -> PETSc.Mat:
        """The matrix of the whole system. It is assembled when first asked for, on all ranks."""
        return self._whole.matrix("A", self.bcs)

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of ``P``, or None. It is assembled when first asked for, on all ranks."""
        return self._whole.matrix("P_mat", self.bcs)

    @property
    def x(self) -> PETSc.Vec:
        """A copy of `u` as one PETSc vector. It is made when first asked for, on all ranks."""
        arrays = [each.x.array for each in self._functions]
        return self._whole.vectors.get("x") or self._whole.fill("x", arrays)

    @property
    def preconditioner(self) -> fem.Form | Sequence[Sequence[fem.Form]] | None:
        """The compiled form ``P``, or None."""
        return self._whole.preconditioner

    @property
    def iterations(self) -> int:
        """The Krylov iterations of the last `solve`, inner ones included."""
        return self._iterations
