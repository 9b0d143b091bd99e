"""Functions at reference points of many cells at once, by products of matrices."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_qtilde.coefficients.samplers import compile_expression

_PIOLA_MAPS = (
    basix.MapType.L2Piola,
    basix.MapType.covariantPiola,
    basix.MapType.contravariantPiola,
)


class Geometry:
    """The shape functions of a mesh's cells at some reference points."""

    def __init__(self, mesh: Mesh, points: NDArray[np.float64]) -> None:
        self.mesh, self.points = mesh, points
        element = cast(Any, mesh.ufl_domain()).ufl_coordinate_element().basix_element
        table = element.tabulate(1, points.astype(mesh.geometry.x.dtype))[..., 0]
        # Shape (1 + derivatives, nodes, points).
        self.table = np.ascontiguousarray(table.transpose(0, 2, 1), dtype=np.float64)


class Cells:
    """A range of cells. Its arrays end with the axes (cells, points), which keeps loops long."""

    def __init__(self, geometry: Geometry, indices: NDArray[np.int32]) -> None:
        self.indices, self._table = indices, geometry.table
        nodes = geometry.mesh.geometry.dofmaps[0][indices]
        self._nodes = np.ascontiguousarray(
            geometry.mesh.geometry.x[nodes].transpose(2, 0, 1), dtype=np.float64
        )

    @property
    def positions(self) -> NDArray[np.float64]:
        return self._nodes @ self._table[0]

    @cached_property
    def tangents(self) -> NDArray[np.float64]:
        """The Jacobian's columns: shape (n, 3, cells, points)."""
        return (self._nodes - self._nodes[..., :1]) @ self._table[1:, None]

    def normal(self, axis: int) -> list[NDArray[np.float64]]:
        """A row of the inverse Jacobian times its determinant."""
        t = self.tangents
        if len(t) == 2:
            return [t[1, 1], -t[1, 0]] if axis == 0 else [-t[0, 1], t[0, 0]]
        return _cross(t[axis - 2], t[axis - 1])

    @cached_property
    def determinant(self) -> NDArray[np.float64]:
        return sum(a * b for a, b in zip(self.normal(0), self.tangents[0], strict=False))  # type: ignore[return-value]

    @property
    def measure(self) -> NDArray[np.float64]:
        """The volume element, of a surface in space too."""
        if len(self.tangents) == 3:
            return np.abs(self.determinant)
        return np.linalg.norm(_cross(*self.tangents), axis=0)


def _cross(a: NDArray, b: NDArray) -> list[NDArray]:
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def sampler(function: fem.Function, points: NDArray[np.float64]) -> Callable[[Cells], NDArray]:
    """Prepare to sample a Function as (components, cells, points). Only this is collective."""
    space, home = function.function_space, function.function_space.mesh
    element = cast(Any, function.ufl_element())
    if element.has_custom_quadrature:
        # FFCx compares only the number of points, and hands out the values in their stored order.
        stored = element.custom_quadrature()[0]
        if stored.shape != points.shape or not np.allclose(stored, points, rtol=0, atol=1e-13):
            raise ValueError(
                f"'{function.name}' is in a quadrature element, which has no values at the points"
                " that the file needs. Project it into a DG space."
            )
    scalar = element.sub_elements[0] if element.sub_elements else element
    reference = None if scalar.element_family is None else scalar.basix_element
    is_mapped = reference is not None and reference.map_type != basix.MapType.identity
    if (
        not isinstance(reference, basix.finite_element.FiniteElement)
        or element.is_symmetric
        or (is_mapped and reference.map_type not in _PIOLA_MAPS)
        or (is_mapped and (element.sub_elements or home.geometry.dim != home.topology.dim))
    ):
        # Not by interpolation, which drops the sign of a mirrored cell with three coordinates.
        expression = compile_expression(function, points, home, function.x.array.dtype.type)
        return lambda cells: np.moveaxis(
            expression.eval(home, cells.indices).reshape(len(cells.indices), len(points), -1), 2, 0
        )

    table = np.asarray(reference.tabulate(0, points.astype(reference.dtype)))[0]
    table = np.ascontiguousarray(table.transpose(2, 1, 0), dtype=np.float64)
    coefficients = function.x.array.reshape(-1, space.dofmap.bs)
    permutations = None
    if space.element.needs_dof_transformations:
        home.topology.create_entity_permutations()
        permutations = home.topology.get_cell_permutation_info()

    def sample(cells: Cells) -> NDArray:
        dofs = coefficients[space.dofmap.list[cells.indices]].reshape(len(cells.indices), -1)
        if permutations is not None:
            width = 2 if np.iscomplexobj(dofs) else 1
            space.element.Tt_apply(
                dofs.ravel().view(dofs.real.dtype), permutations[cells.indices], width
            )
        blocks = np.moveaxis(dofs.reshape(len(dofs), table.shape[1], -1), 2, 0)
        values = (np.ascontiguousarray(blocks)[:, None] @ table).reshape(-1, len(dofs), len(points))
        return _pushed_forward(values, reference.map_type, cells) if is_mapped else values

    return sample


def _pushed_forward(values: NDArray, kind: basix.MapType, cells: Cells) -> NDArray:
    values /= cells.determinant
    if kind == basix.MapType.L2Piola:
        return values
    n = len(values)
    is_flux = kind == basix.MapType.contravariantPiola
    directions = cells.tangents if is_flux else [cells.normal(axis) for axis in range(n)]
    result = np.empty_like(values)
    for i in range(n):
        np.multiply(directions[0][i], values[0], out=result[i])
        for axis in range(1, n):
            result[i] += directions[axis][i] * values[axis]
    return result
