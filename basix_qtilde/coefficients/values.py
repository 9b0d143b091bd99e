"""The forms in which users give coefficients and data, and their shapes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from basix_qtilde.domain.mesh import Domain

# Takes points of shape (3, count). Returns shape (..., count), or a constant.
PointFunction: TypeAlias = Callable[[np.ndarray], ArrayLike]
# UFL's expressions include DOLFINx's Constant and Function. A list may hold expressions.
PlainValue: TypeAlias = float | np.ndarray | Sequence["PlainValue"] | Expr | PointFunction
# A coefficient or a datum: one value everywhere, or one for each cell tag.
Value: TypeAlias = PlainValue | Mapping[int, PlainValue]

Shape = tuple[int, ...]


def coefficient_shapes(m: int) -> list[Shape]:
    """A scalar, a diagonal or a full tensor, acting on m components."""
    return [()] if m == 1 else [(), (m,), (m, m)]


def field_shapes(m: int) -> list[Shape]:
    return [()] if m == 1 else [(m,)]


def widen(values: np.ndarray, shape: Shape) -> np.ndarray:
    """Samples of a scalar or diagonal coefficient as those of a diagonal or full one."""
    if values.shape[2:] == shape:
        return values
    diagonal = values.reshape(*values.shape[:2], -1) * np.ones(shape[0])
    return diagonal if len(shape) == 1 else diagonal[..., None] * np.eye(shape[0])


# A value once it is checked. A list has become an array or an expression.
Accepted: TypeAlias = np.ndarray | Expr | PointFunction


def accept(domain: Domain, value: PlainValue, name: str, shapes: Sequence[Shape]) -> Accepted:
    """Check all that can be checked without sampling."""
    if isinstance(value, list | tuple) and _holds_ufl(value):
        value = ufl.as_tensor(value)
    if isinstance(value, Expr):
        check_shape(value.ufl_shape, name, shapes)
        meshes = ufl.domain.extract_domains(value)
        if any(mesh != domain.mesh.ufl_domain() for mesh in meshes):
            raise ValueError(f"{name} is defined on another mesh.")
        if meshes or extract_type(value, ufl.Constant):
            return value
        shape, literal = value.ufl_shape, cast(Any, value)
        value = np.reshape([float(literal[index]) for index in np.ndindex(*shape)], shape)
    if callable(value):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(
            f"{name} must be a real number or array, a Constant, a Function, "
            f"a UFL expression or a callable of x, not {value!r}."
        )
    if array.shape == () and array == 0 and () not in shapes:
        array = np.zeros(shapes[0])
    check_shape(array.shape, name, shapes)
    return array.astype(float)


def check_shape(shape: Shape, name: str, shapes: Sequence[Shape]) -> None:
    if shape not in shapes:
        allowed = " or ".join(map(str, shapes))
        raise ValueError(f"{name} has the value shape {shape}, but it must be {allowed}.")


def _holds_ufl(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_ufl, value))
    return isinstance(value, Expr)


def is_cellwise(value: Accepted) -> bool:
    """Whether this is a constant, or a Function that stores each cell's value entry by entry."""
    if not isinstance(value, fem.Function):
        return isinstance(value, np.ndarray | fem.Constant)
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


def is_uniform(values: Iterable[Expr], on_each_cell: bool = False) -> bool:
    """Whether the expressions are constant in space, or only ``on_each_cell``."""
    for value in values:
        if extract_type(value, (ufl.classes.GeometricQuantity, ufl.classes.Grad, ufl.Argument)):
            return False
        if not all(
            on_each_cell and is_cellwise(each) for each in extract_type(value, fem.Function)
        ):
            return False
    return True


def frozen(value: Accepted) -> Accepted:
    """The value with copies of the Constants and Functions that it holds."""
    if not isinstance(value, Expr):
        return value
    copies: dict[Expr, Expr] = {}
    # In their own order, which is part of the name under which FFCx caches an expression.
    for constant in sorted(extract_type(value, fem.Constant), key=lambda each: each.count()):
        copies[constant] = fem.Constant(constant.ufl_domain(), constant.value.copy())
    for function in sorted(extract_type(value, fem.Function), key=lambda each: each.count()):
        copies[function] = function.copy()
    if value in copies:
        return copies[value]
    return ufl.replace(value, copies) if copies else value


def with_third_axis(shapes: Sequence[Shape]) -> list[Shape]:
    """The shapes allowed on a flat mesh with three coordinates, which may have three entries."""
    return [*shapes, *((3,) * len(shape) for shape in shapes if shape)]


def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Samples on several sets of cells, as one array of the widest shape among them."""
    shape = max((part.shape[2:] for part in parts), key=len)
    points = max(part.shape[1] for part in parts)
    return np.concatenate(
        [np.broadcast_to(widen(part, shape), (len(part), points, *shape)) for part in parts]
    )
