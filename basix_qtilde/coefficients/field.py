"""Coefficients and data in every form that users give them, sampled at reference points."""

import copy
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.algorithms.analysis import extract_type
from ufl.classes import Conditional

from basix_qtilde.domain.maps import Side
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.domain.tags import check_tags
from basix_qtilde.parallel.collective import together

# A number, an array, a Constant, a Function, a UFL expression, a callable of x, or a dict of these.
Value = Any
Shape = tuple[int, ...]
# From cells, and which of the prepared grids, to values of shape (cells, points or 1, *shape).
Sampler = Callable[[np.ndarray, int], np.ndarray]

_INSET = 1e-7  # how far into a cell its own side of a jump is read, relative to its size


def coefficient_shapes(m: int) -> list[Shape]:
    """A scalar, a diagonal or a full tensor, acting on m components."""
    return [()] if m == 1 else [(), (m,), (m, m)]


def field_shapes(m: int) -> list[Shape]:
    return [()] if m == 1 else [(m,)]


class Field:
    """A user's coefficient or datum. Each sample reads its current values.

    Args:
        name: What to call it in errors.
        shapes: The value shapes that are allowed.
        cell_tags: For a dict of values by cell tag.
        default: For the tags that such a dict leaves out. By default they are an error.
        advice: Added to the error about an unusable value.

    Attributes:
        cellwise: Whether it is constant on each cell.
    """

    def __init__(
        self,
        domain: Domain,
        value: Value,
        name: str,
        shapes: Sequence[Shape],
        cell_tags: MeshTags | None = None,
        default: Value = None,
        advice: str = "",
    ) -> None:
        self.domain, self.name, self.advice, self._shapes = domain, name, advice, shapes
        self._parts: list[Field] = []
        self._offset = 0.0
        if isinstance(value, Mapping):
            self._split_by_tag(value, cell_tags, default)
            self.cellwise: bool = all(part.cellwise for part in self._parts)
            return
        with together(domain.comm):
            self._value = self._accept(value)
        self.cellwise = isinstance(self._value, np.ndarray | fem.Constant) or _is_cellwise(value)

    def _accept(self, value: Value) -> Value:
        if isinstance(value, list | tuple) and _holds_ufl(value):
            value = ufl.as_tensor(value)
        if isinstance(value, ufl.core.expr.Expr):
            self._check_shape(value.ufl_shape)
            meshes = ufl.domain.extract_domains(value)
            if any(mesh != self.domain.mesh.ufl_domain() for mesh in meshes):
                raise ValueError(f"{self.name} is defined on another mesh.")
            if meshes or extract_type(value, ufl.Constant):
                return value
            shape, literal = value.ufl_shape, value
            value = np.reshape([float(literal[index]) for index in np.ndindex(*shape)], shape)
        if callable(value):
            return value
        array = np.asarray(value)
        if array.dtype.kind not in "iuf":
            raise TypeError(
                f"{self.name} must be a real number or array, a Constant, a Function, "
                f"a UFL expression or a callable of x, not {value!r}."
            )
        if array.shape == () and array == 0 and () not in self._shapes:
            array = np.zeros(self._shapes[0])
        self._check_shape(array.shape)
        return array.astype(float)

    def _check_shape(self, shape: Shape) -> None:
        if shape not in self._shapes:
            allowed = " or ".join(map(str, self._shapes))
            raise ValueError(f"{self.name} has the value shape {shape}, but it must be {allowed}.")

    def _split_by_tag(self, values: Mapping, tags: MeshTags | None, default: Value) -> None:
        if tags is None:
            raise ValueError(f"{self.name} is given by cell tag, so cell_tags is needed.")
        present = check_tags(self.domain, tags, self.domain.n, "cell_tags")
        if unknown := [tag for tag in values if tag not in present]:
            raise ValueError(
                f"{self.name} names the cell tags {unknown}, but the mesh has the tags {present}."
            )
        self._part_of = np.full(self.domain.count, len(values))
        for number, (tag, value) in enumerate(values.items()):
            cells = tags.find(tag)
            self._part_of[cells[cells < self.domain.count]] = number
            self._parts.append(Field(self.domain, value, f"{self.name}[{tag}]", self._shapes))
        missing = np.flatnonzero(self._part_of == len(values))
        with together(self.domain.comm):
            if default is None and missing.size:
                raise ValueError(
                    f"{self.name} has no value for {self.domain.describe(missing[0])}. It names "
                    f"the cell tags {list(values)}, and the mesh has the tags {present}."
                )
        if default is not None:
            self._parts.append(Field(self.domain, default, self.name, self._shapes))

    def reject(self, cell: int, value: np.ndarray, fault: str) -> ValueError:
        """The error for an unusable value."""
        where = self.domain.describe(cell)
        return ValueError(
            f"{self.name} is {fault} in {where}: it is {value.tolist()}.{self.advice}"
        )

    def minus(self, offset: float) -> "Field":
        """This field less a number, which is taken off before any sum can lose digits to it."""
        shifted = copy.copy(self)
        shifted._offset, shifted._parts = offset, [part.minus(offset) for part in self._parts]
        return shifted

    def sampler(
        self, grids: Sequence[Grid], sides: Sequence[Side] | None = None, one_sided: bool = False
    ) -> Sampler:
        """Prepare to sample on these grids. This is collective, and the sampler is not.

        Args:
            sides: The facet that each grid lies on, which gives ``ufl.FacetNormal`` a meaning.
            one_sided: Whether points on a cell's boundary must see that cell's side of a jump.
        """
        if self._parts:
            return self._merge([part.sampler(grids, sides, one_sided) for part in self._parts])
        if one_sided and self._may_jump():
            inset = [Grid(self.domain, 0.5 + (g.points - 0.5) * (1 - 2 * _INSET)) for g in grids]
            both = self._reader([*grids, *inset], sides and [*sides, *sides])

            def read(cells: np.ndarray, grid: int) -> np.ndarray:
                return _own_side(both(cells, grid), both(cells, grid + len(grids)))
        else:
            read = self._reader(grids, sides)  # type: ignore[assignment]

        def sample(cells: np.ndarray, grid: int) -> np.ndarray:
            values = read(cells, grid)
            if not np.isfinite(values).all():
                cell, point = np.argwhere(~np.isfinite(values))[0, :2]
                raise self.reject(cells[cell], values[cell, point], "NaN or infinite")
            return values - self._offset if self._offset else values

        return sample

    def _may_jump(self) -> bool:
        """Whether the value may jump as a function of x. A Function knows its cell already."""
        if isinstance(self._value, ufl.core.expr.Expr):
            kinds = (Conditional, ufl.classes.Abs)
            return any(extract_type(self._value, kind) for kind in kinds)
        return callable(self._value)

    def _reader(self, grids: Sequence[Grid], sides: Sequence[Side] | None) -> Sampler:
        value = self._value
        if isinstance(value, np.ndarray | fem.Constant):
            return lambda cells, _: np.broadcast_to(
                _array_of(value), (len(cells), 1, *_array_of(value).shape)
            )
        if self.cellwise:
            table = value.x.array.reshape(-1, 1, *value.ufl_shape)
            return lambda cells, _: table[value.function_space.dofmap.list[cells, 0]]
        if isinstance(value, ufl.core.expr.Expr):
            return self._compile(grids, sides)
        return lambda cells, grid: self._call(grids[grid].positions(cells))

    def _compile(self, grids: Sequence[Grid], sides: Sequence[Side] | None) -> Sampler:
        """One Expression serves all the grids, since each compilation takes long."""
        mesh, value = self.domain.mesh, self._value
        reference_normal = fem.Constant(mesh, np.zeros(self.domain.n))
        if extract_type(value, ufl.FacetNormal):
            if not sides:
                raise ValueError(f"{self.name} uses FacetNormal, but it is needed inside cells.")
            normal = ufl.JacobianInverse(mesh).T * reference_normal
            value = ufl.replace(value, {ufl.FacetNormal(mesh): normal / ufl.sqrt(normal**2)})
        points = np.concatenate([grid.points for grid in grids])
        ends = np.cumsum([0, *(len(grid.points) for grid in grids)])
        # FFCx knows points by their repr, and rounds its tables: either would lose the inset.
        with np.printoptions(threshold=sys.maxsize, precision=17):
            exact = {"table_rtol": 1e-14, "table_atol": 1e-14}
            expression = fem.Expression(value, points, mesh.comm, exact, dtype=np.float64)
        spaces = [function.function_space for function in extract_type(value, ufl.Coefficient)]
        if any(space.element.needs_dof_transformations for space in spaces):
            mesh.topology.create_entity_permutations()  # collective, so not left to the evaluation

        def read(cells: np.ndarray, grid: int) -> np.ndarray:
            if sides:
                side = sides[grid]
                reference_normal.value[:] = side.outward * np.eye(self.domain.n)[side.axis]
            values = expression.eval(mesh, cells.astype(np.int32))
            return values.reshape(len(cells), -1, *value.ufl_shape)[:, ends[grid] : ends[grid + 1]]

        return read

    def _call(self, x: np.ndarray) -> np.ndarray:
        count = x[0].size
        values = _stack(self._value(x.reshape(3, count)), count)
        if values.dtype.kind not in "biuf":
            raise TypeError(f"{self.name} must return real numbers, not {values.dtype}.")
        shape = values.shape[:-1]
        for allowed in self._shapes:  # DOLFINx's callables return tensors flattened
            if shape == (np.prod(allowed),):
                shape = allowed
        self._check_shape(shape)
        values = values.reshape(*shape, *x.shape[1:]).astype(float, copy=False)
        return np.moveaxis(values, (-2, -1), (0, 1))

    def _merge(self, samplers: list[Sampler]) -> Sampler:
        def sample(cells: np.ndarray, grid: int) -> np.ndarray:
            parts = self._part_of[cells]
            found = {part: samplers[part](cells[parts == part], grid) for part in np.unique(parts)}
            shape = max((values.shape[2:] for values in found.values()), key=len)
            merged = np.empty((len(cells), max(v.shape[1] for v in found.values()), *shape))
            for part, values in found.items():
                merged[parts == part] = widen(values, shape)
            return merged

        return sample


