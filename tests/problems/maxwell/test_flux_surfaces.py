"""Which way a flux probe counts, against the energy that crosses its facets."""

import numpy as np
import pytest
from dolfinx import mesh as dmesh

import basix_qtilde as qt
from meshes import scrambled_mesh, smooth
from waves import box, packet, tagged

pytestmark = pytest.mark.parallel

CELLS = 10


def within(low, high):
    """A rectangle. In 3D it is a box, which runs from wall to wall in z if it reaches any."""
    z = (0, CELLS) if 0 in low or CELLS in high else (min(low), max(high))
    low, high = np.array([*low, z[0]])[:, None], np.array([*high, z[1]])[:, None]
    return lambda x: ((x > low[: len(x)]) & (x < high[: len(x)])).all(axis=0)


def either(*parts):
    return lambda x: np.any([part(x) for part in parts], axis=0)


def hollow(low, high):
    """A metal box with walls of one cell."""
    outer, inner = within(low, high), within(np.add(low, 1), np.subtract(high, 1))
    return lambda x: outer(x) & ~inner(x)


def surface_of(mesh, n, regions, walls):
    """Tag 1 on the regions' boundaries, and the normal out of the region at each facet's centre.

    With ``walls``, the facets on the mesh's boundary are tagged too.
    """
    mesh.topology.create_connectivity(n - 1, n)
    index_map = mesh.topology.index_map(n - 1)
    facets = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    x = dmesh.compute_midpoints(mesh, n - 1, facets).T[:n]
    across = np.isclose(x, np.rint(x)) / 2
    normals = 2 * across * sum(1 * region(x - across) - region(x + across) for region in regions)
    chosen = normals.any(axis=0)
    if not walls:
        chosen[dmesh.exterior_facet_indices(mesh.topology)] = False
    facets, normals = facets[chosen], normals[:, chosen]
    ways = np.abs(normals).argmax(axis=0) + n * (normals.sum(axis=0) < 0)
    return [
        dmesh.meshtags(mesh, n - 1, facets, values.astype(np.int32))
        for values in (np.ones(len(facets)), ways)
    ]


def powers(n, regions, metal=None, walls=False, absorbing=None):
    """Through the whole surface, and as the sum of its flat parts, each with its direction."""
    keep = metal and (lambda x: ~metal(CELLS * x))
    mesh = scrambled_mesh(n, CELLS, lambda x: CELLS * x, keep=keep)
    whole, parts = surface_of(mesh, n, regions, walls)
    mesh.geometry.x[:, :n] = CELLS * smooth(mesh.geometry.x[:, :n] / CELLS)
    fields = {"E": lambda x: np.cos(x[:n][::-1] + 0.3 * x[0]), "absorbing": absorbing}
    one, other = (qt.MaxwellSolver(mesh, 1, facet_tags=tags, **fields) for tags in (whole, parts))
    found, directions = one.flux_probe(1), np.concatenate([np.eye(n), -np.eye(n)])
    ways = np.unique(np.concatenate(mesh.comm.allgather(parts.values)))
    flat = [other.flux_probe(way, direction=directions[way]) for way in ways]
    for solver in one, other:
        solver.step(0.2, 4)
    return found.power, sum(probe.power for probe in flat)


RING, CORE = within((2, 2), (8, 8)), within((4, 4), (6, 6))
SURFACES = {
    "round a body": ([RING], CORE),
    "round two bodies": ([RING], either(within((3, 3), (4, 4)), within((5, 5), (7, 7)))),
    "nested": ([RING, within((3, 3), (7, 7))], CORE),
    "several": ([within((1, 1), (4, 4)), within((5, 5), (9, 9))], within((6, 6), (7, 7))),
    "touching": ([within((1, 1), (4, 4)), within((4, 4), (8, 8))], None),
    "on the low wall": ([within((2, 0), (8, 4))], within((4, 0), (6, 2))),
    "on the high wall": ([within((2, 6), (8, 10))], None),
    "in a corner": ([within((5, 5), (10, 10))], None),
    "nested in a corner": ([within((4, 4), (10, 10)), within((7, 7), (10, 10))], None),
    "crossed by a body": ([RING], within((4, 4), (9, 6))),
    "crossed by a wall": ([RING], within((0, 4), (10, 5))),
    "crossed by a feed": ([within((1, 1), (6, 9))], lambda x: FEED(x) & ~MOUTH(x)),
    "touched inside": ([RING], within((2, 4), (4, 6))),
    "touched outside": ([RING], within((8, 4), (9, 6))),
}
FEED, MOUTH = hollow((3, 3), (9, 7)), within((3, 4), (4, 6))
IN_3D = "nested", "on the high wall", "crossed by a feed"


