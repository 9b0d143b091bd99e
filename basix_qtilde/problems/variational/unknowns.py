"""The fields of a user's system, whichever way its spaces are grouped."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from basix_qtilde.domain.wrapped import unwrapped
from basix_qtilde.elements.custom import QTildeElement
from basix_qtilde.parallel import sparse
from basix_qtilde.parallel.halo import Halo


def halo_of(V: fem.FunctionSpace) -> Halo:
    """The halo of a Function's array, with any blocks unrolled."""
    index_map, width = V.dofmap.index_map, V.dofmap.index_map_bs
    halo = Halo(V.mesh.comm, index_map)
    return halo if width == 1 else halo.widened(width)


def _holds_qtilde(element: Any) -> bool:
    return isinstance(element, QTildeElement) or any(map(_holds_qtilde, element.sub_elements))


def _parts(V: fem.FunctionSpace, always: bool = False) -> Iterator[fem.FunctionSpace]:
    """A mixed space is taken apart as far as it takes to reach its Q̃ elements."""
    if V.ufl_element().is_mixed and (always or _holds_qtilde(V.ufl_element())):
        for number in range(V.num_sub_spaces):
            yield from _parts(V.sub(number))
    else:
        yield V


class Unknowns:
    """A user has one vector for each row of the form. One on a mixed element holds several fields.

    Attributes:
        nested: Whether the user's forms and Functions come in lists.
        vector_spaces, vector_halos: Those of the user's vectors.
        spaces, halos: Those of the fields.
        fields: For each of the user's vectors, the numbers of its fields.
    """

    def __init__(self, vector_spaces: Sequence[fem.FunctionSpace], nested: bool) -> None:
        if any(V.component() for V in vector_spaces):
            raise ValueError("A field is part of a mixed space. Use collapse() first.")
        self.vector_spaces, self.nested = list(vector_spaces), nested
        self.vector_halos = [halo_of(V) for V in vector_spaces]
        self.comm = self.vector_halos[0].comm
        self.spaces: list[fem.FunctionSpace] = []
        self.halos: list[Halo] = []
        self.fields: list[range] = []
        self._places: list[tuple[int, np.ndarray | slice]] = []  # the vector, and where in it
        for vector, W in enumerate(vector_spaces):
            first = len(self.spaces)
            for part in _parts(W, always=not nested):
                V, places = (W, []) if part is W else part.collapse()
                self.spaces.append(V)
                self.halos.append(self.vector_halos[vector] if V is W else halo_of(V))
                self._places.append((vector, slice(None) if V is W else np.ravel(places)))
            self.fields.append(range(first, len(self.spaces)))

    def field_of(self, vector: int, component: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
        """The field to which a component of an argument belongs, and the component of that."""
        fields = self.fields[vector]
        if self.spaces[fields[0]] is self.vector_spaces[vector]:
            return fields[0], component
        flat = [(i, each) for i in fields for each in np.ndindex(*self.spaces[i].value_shape)]
        return flat[component[0]]

    def part(self, field: int, array: np.ndarray) -> np.ndarray:
        """A field's local entries, from those of its vector."""
        return array[self._places[field][1]]

    def put(self, field: int, values: np.ndarray, array: np.ndarray) -> None:
        """Store a field's local entries in those of its vector."""
        array[self._places[field][1]] = values

    def selection(self, field: int) -> PETSc.Mat | None:
        """The matrix of `part`, or None if the field is the whole vector."""
        vector, places = self._places[field]
        if isinstance(places, slice):
            return None
        halo, owned = self.vector_halos[vector], self.halos[field].owned
        return sparse.selection(halo.global_indices()[places[:owned]], halo.owned, self.comm)

    def split(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """A local array for each field, from the user's."""
        return [arrays[vector][places] for vector, places in self._places]

    def join(self, values: Sequence[np.ndarray], arrays: Sequence[np.ndarray]) -> None:
        """Store a local array for each field in the user's."""
        for (vector, places), each in zip(self._places, values, strict=True):
            arrays[vector][places] = each

    def zeros(self, dtype: Any = PETSc.ScalarType) -> list[np.ndarray]:
        """Local arrays like the user's."""
        return [np.zeros(halo.size, dtype) for halo in self.vector_halos]

    def owned(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """The entries of a PETSc vector of the whole system, from the user's local arrays."""
        pairs = zip(arrays, self.vector_halos, strict=True)
        return np.concatenate([each[: halo.owned] for each, halo in pairs])

    def local(self, x: np.ndarray) -> list[np.ndarray]:
        """The user's local arrays, from the entries of a PETSc vector of the whole system."""
        parts = np.split(x, np.cumsum([halo.owned for halo in self.vector_halos[:-1]], dtype=int))
        return [halo.extend(each) for halo, each in zip(self.vector_halos, parts, strict=True)]

    def conditions(
        self, bcs: Sequence[fem.DirichletBC] | None
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Like the user's arrays, a mask of the DOFs that the conditions fix, and their values."""
        masks, values = self.zeros(bool), self.zeros()
        for bc in bcs or ():
            space = unwrapped(bc.function_space)
            homes = [i for i, V in enumerate(self.vector_spaces) if unwrapped(V).contains(space)]
            if not homes:
                raise ValueError("A condition in bcs is on a space that is not among the form's.")
            for i in homes:
                masks[i][bc.dof_indices()[0]] = True
                bc.set(values[i])
        for halo, mask, given in zip(self.vector_halos, masks, values, strict=True):
            halo.forward(mask)
            halo.forward(given)
        return masks, values

    def functions(self, u: fem.Function | Sequence[fem.Function] | None) -> list[fem.Function]:
        """The user's Functions, checked, or new ones."""
        if u is None:
            return [fem.Function(V, dtype=PETSc.ScalarType) for V in self.vector_spaces]
        functions = [u] if isinstance(u, fem.Function) else list(u)
        if [each.function_space for each in functions] != self.vector_spaces:
            raise ValueError("u must be one Function in each of the form's spaces, in their order.")
        return functions
