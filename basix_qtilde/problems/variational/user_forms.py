"""A user's forms, as given and as DOLFINx compiles them."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import Timer
from petsc4py import PETSc

from basix_qtilde.coefficients.integrands import with_one_set_of_tags
from basix_qtilde.domain.wrapped import unwrapped
from basix_qtilde.kernels import build
from basix_qtilde.problems.variational.unknowns import Unknowns

Form: TypeAlias = ufl.Form | fem.Form
Forms: TypeAlias = Form | Sequence[Any]  # one form, or nested lists of forms and None
Block: TypeAlias = tuple[int, int]  # a row and a column


def as_blocks(forms: Forms) -> Forms:
    """A form on a ``ufl.MixedFunctionSpace`` as nested lists; anything else as it is."""
    if isinstance(forms, ufl.Form) and any(each.part() is not None for each in forms.arguments()):
        return ufl.extract_blocks(forms)
    if isinstance(forms, np.ndarray):
        return forms.tolist()
    if not isinstance(forms, Form | ufl.ZeroBaseForm | Sequence) or isinstance(forms, str):
        raise TypeError(f"Expected a form, or lists of them, not {type(forms).__name__}.")
    return forms


def has_integrals(form: Any) -> bool:
    """False for None and for the ways to write zero. Anything else that is no form is an error."""
    if isinstance(form, Form):
        return not form.empty() if isinstance(form, ufl.Form) else bool(form.integral_types)
    if not (form is None or isinstance(form, ufl.ZeroBaseForm) or form == 0):
        raise TypeError(f"Expected a form or None, not {type(form).__name__}.")
    return False


def _spaces_of(form: Form) -> list[Any]:
    """The spaces of a form's arguments. A compiled form has only DOLFINx's C++ objects."""
    if isinstance(form, fem.Form):
        return form.function_spaces
    return [each.ufl_function_space() for each in form.arguments()]


def _is_same(first: Any, second: Any) -> bool:
    return unwrapped(first) is unwrapped(second) or (
        type(first) is type(second) and first == second
    )


@dataclass(frozen=True)
class Compiler:
    """``fem.form`` with the keywords of a user's problem. It passes a compiled form through."""

    form_compiler_options: Mapping[str, Any] | None = None
    jit_options: dict | None = None
    entity_maps: Sequence[Any] | None = None

    def __call__(self, forms: Any) -> Any:
        if isinstance(forms, Sequence):
            return [self(each) for each in forms]
        if isinstance(forms, ufl.Form):
            forms = None if forms.empty() else with_one_set_of_tags(forms)
        with build.default_compiler():
            return fem.form(
                forms,
                dtype=PETSc.ScalarType,
                form_compiler_options=dict(self.form_compiler_options or {}),
                jit_options=self.jit_options,
                entity_maps=self.entity_maps,
            )


class BilinearForm:
    """The left side of a user's system.

    Args:
        u: The user's Functions, which tell the spaces of compiled forms.

    Attributes:
        given: The form, or nested lists of forms.
        forms: Those that are not zero, by the numbers of the user's vectors.
    """

    def __init__(
        self, a: Forms, u: fem.Function | Sequence[fem.Function] | None, compiler: Compiler
    ) -> None:
        self.given, self.compiler = as_blocks(a), compiler
        nested = isinstance(self.given, Sequence)
        rows: Any = self.given if nested else [[self.given]]
        if not all(isinstance(row, Sequence) and len(row) == len(rows) for row in rows):
            raise ValueError("The bilinear form must be a square list of lists.")
        blocks = itertools.product(range(len(rows)), repeat=2)
        self.forms: dict[Block, Form] = {
            (i, j): rows[i][j] for i, j in blocks if has_integrals(rows[i][j])
        }
        functions = [u] if isinstance(u, fem.Function) else list(u or [])
        self.unknowns = Unknowns(self._spaces(len(rows), functions), nested)

    def _spaces(self, count: int, functions: Sequence[fem.Function]) -> list[fem.FunctionSpace]:
        spaces: dict[int, Any] = {}
        for block, form in self.forms.items():
            if len(own := _spaces_of(form)) != 2:
                raise ValueError(f"Block {block} must have a test and a trial function.")
            for field, V in zip(block, own, strict=True):
                if not _is_same(spaces.setdefault(field, V), V):
                    raise ValueError(
                        f"Block {block} has another space for field {field} than the others. A "
                        "field must have its test and trial functions in one space."
                    )
                spaces[field] = V if isinstance(V, fem.FunctionSpace) else spaces[field]
        for field in range(count):
            if field not in spaces:
                raise ValueError(f"Field {field} is in no block.")
            if not isinstance(spaces[field], fem.FunctionSpace):
                V = functions[field].function_space if len(functions) == count else None
                if not _is_same(V, spaces[field]):
                    raise ValueError(
                        "With compiled forms, u must be given: one Function in each of the form's "
                        "spaces, in their order."
                    )
                spaces[field] = V
        return [spaces[field] for field in range(count)]

    def blocks_of(self, vectors: Block) -> list[Block]:
        """The pairs of fields that one of the forms may couple."""
        rows, columns = (self.unknowns.fields[each] for each in vectors)
        return list(itertools.product(rows, columns))

    def vectors_of(self, block: Block) -> Block:
        """The form in which a pair of fields meets."""
        fields = self.unknowns.fields
        row, column = (next(i for i, own in enumerate(fields) if each in own) for each in block)
        return row, column


class Loads:
    """Linear forms, one for each of the user's vectors.

    Attributes:
        forms: As DOLFINx compiles them, with a zero form for None.
    """

    def __init__(self, L: Forms, unknowns: Unknowns, compiler: Compiler) -> None:
        L, spaces = as_blocks(L), unknowns.vector_spaces
        forms: list[Any] = list(L) if isinstance(L, Sequence) else [L]
        if len(forms) > len(spaces) or isinstance(L, Sequence) != unknowns.nested:
            raise ValueError(
                "The linear form must have one part for each row of the bilinear form."
            )
        self._unknowns, self.forms = unknowns, []
        for number, (form, V) in enumerate(itertools.zip_longest(forms, spaces)):
            if not has_integrals(form):
                form = ufl.ZeroBaseForm((ufl.TestFunction(V),))
            elif [_is_same(each, V) for each in _spaces_of(form)] != [True]:
                raise ValueError(
                    f"Part {number} of the linear form must have one test function, in that "
                    "field's space."
                )
            self.forms.append(compiler(form))

    def assemble(self) -> list[np.ndarray]:
        """Local arrays like the user's, summed over the ranks."""
        arrays = self._unknowns.zeros()
        with Timer("qtilde: right-hand side"):
            for form, array, halo in zip(
                self.forms, arrays, self._unknowns.vector_halos, strict=True
            ):
                fem.assemble_vector(array, form)
                halo.sum(array)
        return arrays
