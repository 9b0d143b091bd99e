"""A user's coefficient or datum, on a mesh."""

import copy
import functools
from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx.mesh import MeshTags

from basix_qtilde.coefficients.jumps import may_jump, one_sided_sampler
from basix_qtilde.coefficients.samplers import Sampler, sampler_of
from basix_qtilde.coefficients.values import PlainValue, Shape, Value, accept, is_cellwise, widen
from basix_qtilde.domain.maps import Side
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.domain.tags import check_tags
from basix_qtilde.parallel.collective import together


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
        default: PlainValue | None = None,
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
            self._value = accept(domain, value, name, shapes)
        self.cellwise = is_cellwise(self._value)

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
        prepare = functools.partial(sampler_of, self._value, self.name, self._shapes)
        if one_sided and may_jump(self._value):
            read = one_sided_sampler(prepare, grids, sides)
        else:
            read = prepare(grids, sides)

        def sample(cells: np.ndarray, grid: int) -> np.ndarray:
            values = read(cells, grid)
            if not np.isfinite(values).all():
                cell, point = np.argwhere(~np.isfinite(values))[0, :2]
                raise self.reject(cells[cell], values[cell, point], "NaN or infinite")
            return values - self._offset if self._offset else values

        return sample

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
