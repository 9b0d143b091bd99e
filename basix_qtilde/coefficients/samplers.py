"""How each form of value is sampled at reference points of the cells."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.mathfunctions import MathFunction

from basix_qtilde.coefficients.values import (
    Accepted,
    PointFunction,
    Shape,
    check_shape,
    is_cellwise,
    is_uniform,
)
from basix_qtilde.domain.maps import Side
from basix_qtilde.domain.mesh import Grid
from basix_qtilde.kernels import build, reference, vector_math
from basix_qtilde.parallel.collective import anywhere

# From cells, and which of the prepared grids, to values of shape (cells, points or 1, *shape).
Sampler = Callable[[np.ndarray, int], np.ndarray]

# With as many points as a value has entries, a constant could pass for one number a point.
_FEWEST_POINTS = 10


def sampler_of(
    value: Accepted,
    name: str,
    shapes: Sequence[Shape],
    grids: Sequence[Grid],
    sides: Sequence[Side] | None,
) -> Sampler:
    """Prepare to read a value's current samples. Collective, though the sampler is not."""
    if isinstance(value, np.ndarray | fem.Constant):
        array = value.value if isinstance(value, fem.Constant) else value
        return lambda cells, _: np.broadcast_to(array, (len(cells), 1, *array.shape))
    if isinstance(value, fem.Function) and is_cellwise(value):
        table, dofs = value.x.array.reshape(-1, 1, *value.ufl_shape), value.function_space.dofmap
        return lambda cells, _: table[dofs.list[cells, 0]]
    if isinstance(value, Expr) and is_uniform([value], on_each_cell=True):
        sample = _compile(value, name, [Grid.tensor(grids[0].domain, np.array([0.5]))], None)
        return lambda cells, _: sample(cells, 0)
    if isinstance(value, Expr):
        return _compile(value, name, grids, sides)
    return lambda cells, grid: _call(value, name, shapes, grids[grid].positions(cells))


def vectorised(comm: MPI.Comm, reorder: bool) -> dict | None:
    """JIT options for vector arithmetic, as in `vector_math.flags`, where all ranks have that."""
    if anywhere(comm, not vector_math.is_available()):
        return None
    usual = jit.get_options().get("cffi_extra_compile_args", [])
    return {"cffi_extra_compile_args": vector_math.flags(usual, reorder)}


def compile_expression(
    value: Expr, points: np.ndarray, mesh: Mesh, dtype: Any = np.float64
) -> fem.Expression:
    """An Expression at exactly these reference points. Collective, and its evaluation is not."""
    has_sums = not all(map(is_cellwise, extract_type(value, fem.Function)))
    is_costly = has_sums or extract_type(value, MathFunction)
    compiler = vectorised(mesh.comm, has_sums) if is_costly else None
    # FFCx knows points by their repr, and rounds its tables: either would lose a small inset.
    with np.printoptions(threshold=sys.maxsize, precision=17), build.default_compiler():
        exact = {"table_rtol": 1e-14, "table_atol": 1e-14}
        expression = fem.Expression(value, points, mesh.comm, exact, compiler, dtype=dtype)
    spaces = [function.function_space for function in extract_type(value, ufl.Coefficient)]
    if any(space.element.needs_dof_transformations for space in spaces):
        mesh.topology.create_entity_permutations()
    return expression


def _as_stored(value: Expr, name: str, points: np.ndarray) -> tuple[np.ndarray, np.ndarray | slice]:
    """The points in the order of the value's quadrature elements, and where each of them went.

    FFCx would hand out such an element's values in their stored order, at whatever points.
    """
    order: np.ndarray | slice = slice(None)
    for function in sorted(extract_type(value, fem.Function), key=lambda each: each.count()):
        if not function.ufl_element().has_custom_quadrature:
            continue
        stored = function.ufl_element().custom_quadrature()[0]
        if isinstance(order, slice) and stored.shape == points.shape:
            order = reference.grid_order(stored)[np.argsort(reference.grid_order(points))]
            points = points[np.argsort(order)]
        if stored.shape != points.shape or not np.allclose(stored, points, rtol=0, atol=1e-13):
            raise ValueError(
                f"{name} holds the Function '{function.name}', whose quadrature element has no "
                "values at the points where it is needed. Project it into a DG space."
            )
    return points, order


def _compile(
    value: Expr, name: str, grids: Sequence[Grid], sides: Sequence[Side] | None
) -> Sampler:
    """One Expression serves all the grids, since each compilation takes long."""
    mesh, n = grids[0].domain.mesh, grids[0].domain.n
    reference_normal = fem.Constant(mesh, np.zeros(n))
    if extract_type(value, ufl.FacetNormal):
        if not sides:
            raise ValueError(f"{name} uses FacetNormal, but it is needed inside cells.")
        normal = ufl.JacobianInverse(mesh).T * reference_normal
        value = ufl.replace(value, {ufl.FacetNormal(mesh): normal / ufl.sqrt(normal**2)})
    points = np.concatenate([grid.points for grid in grids])
    ends = np.cumsum([0, *(len(grid.points) for grid in grids)])
    points, order = _as_stored(value, name, points)
    expression = compile_expression(value, points, mesh)
    shape = (-1,) if extract_type(value, ufl.Argument) else value.ufl_shape

    def sample(cells: np.ndarray, grid: int) -> np.ndarray:
        if sides:
            side = sides[grid]
            reference_normal.value[:] = side.outward * np.eye(n)[side.axis]
        values = expression.eval(mesh, cells.astype(np.int32))
        values = values.reshape(len(cells), len(points), *shape)[:, order]
        return values[:, ends[grid] : ends[grid + 1]]

    return sample


def _call(function: PointFunction, name: str, shapes: Sequence[Shape], x: np.ndarray) -> np.ndarray:
    count, points = x[0].size, x.reshape(3, -1)
    if count < _FEWEST_POINTS:
        points = np.tile(points, _FEWEST_POINTS)
    values = _stack(function(points), points.shape[1])[..., :count]
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must return real numbers, not {values.dtype}.")
    shape = values.shape[:-1]
    for allowed in shapes:  # DOLFINx's callables return tensors flattened
        if shape == (np.prod(allowed),):
            shape = allowed
    check_shape(shape, name, shapes)
    values = values.reshape(*shape, *x.shape[1:]).astype(float, copy=False)
    return np.moveaxis(values, (-2, -1), (0, 1))


def _stack(values: ArrayLike, count: int) -> np.ndarray:
    """What a callable returned, with constants spread over the points; shape (..., count)."""
    if isinstance(values, list | tuple):
        return np.stack([_stack(item, count) for item in values])
    array = np.asarray(values)
    if array.shape[-1:] == (count,):
        return array
    return np.broadcast_to(array[..., None], (*array.shape, count))
