"""Users' tags of cells and facets."""

from collections.abc import Iterable, Mapping

from mpi4py import MPI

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
    # The tags have no Python topology to compare, but each topology has index maps of its own.
    if tags.topology.index_map(0) is not domain.mesh.topology.index_map(0):
        raise ValueError(f"{name} belongs to another mesh.")
    return sorted(domain.comm.allreduce(set(np.unique(tags.values).tolist()), MPI.BOR))


def tag_list(tags: object) -> list:
    """A list without repeats, from None, one tag or several."""
    if isinstance(tags, Iterable | Mapping) and not isinstance(tags, str):
        return list(dict.fromkeys(tags))
    return [] if tags is None else [tags]
