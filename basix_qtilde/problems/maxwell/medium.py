"""The materials and walls of an electromagnetic problem."""

import math
from collections.abc import Sequence

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.products import InnerProduct
from basix_qtilde.coefficients.values import Value, coefficient_shapes, widen
from basix_qtilde.domain.boundary import Boundary
from basix_qtilde.domain.maps import proxy_of
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.domain.tags import Tag
from basix_qtilde.elements import check_degree
from basix_qtilde.operators.lumped_terms import Term, boundary_term
from basix_qtilde.spaces.nodal import NodalSpace
from basix_qtilde.spaces.traces import node_grids

Walls = Tag | Sequence[Tag] | None


def _power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * values[..., None, :] ** exponent @ vectors.swapaxes(-1, -2)


def _across(tensors: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """What a wave along the normal feels of a tensor, since its D and B have no normal part."""
    image = tensors @ normals[..., None]
    return tensors - image * image.swapaxes(2, 3) / (normals[..., None, :] @ image)


class Medium:
    """ε, μ, and the kind of each wall. A wall is conducting unless it is named."""

    def __init__(
        self,
        mesh: Mesh,
        r: int,
        *,
        permittivity: Value,
        permeability: Value,
        magnetic: Walls,
        absorbing: Walls,
        facet_tags: MeshTags | None,
        cell_tags: MeshTags | None,
    ) -> None:
        self.domain = domain = Domain(mesh)
        check_degree(domain.n, 1, r)
        shapes = [coefficient_shapes(math.comb(domain.n, k)) for k in (1, 2)]
        self.epsilon = Field(domain, permittivity, "permittivity", shapes[0], cell_tags=cell_tags)
        self.mu = Field(
            domain, permeability, "permeability", shapes[1], cell_tags=cell_tags
        ).snapshot()
        self.electric = InnerProduct("hcurl", self.epsilon)
        self.magnetic = InnerProduct(proxy_of(domain.n, 2), self.mu, inverted=True)
        self.boundary = boundary = Boundary(domain, facet_tags)
        self.absorbing = boundary.claim_all(absorbing, "absorbing")
        self.conducting = (
            domain.exterior & ~self.absorbing & ~boundary.claim_all(magnetic, "magnetic")
        )

    def absorbing_term(self, space: NodalSpace) -> Term:
        """H × n = Y E, with the admittance Y that lets out every wave along the normal."""
        n, grids, sides = self.domain.n, node_grids(space), self.domain.sides
        epsilon, mu = (f.sampler(grids, sides, one_sided=True) for f in (self.epsilon, self.mu))

        def admittance(cells: np.ndarray, side: int, normals: np.ndarray) -> np.ndarray:
            normal = normals[..., :, None] * normals[..., None, :]
            tangent = np.eye(n) - normal

            def regular(tensors: np.ndarray) -> np.ndarray:
                return tensors + normal * np.einsum("...ii", tensors)[..., None, None]

            root = _power(regular(_across(widen(epsilon(cells, side), (n, n)), normals)), 0.5)
            if n == 2:
                turned = mu(cells, side)[..., None, None] * tangent
            else:
                cross = np.cross(normals[..., None, :], np.eye(3))
                turned = (
                    cross @ _across(widen(mu(cells, side), (n, n)), normals) @ cross.swapaxes(2, 3)
                )
            # The positive solution of Y μ Y = ε.
            return tangent @ root @ _power(root @ regular(turned) @ root, -0.5) @ root @ tangent

        return boundary_term(space, self.absorbing, admittance)
