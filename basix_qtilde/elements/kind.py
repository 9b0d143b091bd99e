"""What names an element, and which names are valid."""

from dataclasses import dataclass
from typing import Literal

import basix

from basix_qtilde.forms.spaces import check_indices

Family = Literal["nodal", "moments", "trimmed"]
Proxy = Literal["hcurl", "hdiv"]

CELLS = {2: basix.CellType.quadrilateral, 3: basix.CellType.hexahedron}
MAX_DEGREE = {2: 12, 3: 6}


@dataclass(frozen=True)
class ElementKind:
    """Q̃_r Λ^k with ``"nodal"`` or ``"moments"`` DOFs, or the ``"trimmed"`` Q_r^- Λ^k.

    ``proxy`` is ``"hcurl"`` for the covariant map, ``"hdiv"`` for the contravariant map, and
    None for the scalars, k = 0 and k = n.
    """

    family: Family
    n: int
    k: int
    r: int
    proxy: Proxy | None


def check_degree(n: int, k: int, r: int) -> None:
    """Raise a ValueError unless n, k and r are within the range of the Basix elements."""
    check_indices(n, k, r)
    if n not in MAX_DEGREE:
        raise ValueError(f"The dimension n must be 2 or 3, but it is {n}.")
    if r > MAX_DEGREE[n]:
        raise ValueError(
            f"The polynomial degree r = {r} is past the limit of {MAX_DEGREE[n]} in {n}D."
        )


def cell_dimension(cell: str | basix.CellType) -> int:
    """n, for a quadrilateral or a hexahedron. Any other cell raises a ValueError."""
    name = getattr(cell, "name", cell)
    for n, supported in CELLS.items():
        if name == supported.name:
            return n
    raise ValueError(f"The cell must be a quadrilateral or a hexahedron, but it is {name!r}.")


def choose_proxy(n: int, k: int, proxy: str | None) -> Proxy | None:
    """The proxy of a k-form. Scalars ignore the request, so that one can serve a whole complex."""
    if proxy not in (None, "hcurl", "hdiv"):
        raise ValueError(f'proxy must be "hcurl" or "hdiv", but it is {proxy!r}.')
    if k in (0, n):
        return None
    chosen: Proxy = "hdiv" if k == 2 or (n == 2 and proxy == "hdiv") else "hcurl"
    if proxy not in (None, chosen):
        raise ValueError(
            f'A {k}-form in 3D has only the proxy "{chosen}", not "{proxy}". '
            "The choice is for 1-forms in 2D."
        )
    return chosen
