"""The standard elements on hexahedra, in the basis that suits algebraic multigrid.

The Lobatto points cut a cell into r³ sub-cells. A k-form's DOFs are its integrals over their
k-dimensional faces, so the gradient, curl and divergence are incidence matrices at every degree.
"""

import functools
import itertools
import math

import basix
import basix.ufl
import numpy as np
from scipy.linalg import block_diag

CELL = basix.CellType.hexahedron
LOBATTO = basix.LagrangeVariant.gll_warped


def _integrals(corners, k, r):
    """The points and weights of the DOFs inside one entity, as Basix wants them."""
    d = int(math.log2(len(corners)))
    axes = corners[[1, 2, 4][:d]] - corners[0]
    nodes = basix.create_lattice(basix.CellType.interval, r, basix.LatticeType.gll, True)[:, 0]
    gauss, weights = basix.make_quadrature(basix.CellType.interval, r - 1)
    intervals = [
        list(zip(a + (b - a) * gauss[:, 0], (b - a) * weights, strict=True))
        for a, b in itertools.pairwise(nodes)
    ]
    inner_nodes = [[(node, 1.0)] for node in nodes[1:-1]]
    points, rows = [], []
    for along in itertools.combinations(range(d), k):
        spanned = axes[list(along)]
        direction = spanned[0] if k == 1 else np.cross(*spanned) if k == 2 else np.ones(1)
        for face in itertools.product(
            *(intervals if a in along else inner_nodes for a in range(d))
        ):
            rule = np.array(list(itertools.product(*face)))  # (points, d, position or weight)
            points.append(corners[0] + rule[..., 0] @ axes)
            rows.append(np.outer(direction, rule[..., 1].prod(axis=1)))
    components = 1 if k == 3 else 3
    if not rows:
        return np.zeros((0, 3)), np.zeros((0, components, 0, 1))
    matrix = [block_diag(*(row[c] for row in rows)) for c in range(components)]
    return np.vstack(points), np.stack(matrix, axis=1)[..., None]


def _dofs(k, r):
    vertices = basix.geometry(CELL)
    dofs = [[_integrals(vertices[each], k, r) for each in row] for row in basix.topology(CELL)]
    return [[[each[part] for each in row] for row in dofs] for part in (0, 1)]


def _like(standard, points, matrices):
    return basix.ufl.custom_element(
        CELL,
        standard.value_shape,
        standard.wcoeffs,
        points,
        matrices,
        0,
        standard.map_type,
        standard.sobolev_space,
        standard.discontinuous,
        standard.embedded_subdegree,
        standard.embedded_superdegree,
    )


@functools.cache
def element(k, r):
    """Lagrange, Nédélec or Raviart–Thomas of degree r, or discontinuous of degree r - 1."""
    family, top = ("P", "N1E", "RT", "P")[k], k == 3
    variant = LOBATTO if family == "P" else basix.LagrangeVariant.legendre
    standard = basix.ufl.element(family, CELL, r - top, variant, discontinuous=top)
    return standard if k == 0 or r == 1 else _like(standard.basix_element, *_dofs(k, r))


@functools.cache
def pressure_element(r):
    """The basis dual to that of `element(3, r)`, in which (div v, q) is the incidence matrix."""
    if r == 1:
        return element(3, r)
    densities, (points, matrices) = element(3, r).basix_element, _dofs(3, r)
    gauss, weights = basix.make_quadrature(CELL, 2 * r - 1)
    moments = densities.tabulate(0, gauss)[0, :, :, 0].T * weights
    points[3], matrices[3] = [gauss], [np.ascontiguousarray(moments[:, None, :, None])]
    return _like(densities, points, matrices)
