"""Parts of the boundary, chosen by facet tag, and integrals over them."""

from collections.abc import Iterator
from numbers import Integral

import numpy as np
from dolfinx.mesh import MeshTags

from basix_qtilde.domain.layout import Layout
from basix_qtilde.domain.maps import Side
from basix_qtilde.domain.mesh import Domain, Grid
from basix_qtilde.domain.tags import Tag, check_tags, tag_list
from basix_qtilde.kernels import reference
from basix_qtilde.parallel.collective import anywhere

Facets = np.ndarray  # a mask of shape (cells, 2n)


class Boundary:
    """Turns facet tags into masks, and checks that no facet gets two conditions."""

    def __init__(self, domain: Domain, facet_tags: MeshTags | None) -> None:
        self.domain, self._tags = domain, facet_tags
        self._present: list[int] = []
        if facet_tags is not None:
            self._present = check_tags(domain, facet_tags, domain.n - 1, "facet_tags")
        self._claims: list[tuple[str, Facets]] = []

    def _error(self, message: str) -> ValueError:
        if self._tags is None:
            return ValueError(f"{message} No facet_tags were given.")
        return ValueError(f"{message} The mesh has the facet tags {self._present}.")

    def find(self, tag: Tag, inner: bool = False) -> Facets:
        """The facets with this tag, which must be on the boundary unless ``inner``."""
        if isinstance(tag, str) and tag == "all":
            return self.domain.exterior
        if self._tags is None or not isinstance(tag, Integral) or tag not in self._present:
            raise self._error(f"There is no facet tag {tag!r}.")
        numbering, dim = self.domain.numbering, self.domain.n - 1
        facets = numbering.halo(dim).mark(self._tags.find(tag))[numbering.entities(dim)]
        if not inner and anywhere(self.domain.comm, facets & ~self.domain.exterior):
            raise self._error(f"The facet tag {tag} marks interior facets, not only the boundary.")
        return facets

    def claim(self, tag: Tag, condition: str) -> Facets:
        """`find`, for a condition that may not overlap an earlier one."""
        facets, label = self.find(tag), f"{condition} on {tag!r}"
        for other, taken in self._claims:
            if anywhere(self.domain.comm, facets & taken):
                raise self._error(f"Two conditions hold on the same facets: {other} and {label}.")
        self._claims.append((label, facets))
        return facets

    def claim_all(self, tags: object, condition: str) -> Facets:
        """`claim` None, one tag, or several."""
        facets = np.zeros_like(self.domain.exterior)
        for tag in tag_list(tags):
            facets |= self.claim(tag, condition)
        return facets


def each_side(
    domain: Domain, facets: Facets, points: int
) -> Iterator[tuple[int, Side, np.ndarray]]:
    """Chunks of the cells that have each side among the facets, with the side and its number."""
    for number, side in enumerate(domain.sides):
        for cells in domain.chunks(points, np.flatnonzero(facets[:, number])):
            yield number, side, cells


def facet_grid(domain: Domain, side: Side, points: list[np.ndarray]) -> Grid:
    """The tensor grid of one set of points an axis, with the side's own axis held on it."""
    on_side = [np.array([float(side.end)]) if a == side.axis else x for a, x in enumerate(points)]
    return Grid(domain, reference.grid(on_side))


def trace_mask(
    domain: Domain, layout: Layout, k: int, r: int, *, nodal: bool, facets: Facets
) -> np.ndarray:
    """Which local DOFs belong to the trace on these facets."""
    traces = [
        layout.dofs[facets[:, number]][:, reference.trace_dofs(domain.n, k, r, side, nodal=nodal)]
        for number, side in enumerate(domain.sides)
    ]
    return layout.halo.mark(np.concatenate([trace.indices for trace in traces], axis=None))