@pytest.mark.parametrize(
    ("n", "name"),
    [(2, name) for name in SURFACES]
    + [pytest.param(3, name, marks=[pytest.mark.slow] * (name not in IN_3D)) for name in SURFACES],
)
def test_the_flux_counts_out_of_a_closed_surface(n, name):
    found, expected = powers(n, *SURFACES[name])
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize("n", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["touched inside", "touched outside", "on the high wall", "half"])
def test_and_where_absorbing_walls_are_part_of_it(n, name):
    regions, metal = SURFACES.get(name, ([within((5, 0), (10, 10))], None))
    found, expected = powers(n, regions, metal, walls=True, absorbing="all")
    np.testing.assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize("order", [2, 4])
def test_the_energy_that_leaves_a_metal_body_is_the_work_of_its_feeds(order):
    mesh = scrambled_mesh(
        2, 20, lambda x: 20 * x - 10, keep=lambda x: np.abs(x - 0.5).max(axis=0) > 0.05
    )
    tags = tagged(mesh, {1: lambda x: np.isclose(np.abs(x).max(axis=0), 4)})
    x = mesh.geometry.x  # the square bends towards a circle
    square, radius = np.abs(x).max(axis=1), np.linalg.norm(x, axis=1)
    x *= (1 + np.interp(square, [0, 4, 5], [0.7, 0.7, 0]) * (square / radius - 1))[:, None]
    points = [(0.1, 1.5), (-0.1, -1.5)]
    solver = qt.MaxwellSolver(
        mesh,
        3,
        pml=5.0,
        dipoles=[(point, (0, 1)) for point in points],
        waveform=lambda t: packet(t / 2.5),
        facet_tags=tags,
        order=order,
    )
    field, flux, dt = solver.probe(points), solver.flux_probe(1), solver.stable_dt
    solver.step(dt, int(40 / dt))
    work = -field.E[:, :, 1].sum(axis=1) @ [packet(t / 2.5) for t in field.t]
    assert flux.power.sum() == pytest.approx(work, rel=0.01)


@pytest.mark.parametrize("n", [2, 3])
def test_a_bent_cut_across_a_guide_counts_along_it_on_any_ranks(n):
    mesh = scrambled_mesh(n, 4, one_rank=True)
    tags = tagged(mesh, {1: lambda x: np.isclose(x[0], 0.75)})
    mesh.geometry.x[:, 0] += 0.8 * (mesh.geometry.x[:, 1] - 0.5) ** 2 * mesh.geometry.x[:, 0]
    solver = qt.MaxwellSolver(mesh, 1, E=lambda x: np.cos(3 * x[:n][::-1]), facet_tags=tags)
    found, expected = solver.flux_probe(1), solver.flux_probe(1, direction=np.eye(n)[0])
    solver.step(0.02, 3)
    np.testing.assert_array_equal(found.power, expected.power)


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("planes", [[-2, 2], [-2, 0, 2]])
def test_parallel_planes_count_along_their_axis_and_say_so(n, planes):
    mesh = box(*[6] * n)
    tags = tagged(mesh, {1: lambda x: np.isin(x[0].round(6), planes)})
    solver = qt.MaxwellSolver(mesh, 1, E=lambda x: np.cos(x[:n][::-1] + 1), facet_tags=tags)
    with pytest.warns(UserWarning, match="parallel planes") as caught:
        found = solver.flux_probe(1)
    expected = solver.flux_probe(1, direction=np.eye(n)[0])
    solver.step(0.2, 3)
    assert len(caught) == 1
    assert np.abs(expected.power).max() > 1e-3
    np.testing.assert_array_equal(found.power, expected.power)


@pytest.mark.parametrize("n", [2, 3])
def test_facets_with_no_sense_are_refused_on_all_ranks(n):
    mesh = box(*[6] * n)
    ring = {1: lambda x: np.isclose(np.abs(x).max(axis=0), 2)}
    tags = tagged(mesh, ring | {2: lambda x: (x[0] > 1.9) & (np.abs(x[1:]).max(axis=0) < 1.1)})
    x = mesh.geometry.x  # a circle with a gap, which has no facets along an axis
    x *= (np.abs(x).max(axis=1) / np.linalg.norm(x + 1e-30, axis=1))[:, None] ** 0.5
    solver = qt.MaxwellSolver(mesh, 1, facet_tags=tags)
    with pytest.raises(ValueError, match="cannot be told which way"):
        solver.flux_probe(1)
