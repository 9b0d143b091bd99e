"""A curved mesh of a dielectric ring, in a square with a frame for an absorbing layer."""

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh


def _blocks(ring, cells, layer, layer_cells):
    """Each is a map from the unit square, with its cells in both directions."""

    def square(half):
        return lambda s: half * (1 + 1j * (2 * s - 1))

    def circle(radius):
        return lambda s: radius * np.exp(0.5j * np.pi * (s - 0.5))

    def between(inner, outer, turn):
        return lambda s, t: turn * ((1 - t) * inner(s) + t * outer(s))

    outer, thin = ring.HALF_WIDTH + layer, max(1, round(cells / 4))
    curves = [square(0.52), *map(circle, ring.RADII), square(ring.HALF_WIDTH)]
    yield lambda s, t: 0.52 * (2 * s - 1 + 1j * (2 * t - 1)), cells, cells
    for turn in 1j ** np.arange(4):
        for inner, outside, across in zip(curves, curves[1:], (thin, 2 * thin, thin), strict=False):
            yield between(inner, outside, turn), cells, across
        yield between(curves[-1], lambda s: curves[-1](s) + layer, turn), cells, layer_cells
        corner = [
            lambda s, x=x: x + 1j * (ring.HALF_WIDTH + layer * s) for x in (ring.HALF_WIDTH, outer)
        ]
        yield between(*corner, turn), layer_cells, layer_cells


def create(comm, ring, cells=4, layer=3.0, layer_cells=3, degree=4, upper_half=False):
    """The mesh, with so many cells to a quarter turn, and the square of the index on it.

    ``ring`` has the INDEX, the RADII and the HALF_WIDTH of the square.
    """
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element(
        "Lagrange", "quadrilateral", degree, shape=(2,), lagrange_variant=variant
    )
    nodes = []
    for block, *counts in _blocks(ring, cells, layer, layer_cells):
        origins = np.indices(counts).reshape(2, -1, 1)
        nodes.append(
            block(
                *(origins + element.basix_element.points.T[:, None]) / np.reshape(counts, (2, 1, 1))
            )
        )
    nodes = np.concatenate(nodes)
    nodes = nodes[(nodes.imag.mean(axis=1) > 0) | (not upper_half)]
    _, first, numbers = np.unique(
        np.round(np.pi * nodes, 7) + 0, return_index=True, return_inverse=True
    )
    points = np.column_stack([nodes.real.flat[first], nodes.imag.flat[first]])
    own = slice(None if comm.rank == 0 else 0)
    mesh = dmesh.create_mesh(comm, numbers.reshape(nodes.shape)[own], element, points[own])
    medium = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="index squared")
    medium.interpolate(
        lambda x: np.where(
            np.abs(np.hypot(x[0], x[1]) - np.mean(ring.RADII)) < 0.5, ring.INDEX**2, 1
        )
    )
    return mesh, medium
