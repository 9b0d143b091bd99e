"""A user's coefficient or datum, on a mesh."""

import copy
import functools
from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx.mesh import MeshTags
from ufl.core.expr import Expr

from basix_qtilde.coefficients.jumps import may_jump, one_sided_sampler
from basix_qtilde.coefficients.samplers import Sampler, sampler_of
from basix_qtilde.coefficients.values import (
    Accepted,
    PlainValue,
    Shape,
    Value,
    accept,
    frozen,
    is_cellwise,
    is_uniform,
    joined,
    with_third_axis,
)
from basix_qtilde.domain.maps import Side
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.domain.tags import check_tags
from basix_qtilde.parallel.collective import together


class Field:
    """A user's coefficient or datum. Each sample reads its current values, but see `snapshot`.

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
        *,
        cell_tags: MeshTags | None = None,
        default: PlainValue | None = None,
        advice: str = "",
    ) -> None:
        self.domain, self.name, self.advice, self._shapes = domain, name, advice, shapes
        self._parts: list[Field] = []
        self._offset, self._three_axes = 0.0, domain.mesh.geometry.dim != domain.n
        self._prepared: dict[tuple, Sampler] = {}
        self._recorded: set[tuple] = set()
        if isinstance(value, Mapping):
            self._split_by_tag(value, cell_tags, default)
            self.cellwise: bool = all(part.cellwise for part in self._parts)
            return
        with together(domain.comm):
            self._value = self._given = accept(domain, value, name, self.given_shapes)
        self.cellwise = is_cellwise(self._value) or (
            isinstance(self._value, Expr) and is_uniform([self._value], on_each_cell=True)
        )

    def _split_by_tag(
        self, values: Mapping, tags: MeshTags | None, default: PlainValue | None
    ) -> None:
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

    @property
    def given_shapes(self) -> Sequence[Shape]:
        return with_third_axis(self._shapes) if self._three_axes else self._shapes

    def sources(self) -> list[tuple["Field", Accepted, np.ndarray | None]]:
        """Each part, with the user's own value for it, and a mask of its cells or None for all."""
        if not self._parts:
            return [(self, self._given, None)]
        return [(part, part._given, self._part_of == i) for i, part in enumerate(self._parts)]

    @property
    def vanishes(self) -> bool:
        """Whether the field was given as numbers that are all zero."""
        plain = not self._parts and isinstance(self._value, np.ndarray)
        return plain and not np.any(self._value != self._offset)

    def minus(self, offset: float) -> "Field":
        """The field less a number, which is taken off before a sum can lose digits to it."""
        shifted = copy.copy(self)
        shifted._offset = offset
        return shifted

    def snapshot(self) -> "Field":
        """A copy of the field that no later change to its Constants or Functions reaches.

        A callable cannot be copied, so `record` the samples of it that will be needed later.
        """
        fixed = copy.copy(self)
        fixed._prepared, fixed._recorded = {}, set()
        fixed._parts = [part.snapshot() for part in self._parts]
        if not self._parts:
            fixed._value = frozen(self._value)
        return fixed

    def _is_callable(self) -> bool:
        if self._parts:
            return any(part._is_callable() for part in self._parts)
        return not isinstance(self._value, np.ndarray | Expr)

    def record(
        self,
        grids: Sequence[Grid],
        sides: Sequence[Side] | None = None,
        one_sided: bool = False,
        cells: np.ndarray | None = None,
    ) -> None:
        """Sample a callable now, for every later `sampler` with these arguments. Collective.

        Args:
            cells: Those that will be asked for, ascending; all by default.
        """
        key = _key(grids, sides, one_sided)
        if not self._is_callable() or key in self._recorded:
            return
        chosen = np.arange(self.domain.count) if cells is None else cells
        read, tables = self._reader(grids, sides, one_sided), []
        with together(self.domain.comm):
            for number, grid in enumerate(grids if len(chosen) else []):
                chunks = self.domain.chunks(len(grid.points), chosen)
                tables.append(joined([_compressed(read(chunk, number)) for chunk in chunks]))
        self._prepared[key] = lambda cells, grid: tables[grid][np.searchsorted(chosen, cells)]
        self._recorded.add(key)

    def sampler(
        self, grids: Sequence[Grid], sides: Sequence[Side] | None = None, one_sided: bool = False
    ) -> Sampler:
        """Prepare to sample on these grids. This is collective, and the sampler is not.

        Args:
            sides: The facet that each grid lies on, which gives ``ufl.FacetNormal`` a meaning.
            one_sided: Whether points on a cell's boundary must see that cell's side of a jump.
        """
        read = self._reader(grids, sides, one_sided)

        def sample(cells: np.ndarray, grid: int) -> np.ndarray:
            values = read(cells, grid)
            if self._three_axes:
                values = values[:, :, *[slice(2)] * (values.ndim - 2)]
            if not np.isfinite(values).all():
                cell, point = np.argwhere(~np.isfinite(values))[0, :2]
                raise self.reject(cells[cell], values[cell, point], "NaN or infinite")
            return values - self._offset if self._offset else values

        return sample

    def _reader(
        self, grids: Sequence[Grid], sides: Sequence[Side] | None, one_sided: bool
    ) -> Sampler:
        """A cached sampler. It must not refer to the field, which would make a cycle."""
        key = _key(grids, sides, one_sided)
        if key in self._prepared:
            return self._prepared[key]
        if self._parts:
            samplers = [part.sampler(grids, sides, one_sided) for part in self._parts]
            read: Sampler = functools.partial(_merge, self._part_of, samplers)
        else:
            prepare = functools.partial(sampler_of, self._value, self.name, self.given_shapes)
            jumps = one_sided and may_jump(self._value)
            read = one_sided_sampler(prepare, grids, sides) if jumps else prepare(grids, sides)
        return self._prepared.setdefault(key, read)


def _key(grids: Sequence[Grid], sides: Sequence[Side] | None, one_sided: bool) -> tuple:
    return (*(grid.points.tobytes() for grid in grids), *(sides or []), bool(one_sided))


def _compressed(values: np.ndarray) -> np.ndarray:
    """A copy of samples, with one value a cell if that is all there is."""
    return (values[:, :1] if (values == values[:, :1]).all() else values).copy()


def _merge(
    part_of: np.ndarray, samplers: list[Sampler], cells: np.ndarray, grid: int
) -> np.ndarray:
    """Sample each cell with the sampler of its part."""
    parts = part_of[cells]
    found = joined([samplers[part](cells[parts == part], grid) for part in np.unique(parts)])
    merged = np.empty_like(found)
    merged[np.argsort(parts, kind="stable")] = found
    return merged
