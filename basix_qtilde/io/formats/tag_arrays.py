"""Which cell array holds the tags, in the formats that have no groups."""

import re
import warnings
from collections.abc import Collection, Mapping
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from basix_qtilde.io.contents import Indices
from basix_qtilde.io.errors import UnusableMeshError

_CUSTOMARY = (
    *("gmsh:physical", "cellentityids", "material", "materialid", "materialids", "materials"),
    *("region", "regionid", "subdomain", "subdomains", "cell_tags", "tags", "medit:ref"),
)
# The names that VTK and its users give to the numbers of cells and of their processes.
_IDS = re.compile(r"(cell)?_?(global|pedigree|process|original)_?(cell|element)?_?ids?", re.I)


def tags_among(
    arrays: Mapping[str, NDArray], wanted: str | None, ids: Collection[str]
) -> Indices | None:
    """The array that the user named, or else the one that looks like tags.

    `ids` are the arrays that the file marks as something else, such as the cells' global numbers.
    """
    name = _guess(arrays, ids) if wanted is None else wanted
    if name is None:
        return None
    # Legacy VTK files spell a blank as %20.
    found = [each for each in arrays if each == name or unquote(each) == unquote(name)]
    if not found:
        raise UnusableMeshError(f"it has no cell array '{name}', only {list(arrays)}")
    values = arrays[name if name in arrays else found[0]]
    if not _holds_tags(values):
        raise UnusableMeshError(f"the cell array '{name}' does not hold one integer for each cell")
    if values.size and np.abs(values.astype(float)).max() > 2**31:
        raise UnusableMeshError("a tag does not fit in 32 bits")
    return values.ravel().astype(np.int64)


def _holds_tags(values: NDArray) -> bool:
    return (
        values.dtype.kind in "iuf"
        and values.size == len(values)
        and bool(np.all(values == np.round(values)))
    )


def _guess(arrays: Mapping[str, NDArray], ids: Collection[str]) -> str | None:
    marked = set(map(unquote, ids))
    usable = [
        name
        for name, values in arrays.items()
        if _holds_tags(values) and unquote(name) not in marked and not _IDS.fullmatch(name)
    ]
    customary = [name for name in usable if name.lower() in _CUSTOMARY]
    integers = [
        name
        for name in usable
        if arrays[name].dtype.kind in "iu" and not name.startswith(("vtk", "gmsh:"))
    ]
    candidates = customary or integers
    if len(candidates) > 1:
        warnings.warn(f"no tags were read; choose tag_array from {candidates}", stacklevel=1)
    return candidates[0] if len(candidates) == 1 else None
