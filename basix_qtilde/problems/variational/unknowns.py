"""The fields of a user's system, whichever way its forms are grouped."""

import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem

from basix_qtilde.coefficients.integrands import Integrand, split_form
from basix_qtilde.domain.wrapped import unwrapped

Forms: TypeAlias = ufl.Form | Sequence[Any]  # one form, or nested lists of forms and None


def as_blocks(forms: Forms) -> Forms:
    """A form on a ``ufl.MixedFunctionSpace`` as nested lists; anything else as it is."""
    if isinstance(forms, ufl.Form) and any(each.part() is not None for each in forms.arguments()):
        return ufl.extract_blocks(forms)
    if not isinstance(forms, ufl.Form | ufl.ZeroBaseForm | list | tuple):
        raise TypeError(f"Expected a UFL form, or lists of them, not {type(forms).__name__}.")
    return forms


def has_integrals(form: Any) -> bool:
    return isinstance(form, ufl.Form) and not form.empty()


class Unknowns:
    """The spaces of a bilinear form, and the integrands of its blocks.

    Attributes:
        nested: Whether the user has a vector for each field, and not one for a mixed element.
        vector_spaces: Those of the user's vectors.
        spaces: That of each field.
    """

    def __init__(self, a: Forms) -> None:
        a = as_blocks(a)
        self.integrands: dict[tuple[int, int], list[Integrand]] = {}
        self.nested = not isinstance(a, ufl.Form)
        self._places: list[np.ndarray] = []
        self.spaces: Sequence[fem.FunctionSpace]
        if isinstance(a, ufl.Form):
            self._split_mixed(a)
        else:
            self._split_nested(a)
        if any(V.mesh.topology is not self.spaces[0].mesh.topology for V in self.spaces):
            raise ValueError("All the fields must be on one mesh.")
        for V in self.spaces:
            if V.dofmap.index_map_bs != V.dofmap.bs or V.component():
                raise ValueError("A field is part of a mixed space. Use collapse() first.")

    def _split_nested(self, a: Sequence[Any]) -> None:
        if not all(isinstance(row, list | tuple) and len(row) == len(a) for row in a):
            raise ValueError("The bilinear form must be a square list of lists.")
        spaces: dict[int, fem.FunctionSpace] = {}
        for i, j in np.ndindex(len(a), len(a)):
            if not has_integrals(form := a[i][j]):
                continue
            if len(form.arguments()) != 2:
                raise ValueError(f"Block ({i}, {j}) must have a test and a trial function.")
            for field, argument in zip((i, j), form.arguments(), strict=True):
                if (
                    spaces.setdefault(field, argument.ufl_function_space())
                    != argument.ufl_function_space()
                ):
                    raise ValueError(
                        f"Block ({i}, {j}) has another space for field {field} than the others."
                    )
            self.integrands |= split_form(form, functools.partial(_in_block, (i, j)))
        if missing := sorted(set(range(len(a))) - spaces.keys()):
            raise ValueError(f"Field {missing[0]} is in no block.")
        self.spaces = self.vector_spaces = [spaces[field] for field in range(len(a))]

    def _split_mixed(self, a: ufl.Form) -> None:
        spaces = [each.ufl_function_space() for each in a.arguments()]
        if len(spaces) != 2 or spaces[0] != spaces[1]:
            raise ValueError(
                "The bilinear form must have its test and trial functions in one space."
            )
        W = spaces[0]
        self.spaces, self.vector_spaces, components = [W], [W], None
        if W.ufl_element().is_mixed:
            self.spaces, places = zip(
                *(W.sub(i).collapse() for i in range(W.num_sub_spaces)), strict=True
            )
            self._places = [np.ravel(each) for each in places]
            components = [
                (field, each)
                for field, V in enumerate(self.spaces)
                for each in np.ndindex(*V.value_shape)
            ]
        self.integrands = split_form(
            a, lambda _, each: components[each[0]] if components else (0, each)
        )

    def split(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """A local vector for each field, from the user's."""
        return [arrays[0][places] for places in self._places] or list(arrays)

    def join(self, values: Sequence[np.ndarray], arrays: Sequence[np.ndarray]) -> None:
        """The reverse, into the user's arrays."""
        for field, each in enumerate(values):
            if self._places:
                arrays[0][self._places[field]] = each
            else:
                arrays[field][:] = each

    def zeros(self) -> list[np.ndarray]:
        """Local arrays like the user's."""
        return [
            np.zeros(
                V.dofmap.index_map_bs
                * (V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts)
            )
            for V in self.vector_spaces
        ]

    def conditions(
        self, bcs: Sequence[fem.DirichletBC]
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For each field, a mask of the DOFs that the conditions fix, and their current values."""
        masks, values = self.zeros(), self.zeros()
        for bc in bcs:
            space = unwrapped(bc.function_space)
            homes = [i for i, V in enumerate(self.vector_spaces) if unwrapped(V).contains(space)]
            if not homes:
                raise ValueError("A condition in bcs is on a space that is not among the form's.")
            for i in homes:
                masks[i][bc.dof_indices()[0]] = 1
                bc.set(values[i])
        return [mask > 0 for mask in self.split(masks)], self.split(values)


def _in_block(
    block: tuple[int, int], number: int, component: tuple[int, ...]
) -> tuple[int, tuple[int, ...]]:
    return block[number], component
