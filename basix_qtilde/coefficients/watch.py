"""Whether the Constants and Functions in some expressions have changed."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from basix_qtilde.domain.wrapped import unwrapped
from basix_qtilde.parallel.collective import anywhere


def holders(expressions: Iterable[Expr]) -> list[fem.Constant | fem.Function]:
    """The Constants and Functions in the expressions, in the same order on all ranks."""
    found = {
        each for value in expressions for each in extract_type(value, (fem.Constant, fem.Function))
    }
    return sorted(found, key=lambda each: (isinstance(each, fem.Constant), each.count()))


def entries_of(holder: fem.Constant | fem.Function) -> np.ndarray:
    """The values of a Constant or a Function, not a copy of them."""
    return holder.value if isinstance(holder, fem.Constant) else holder.x.array


class Watch:
    """Counts as changed until `note` is first called.

    Args:
        arrays: More values to watch, as views.
    """

    def __init__(
        self, comm: MPI.Comm, expressions: Iterable[Expr], arrays: Iterable[np.ndarray] = ()
    ) -> None:
        self._comm, self._arrays = comm, [*map(entries_of, holders(expressions)), *arrays]
        self._seen: list[np.ndarray] | None = None

    @classmethod
    def of_forms(cls, comm: MPI.Comm, forms: Iterable[fem.Form]) -> "Watch":
        """Watch all that DOLFINx reads to assemble the forms, mesh coordinates included."""
        arrays = []
        for form in map(unwrapped, forms):
            spaces = [*form.function_spaces, *(each.function_space for each in form.coefficients)]
            meshes = dict.fromkeys([form.mesh, *(V.mesh for V in spaces)])
            arrays += [mesh.geometry.x for mesh in meshes]
            arrays += [each.x.array for each in form.coefficients]
            arrays += [each.value for each in form.constants]
        return cls(comm, (), arrays)

    def changed(self) -> bool:
        """Whether any value differs from the one last noted. Collective."""
        if self._seen is None:
            return True
        pairs = zip(self._arrays, self._seen, strict=True)
        return anywhere(self._comm, not all(np.array_equal(*pair) for pair in pairs))

    def note(self) -> None:
        """Take the current values as the ones to compare with."""
        self._seen = [each.copy() for each in self._arrays]
