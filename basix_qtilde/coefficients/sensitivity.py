"""The chain rule, from a functional's derivative in a field's samples to that in a control."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.core.expr import Expr

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.jumps import may_jump, one_sided_sampler
from basix_qtilde.coefficients.samplers import Sampler, sampler_of
from basix_qtilde.coefficients.values import Accepted, accept
from basix_qtilde.coefficients.watch import entries_of, holders
from basix_qtilde.domain.maps import Side
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.kernels import build
from basix_qtilde.parallel.collective import anywhere, together, total

Control: TypeAlias = fem.Function | fem.Constant
# Cells, the number of a grid, and the derivative in the samples there. Its shape is
# (cells, points, m) for a datum, and (cells, points, m, m) for a coefficient.
Weighted: TypeAlias = Iterable[tuple[np.ndarray, int, np.ndarray]]


def expressions_in(fields: Iterable[Field | None]) -> list[Expr]:
    """The UFL expressions, Constants and Functions that the user gave for these."""
    values = (value for field in fields if field for _, value, _ in field.sources())
    return [value for value in values if isinstance(value, Expr)]


class Sensitivity:
    """Sums the derivative in one control over all the places where it enters.

    Attributes:
        used: Whether anything has depended on it.
    """

    def __init__(self, domain: Domain, control: Control) -> None:
        if not isinstance(control, fem.Function | fem.Constant):
            raise TypeError(
                f"The control must be a Function or a Constant, not {type(control).__name__}."
            )
        self._domain, self.control, self.used = domain, control, False
        self._sum = np.zeros(entries_of(control).size)

    def enters(self, field: Field | None) -> bool:
        return any(each is self.control for each in holders(expressions_in([field])))

    def add(
        self,
        field: Field,
        grids: Sequence[Grid],
        weighted: Weighted,
        sides: Sequence[Side] | None = None,
        one_sided: bool = False,
    ) -> None:
        """Add the derivative of a field's weighted samples, if the field holds the control."""
        chains = [
            (chain, mask)
            for part, value, mask in field.sources()
            if (chain := self._chain(part, value, grids, sides, one_sided))
        ]
        with together(self._domain.comm):
            for cells, number, weights in weighted if chains else ():
                for chain, mask in chains:
                    if mask is None:
                        chain(cells, number, weights)
                    elif mask[cells].any():
                        chain(cells[mask[cells]], number, weights[mask[cells]])

    def _chain(
        self,
        field: Field,
        value: Accepted,
        grids: Sequence[Grid],
        sides: Sequence[Side] | None,
        one_sided: bool,
    ) -> Callable[[np.ndarray, int, np.ndarray], None] | None:
        control, domain = self.control, self._domain
        if isinstance(value, np.ndarray):
            return None
        if not isinstance(value, Expr):
            middles = [Grid(domain, grid.points[[len(grid.points) // 2]]) for grid in grids]
            read = sampler_of(value, field.name, field.given_shapes, middles, sides)
            return functools.partial(self._refuse_if_it_enters, field.name, read)
        if not self._holds_control(value, field.name):
            return None
        uniform, sample = field.cellwise, None
        if value is not control or not uniform:
            if (slopes := self._derivative(value)) is None:
                return None
            prepare = functools.partial(
                sampler_of, accept(domain, slopes, field.name, [slopes.ufl_shape]), field.name, []
            )
            if uniform:
                sample = prepare([Grid.tensor(domain, np.array([0.5]))], None)
            elif one_sided and may_jump(value):
                sample = one_sided_sampler(prepare, grids, sides)
            else:
                sample = prepare(grids, sides)

        def chain(cells: np.ndarray, number: int, weights: np.ndarray) -> None:
            if sides and weights.ndim == 3 and weights.shape[2] > 1 and not value.ufl_shape:
                normals = grids[number].at(cells).normals(sides[number])[0]
                weights = (weights * normals).sum(axis=2, keepdims=True)
            weights = _narrowed(weights.sum(1, keepdims=True) if uniform else weights, value)
            if sample:
                found = sample(cells, 0 if uniform else number)
                found = found.reshape(*found.shape[:2], weights.shape[2], -1)
                weights = np.einsum("cpv,cpvd->cd", weights, found)
            self._add_cells(cells, weights.reshape(len(cells), -1))

        return chain

    def _holds_control(self, value: Expr, name: str) -> bool:
        found, entries = holders([value]), entries_of(self.control)
        others = (entries_of(each) for each in found if each is not self.control)
        if anywhere(self._domain.comm, any(np.may_share_memory(entries, x) for x in others)):
            raise ValueError(
                f"{name} holds another Function on the control's values. Take the parts of a "
                "control by ufl.split, not by sub()."
            )
        holds = any(each is self.control for each in found)
        self.used = self.used or holds
        return holds

    def _derivative(self, value: Expr) -> Expr | None:
        """The derivative of the value's entries in the control, as a vector; None for zero."""
        control = self.control
        if isinstance(control, fem.Function):
            slopes = ufl.derivative(value, control, ufl.TestFunction(control.function_space))
        else:
            variable = ufl.variable(control)
            slopes = ufl.diff(ufl.replace(value, {control: variable}), variable)
        slopes = expand_derivatives(slopes)
        if isinstance(slopes, ufl.classes.Zero):
            return None
        return ufl.as_vector([slopes[index] for index in np.ndindex(*slopes.ufl_shape)])

    def _add_cells(self, cells: np.ndarray, values: np.ndarray) -> None:
        if isinstance(self.control, fem.Constant):
            self._sum += values.sum(axis=0)
        else:
            dofmap = self.control.function_space.dofmap
            dofs = dofmap.list[cells, :, None] * dofmap.bs + np.arange(dofmap.bs)
            np.add.at(self._sum, dofs.ravel(), values.ravel())

    def _refuse_if_it_enters(
        self, name: str, read: Sampler, cells: np.ndarray, number: int, _: np.ndarray
    ) -> None:
        """A callable hides what it depends on, so the control is moved to find out."""
        entries, before = entries_of(self.control), read(cells, number).copy()
        kept = entries.copy()
        try:
            entries += 1e-3 * (np.abs(entries).max(initial=0) or 1)
            moved = not np.array_equal(read(cells, number), before, equal_nan=True)
        finally:
            entries[...] = kept
        if moved:
            raise ValueError(
                f"The control enters {name} through a callable, which cannot be differentiated. "
                "Write that as a UFL expression."
            )

    def add_functional(self, functional: ufl.Form) -> None:
        """The derivative of an integral in which the control itself stands."""
        control: Any = self.control
        if not any(
            [
                self._holds_control(each.integrand(), "The functional")
                for each in functional.integrals()
            ]
        ):
            return
        if isinstance(control, fem.Function):
            self._sum += assembled_derivative(functional, control)
            return
        variable = ufl.variable(control)
        direction = fem.Constant(control.ufl_domain(), np.zeros(control.ufl_shape))

        def slope(integrand: Expr) -> Expr:
            slopes = ufl.diff(ufl.replace(integrand, {control: variable}), variable)
            return expand_derivatives(ufl.inner(slopes, direction))

        if (form := map_integrands(slope, functional)).empty():
            return
        with build.default_compiler():
            compiled = fem.form(form)
        for index, unit in enumerate(np.eye(len(self._sum))):
            direction.value[...] = unit.reshape(control.ufl_shape)
            self._sum[index] += fem.assemble_scalar(compiled)

    def result(self) -> fem.Function | np.ndarray:
        if not self.used:
            raise ValueError(
                "Nothing depends on the control. It must be the very Function or Constant that a "
                "coefficient, a datum or the functional holds."
            )
        if isinstance(self.control, fem.Constant):
            return total(self._domain.comm, self._sum).reshape(self.control.ufl_shape)
        gradient = fem.Function(self.control.function_space, name="gradient", dtype=np.float64)
        gradient.x.array[:] = self._sum
        gradient.x.scatter_reverse(la.InsertMode.add)
        gradient.x.scatter_forward()
        return gradient


def assembled_derivative(functional: ufl.Form, u: fem.Function) -> np.ndarray:
    """The local part of a functional's derivative in the entries of u."""
    entries, form = np.zeros(len(u.x.array)), expand_derivatives(ufl.derivative(functional, u))
    if not form.empty():
        with build.default_compiler():
            fem.assemble_vector(entries, fem.form(form))
    return entries


def _narrowed(weights: np.ndarray, value: Expr) -> np.ndarray:
    """The weights of just the entries that the value has; shape (cells, points, entries)."""
    shape = value.ufl_shape
    if weights.ndim == 4 and len(shape) == 2:  # only symmetric changes are allowed
        weights = (weights + weights.swapaxes(2, 3)) / 2
    elif weights.ndim == 4:
        weights = np.einsum("cpii->cpi" if shape else "cpii->cp", weights)
    if shape and shape[0] > weights.shape[2]:  # the third axis of a flat mesh
        weights = np.pad(weights, [(0, 0), (0, 0), *[(0, 1)] * len(shape)])
    return weights.reshape(*weights.shape[:2], -1)
