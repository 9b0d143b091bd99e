"""Users' tags of cells and facets."""

from collections.abc import Iterable, Mapping

import numpy as np
from dolfinx.mesh import MeshTags

from basix_qtilde.domain.mesh import Domain

Tag = int | str  # a facet tag, or "all"


def check_tags(domain: Domain, tags: MeshTags, dim: int, name: str) -> list[int]:
    """The values that the tags have on any rank."""
    if not isinstance(tags, MeshTags):
        raise TypeError(f"{name} must be a dolfinx.mesh.MeshTags, not {type(tags).__name__}.")
    if tags.dim != dim:
        raise ValueError(f"{name} marks entities of dimension {tags.dim}, not {dim}.")
    if tags._cpp_object.topology is not domain.mesh.topology._cpp_object:
        raise ValueError(f"{name} belongs to another mesh.")
    return sorted(set().union(*domain.comm.allgather(np.unique(tags.values).tolist())))


def tag_list(tags: object) -> list:
    """None, one tag, or several, as a list without repeats."""
    if isinstance(tags, Iterable | Mapping) and not isinstance(tags, str):
        return list(dict.fromkeys(tags))
    return [] if tags is None else [tags]
