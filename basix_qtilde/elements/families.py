"""The two families of elements, Q̃_r Λ^k and Q_r^- Λ^k."""

from functools import cache

import basix
import basix.ufl
import numpy as np
from numpy.typing import DTypeLike

from basix_qtilde.elements.custom import Element, QTildeElement
from basix_qtilde.elements.kind import (
    CELLS,
    ElementKind,
    Family,
    cell_dimension,
    check_degree,
    choose_proxy,
)


def element(
    cell: str | basix.CellType,
    k: int,
    r: int,
    *,
    proxy: str | None = None,
    dofs: str = "nodal",
    dtype: DTypeLike | None = None,
) -> Element:
    """Lee's element Q̃_r Λ^k, for use wherever a Basix UFL element is.

    With nodal DOFs, k = 0 is Basix's own Lagrange element on the Gauss–Lobatto points, and
    k = n is its discontinuous version, of degree r.

    Args:
        cell: A quadrilateral or a hexahedron, by name or as a cell type.
        k: The form degree, from 0 to the cell's dimension n.
        r: The polynomial degree: from 1 to 12 in 2D, and from 1 to 6 in 3D.
        proxy: ``"hcurl"`` (the default) or ``"hdiv"``, for 1-forms in 2D.
        dofs: ``"nodal"`` for values at the Gauss–Lobatto points, which `lumped_dx` needs, or
            ``"moments"`` for integrals over edges, faces and cells.
        dtype: The type of the mesh's coordinates, float64 (the default) or float32.

    Returns:
        A Basix UFL element with C(n, k) (r + 1)^n DOFs.

    Raises:
        ValueError: An argument is out of range.
    """
    if dofs not in ("nodal", "moments"):
        raise ValueError(f'dofs must be "nodal" or "moments", but it is {dofs!r}.')
    family: Family = "nodal" if dofs == "nodal" else "moments"
    return _build(_kind(family, cell, k, r, proxy), _real_type(dtype))


def trimmed_element(
    cell: str | basix.CellType,
    k: int,
    r: int,
    *,
    proxy: str | None = None,
    dtype: DTypeLike | None = None,
) -> Element:
    """Q_r^- Λ^k: Basix's Lagrange, Nédélec or Raviart–Thomas of degree r, or DG of degree r - 1.

    Args:
        cell: A quadrilateral or a hexahedron, by name or as a cell type.
        k: The form degree, from 0 to the cell's dimension n.
        r: The polynomial degree: from 1 to 12 in 2D, and from 1 to 6 in 3D.
        proxy: ``"hcurl"`` (the default) or ``"hdiv"``, for 1-forms in 2D.
        dtype: The type of the mesh's coordinates, float64 (the default) or float32.

    Returns:
        A Basix UFL element with C(n, k) r^k (r + 1)^(n - k) DOFs.

    Raises:
        ValueError: An argument is out of range.
    """
    return _build(_kind("trimmed", cell, k, r, proxy), _real_type(dtype))


def _kind(
    family: Family, cell: str | basix.CellType, k: int, r: int, proxy: str | None
) -> ElementKind:
    n = cell_dimension(cell)
    check_degree(n, k, r)
    return ElementKind(family, n, int(k), int(r), choose_proxy(n, k, proxy))


def _real_type(dtype: DTypeLike | None) -> np.dtype:
    real = np.dtype(np.float64 if dtype is None else dtype)
    if real not in (np.float32, np.float64):
        raise ValueError(
            f"dtype must be float32 or float64, but it is {real}. It is the type of the "
            "mesh's coordinates, also where the functions are complex."
        )
    return real


@cache
def _build(kind: ElementKind, dtype: np.dtype) -> Element:
    cell, top = CELLS[kind.n], kind.k == kind.n
    if kind.proxy is None and kind.family != "moments":
        degree = kind.r - 1 if top and kind.family == "trimmed" else kind.r
        lobatto = basix.LagrangeVariant.gll_warped
        return basix.ufl.element("P", cell, degree, lobatto, discontinuous=top, dtype=dtype)
    if kind.family == "trimmed":
        return basix.ufl.element(
            "N1E" if kind.proxy == "hcurl" else "RT", cell, kind.r, dtype=dtype
        )
    return QTildeElement(kind, dtype)
