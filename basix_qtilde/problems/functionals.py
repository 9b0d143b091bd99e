"""A functional of a problem's last solution, and what must still hold to differentiate it."""

from collections.abc import Iterable, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.sensitivity import assembled_derivative, expressions_in
from basix_qtilde.coefficients.watch import Watch
from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel.collective import anywhere
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.spaces.public import PublicSpace


def watch_of(comm: MPI.Comm, fields: Iterable[Field | None]) -> Watch:
    """One that has noted the current values of these fields."""
    watch = Watch(comm, expressions_in(fields))
    watch.note()
    return watch


class LastSolve:
    """Knows its Functions by their UFL counts, so that it does not keep them alive.

    Attributes:
        derived: The counts of the Functions that were post-processed from it.
    """

    def __init__(
        self, functions: Sequence[fem.Function | None], coefficients: Watch, data: Watch
    ) -> None:
        self._counts = [None if each is None else each.count() for each in functions]
        self._coefficients, self._data = coefficients, data
        self.derived: set[int] = set()

    def loads(self, functional: ufl.Form) -> list[np.ndarray | None]:
        """The derivative in each Function, as a summed local vector; None where there is none."""
        if not isinstance(functional, ufl.Form) or functional.arguments():
            raise TypeError(
                "The functional must be a UFL integral with no test function, such as p**2 * dx."
            )
        held = {each.count(): each for each in functional.coefficients()}
        if self.derived & held.keys():
            raise ValueError(
                "The functional holds a post-processed Function. Use those that solve() returned."
            )
        if not held.keys() & self._counts:
            raise ValueError(
                "The functional holds none of the Functions that the last solve() returned. Each "
                "solve returns new ones, so write it again with those."
            )
        if self._coefficients.changed():
            raise RuntimeError(
                "A coefficient has changed since it was read. Call update() and solve() first."
            )
        if self._data.changed():
            raise RuntimeError("The data have changed since the last solve. Call solve() first.")
        return [_load(functional, held[count]) if count in held else None for count in self._counts]


def _load(functional: ufl.Form, u: fem.Function) -> np.ndarray:
    halo = Halo(u.function_space.mesh.comm, u.x.index_map)
    load = halo.sum(assembled_derivative(functional, u))
    if anywhere(halo.comm, ~np.isfinite(load)):
        raise ValueError(f"The functional's derivative in {u.name} is NaN or infinite.")
    return load


def sigma_load(operator: Condensed, load: np.ndarray | None) -> np.ndarray:
    """A load of `LastSolve.loads` in the order of M⁻¹, with zero ghost entries."""
    inverse = operator.inverse
    x = inverse.layout.zeros() if load is None else inverse.vector(load)
    x[inverse.layout.halo.owned :] = 0
    return x


def u_load(public: PublicSpace, load: np.ndarray | None) -> np.ndarray:
    """A load of `LastSolve.loads` on the sub-grid, as owned entries."""
    if load is None:
        return np.zeros(public.space.halo.owned)
    return public.load(load[: public.basis.layout.halo.owned])