def widen(values: np.ndarray, shape: Shape) -> np.ndarray:
    """Samples of a scalar or diagonal coefficient as those of a diagonal or full one."""
    if values.shape[2:] == shape:
        return values
    diagonal = values.reshape(*values.shape[:2], -1) * np.ones(shape[0])
    return diagonal if len(shape) == 1 else diagonal[..., None] * np.eye(shape[0])


def _array_of(value: np.ndarray | fem.Constant) -> np.ndarray:
    return value.value if isinstance(value, fem.Constant) else value


def _holds_ufl(value: Value) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_ufl, value))
    return isinstance(value, ufl.core.expr.Expr)


def _is_cellwise(value: Value) -> bool:
    """Whether this is a Function that stores each cell's value entry by entry."""
    if not isinstance(value, fem.Function):
        return False
    space = value.function_space
    element = space.ufl_element()
    return (
        not element.is_mixed
        and not element.is_quadrature
        and element.embedded_superdegree == 0
        and space.dofmap.index_map_bs == space.dofmap.bs == np.prod(value.ufl_shape)
        and space.dofmap.list.shape[1] == 1
        and value.x.array.dtype == np.float64
    )


def _stack(values: Value, count: int) -> np.ndarray:
    """What a callable returned, with constants spread over the points; shape (..., count)."""
    if isinstance(values, list | tuple):
        return np.stack([_stack(item, count) for item in values])
    array = np.asarray(values)
    if array.shape[-1:] == (count,):
        return array
    return np.broadcast_to(array[..., None], (*array.shape, count))


def _own_side(exact: np.ndarray, inset: np.ndarray) -> np.ndarray:
    """The value at the point itself where it is the limit from inside, and else that limit."""
    scale = 100 * _INSET * np.abs(inset)
    if inset.ndim == 4:  # an entry off the diagonal may pass through zero
        roots = np.sqrt(np.einsum("...ii->...i", scale))
        np.multiply(roots[..., :, None], roots[..., None, :], out=scale)
    same = np.abs(exact - inset) <= scale
    return exact if same.all() else np.where(same, exact, inset)
