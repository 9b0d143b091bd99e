"""A user's whole system in PETSc's objects, as DOLFINx's own problems hold it."""

import functools
import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from basix_qtilde.coefficients.watch import Watch
from basix_qtilde.elements.custom import QTildeElement
from basix_qtilde.parallel.collective import anywhere, warn
from basix_qtilde.problems.variational.user_forms import BilinearForm, Forms, as_blocks
from basix_qtilde.solvers import direct
from basix_qtilde.solvers.krylov import USERS_PC, Krylov

Conditions = Sequence[fem.DirichletBC] | None


class _Matrix:
    """The matrix of some compiled forms, assembled again only if anything has changed."""

    def __init__(self, forms: Any, kind: Any, prefix: str) -> None:
        self._forms, self.matrix = forms, fem_petsc.create_matrix(forms, kind)
        self.matrix.setOptionsPrefix(prefix)
        self._comm, flat = self.matrix.comm.tompi4py(), np.ravel(np.array(forms, object))
        self._watch, self._seen = Watch.of_forms(self._comm, filter(None, flat)), None

    def update(self, bcs: Conditions) -> None:
        matrix, bcs = self.matrix, list(bcs or [])
        if anywhere(self._comm, self._seen != (matrix.stateGet(), bcs)) or self._watch.changed():
            matrix.zeroEntries()
            cast(Any, fem_petsc.assemble_matrix)(matrix, self._forms, bcs=bcs)
            matrix.assemble()
            self._seen = matrix.stateGet(), bcs  # type: ignore[assignment]
            self._watch.note()


class WholeSystem:
    """Each form is compiled, and each matrix assembled, only when it is first asked for.

    Attributes:
        is_solved: Whether the KSP has turned to this system, so that nothing is eliminated.
        vectors: Those that have been asked for, by name.
    """

    def __init__(self, a: BilinearForm, P: Forms | None, kind: Any, krylov: Krylov) -> None:
        self._a, self._P, self._kind, self._krylov = a, P, kind, krylov
        self._is_nest = a.unknowns.nested and (kind == "nest" or not isinstance(kind, str | None))
        self._matrices: dict[str, _Matrix] = {}
        self.vectors: dict[str, PETSc.Vec] = {}
        self.is_solved = False

    def __del__(self) -> None:
        """Free the objects on the mesh's communicator, which no later call would do."""
        for each in *self.vectors.values(), *(each.matrix for each in self._matrices.values()):
            each.destroy()

    @functools.cached_property
    def forms(self) -> Any:
        return self._a.compiler(self._a.given)

    @functools.cached_property
    def preconditioner(self) -> Any:
        return None if self._P is None else self._a.compiler(as_blocks(self._P))

    def matrix(self, name: str, bcs: Conditions) -> PETSc.Mat | None:
        """``A`` or ``P_mat``. From now on `update` keeps it current."""
        forms = self.forms if name == "A" else self.preconditioner
        if forms is not None and name not in self._matrices:
            self._matrices[name] = _Matrix(
                forms, self._kind, f"{self._krylov.options.prefix}{name}_"
            )
            self._matrices[name].update(bcs)
        return None if forms is None else self._matrices[name].matrix

    def update(self, bcs: Conditions) -> None:
        for each in self._matrices.values():
            each.update(bcs)

    def fill(self, name: str, arrays: Sequence[np.ndarray]) -> PETSc.Vec:
        """Set ``b`` or ``x`` from local arrays like the user's. Its layout is DOLFINx's."""
        unknowns = self._a.unknowns
        if name not in self.vectors:
            kind = "nest" if self._is_nest else "mpi" if unknowns.nested else None
            self.vectors[name] = fem_petsc.create_vector(unknowns.vector_spaces, kind)
            self.vectors[name].setOptionsPrefix(f"{self._krylov.options.prefix}{name}_")
        vector = self.vectors[name]
        vector.array_w[:] = unknowns.owned(arrays)
        for part in vector.getNestSubVecs() if vector.getType() == "nest" else [vector]:
            part.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        return vector

    def read_options(self, remaining: int) -> None:
        """Apply the user's options to the KSP, less those that can have no effect.

        Args:
            remaining: How many fields are left after the elimination.
        """
        options = self._krylov.options
        if self._P is not None and not self.is_wanted(remaining):
            warn(
                "P is not used, since it preconditions the system before the elimination. To solve "
                "that system with it, choose a pc_type and a Krylov method."
            )
        is_split = options.get("pc_type") == "fieldsplit"
        if is_split and remaining < 2 and self._P is None and not self._is_nest:
            warn(
                "Only one field is left after the elimination, so pc_type fieldsplit and the "
                "options that go with it are passed over for the default solver."
            )
            options.withdraw("ksp_type", "pc_", "fieldsplit_")
        self._krylov.read_options()

    def is_wanted(self, remaining: int) -> bool:
        """Whether the user's preconditioner is meant for the whole system."""
        options = self._krylov.options
        if not options.chosen("pc_type"):
            return False
        if options.get("pc_type") == "fieldsplit":
            return self._P is not None or remaining < 2 or "A" in self._matrices
        return self._P is not None and options.get("ksp_type") != "preonly"

    def take_over(
        self, bcs: Conditions, cause: str = "the preconditioner is set up for it"
    ) -> None:
        """Give the KSP this system from now on."""
        krylov, options, ksp = self._krylov, self._krylov.options, self._krylov.ksp
        warn(f"Nothing is eliminated, and the whole system is solved as in DOLFINx, since {cause}.")
        if krylov.progress.method:  # so it has been set up for the complement
            ksp.reset()
        A = self.matrix("A", bcs)
        ksp.setOperators(A, self.matrix("P_mat", bcs) or A)
        ksp.getPC().setName(name := USERS_PC if options.chosen("pc_type") else "direct")
        ksp.notes, krylov.progress.method = [f"Nothing is eliminated, since {cause}"], name
        krylov.progress.patience, self.is_solved = math.inf, True
        options.forget_defaults()
        options.default(ksp_type="gmres", pc_type="lu")
        direct.choose_package(options)
        krylov.read_options()

    def replace_auxiliary_spaces(self) -> None:
        """A script that comes from Raviart–Thomas elements may give AMS matrices of their size."""
        pc, spaces = self._krylov.ksp.getPC(), self._a.unknowns.vector_spaces
        try:
            splits = pc.getFieldSplitSubKSP() if pc.getType() == "fieldsplit" else []
        except PETSc.Error:  # those of a Schur factorisation exist only once it is set up
            return
        for number, (ksp, V) in enumerate(zip(splits, spaces, strict=False)):
            inner, is_qtilde = ksp.getPC(), isinstance(V.ufl_element(), QTildeElement)
            if is_qtilde and inner.getType() == "hypre" and inner.getHYPREType() in ("ams", "ads"):
                warn(
                    f"AMS and ADS are for Nédélec and Raviart–Thomas elements, so split {number}, "
                    "of a Q̃ field, is factored instead. Leave out P and the pc_type for a far "
                    "faster solve."
                )
                inner.setType("lu")

    def name_splits(self, functions: Sequence[fem.Function]) -> None:
        """Under the names that DOLFINx gives those of a nested matrix."""
        if self._is_nest:
            rows = self._matrices["A"].matrix.getNestISs()[0]
            names = (f"{u.name}_" * (u.name != "f") + str(i) for i, u in enumerate(functions))
            self._krylov.ksp.getPC().setFieldSplitIS(*zip(names, rows, strict=True))
