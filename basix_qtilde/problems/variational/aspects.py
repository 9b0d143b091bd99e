"""The values and the derivative of a field, as tables on the reference cell."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem

from basix_qtilde.domain.layout import Layout
from basix_qtilde.domain.maps import Maps, Proxy, proxy_of
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.kernels import reference
from basix_qtilde.kernels.signed_indices import SignedIndices
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.problems.variational.bases import NodalField, SubGridBasis
from basix_qtilde.problems.variational.operands import (
    Shown,
    derivative_of,
    gradient_of,
    shape_of,
    values_of,
)
from basix_qtilde.spaces.nodal import BlockedSpace
from basix_qtilde.spaces.trimmed import TrimmedBasis


class Aspect(NamedTuple):
    """What a term sees of a field that consists of ``width`` copies of one element.

    Attributes:
        layout: Gives each cell's DOFs, copy by copy.
        tabulate: From reference points to a copy's reference components; (m, points, DOFs).
        frames: Gives the matrix from those components to the ones that are shown.
    """

    shown: Shown
    layout: Callable[[], Layout]
    tabulate: Callable[[np.ndarray], np.ndarray]
    frames: Callable[[Maps], np.ndarray]
    is_derivative: bool = False
    width: int = 1

    def restricted(self, layout: Layout, local: np.ndarray) -> "Aspect":
        """The aspect of a subspace, whose cell DOFs ``local`` takes to those of one copy."""
        return self._replace(layout=lambda: layout, tabulate=lambda x: self.tabulate(x) @ local)


def _frames(proxy: Proxy) -> Callable[[Maps], np.ndarray]:
    return lambda maps: maps.frames(proxy)


def _image(space: TrimmedBasis, local: np.ndarray, points: np.ndarray) -> np.ndarray:
    table = space.tabulate(points)
    return table @ local.reshape(space.m, table.shape[2], -1)


def _derivative(
    field: int, space: Any, layout: Callable[[], Layout], d: Callable[[int, int, int], Any]
) -> list[Aspect]:
    """The aspect of a form's derivative, given the matrix ``d`` into the trimmed forms."""
    n, k, r = space.domain.n, space.k, space.r
    if k == n:
        return []
    target = TrimmedBasis(space.domain, k + 1, r, proxy_of(n, k + 1))
    tabulate = functools.partial(_image, target, d(n, k, r).toarray())
    shown = derivative_of(field, n, k, space.proxy, target.proxy)
    return [Aspect(shown, layout, tabulate, _frames(target.proxy), True)]


def of_nodal(field: int, nodal: NodalField) -> list[Aspect]:
    space = nodal.space
    if isinstance(space, BlockedSpace):
        return _of_scalars(field, space.V, nodal.layout, space.order)
    values = Aspect(
        values_of(field, shape_of(space.m)), nodal.layout, space.tabulate, _frames(space.proxy)
    )
    return [values, *_derivative(field, space, nodal.layout, reference.nodal_derivative)]


def of_trimmed(field: int, basis: SubGridBasis) -> list[Aspect]:
    space, public = basis.space, basis.public

    def layout() -> Layout:
        return space.layout

    tabulate = functools.partial(_image, space, np.eye(space.cell_size))
    values = Aspect(values_of(field, shape_of(space.m)), layout, tabulate, _frames(space.proxy))
    if not space.is_pressure:
        return [values, *_derivative(field, space, layout, reference.incidence)]
    gradient = _of_scalars(field, public.V, layout)[1].restricted(space.layout, public.to_element)
    signed = gradient._replace(frames=lambda maps: maps.frames("hcurl") * maps.frames("pressure"))
    return [values, signed]


def _of_scalars(
    field: int,
    V: fem.FunctionSpace,
    layout: Callable[[], Layout],
    order: np.ndarray | slice = slice(None),
) -> list[Aspect]:
    """The aspects of copies of an element with the identity map, with its DOFs in order."""
    shape, n, width = tuple(V.value_shape), V.mesh.topology.dim, V.dofmap.bs
    values = values_of(field, shape)
    if V.ufl_element().is_real:
        return [
            Aspect(
                values, layout, lambda x: np.ones((1, len(x), 1)), _frames("scalar"), False, width
            )
        ]
    element = V.element.basix_element

    def tabulate(rows: slice, points: np.ndarray) -> np.ndarray:
        return np.asarray(element.tabulate(1, np.ascontiguousarray(points)))[rows, :, order, 0]

    tables = [functools.partial(tabulate, rows) for rows in (slice(1), slice(1, None))]
    return [
        Aspect(values, layout, tables[0], _frames("scalar"), False, width),
        Aspect(gradient_of(field, shape, n), layout, tables[1], _frames("hcurl"), True, width),
    ]


def of_plain(field: int, V: fem.FunctionSpace, domain: Domain, halo: Halo) -> list[Aspect]:
    """A field's aspects in DOLFINx's basis, if it has scalar elements with no transforms."""
    element = V.ufl_element()
    if element.is_mixed or element.is_quadrature or element.is_symmetric:
        return []
    if not element.is_real and (
        element.map_type != basix.MapType.identity
        or V.element.needs_dof_transformations
        or np.prod(V.value_shape) != V.dofmap.bs
    ):
        return []
    width, dofs = V.dofmap.bs, V.dofmap.list[: domain.count]
    dofs = (width * dofs[:, None] + np.arange(width)[:, None]).reshape(
        len(dofs), width * dofs.shape[1]
    )
    layout = Layout(halo, SignedIndices.of(dofs))
    return _of_scalars(field, V, lambda: layout)
