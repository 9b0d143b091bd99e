"""Cells that touch without sharing their points are reported, and can be joined."""

import itertools

import numpy as np
import pytest

from mesh_files import CUBE, read, saved, volume

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def boxes(folder, corners, sizes, scale=1.0, offset=0.0, noise=0.0):
    """A deck of squares or cubes, each with its own nodes, turned out of the axes."""
    n = len(corners[0])
    unit = np.array(CUBE)[: 2**n, :n]
    points = np.concatenate(
        [corner + size * unit for corner, size in zip(corners, sizes, strict=True)]
    )
    random = np.random.default_rng(0)
    points = points + noise * random.uniform(-1, 1, points.shape)
    points = scale * points @ np.linalg.qr(random.normal(size=(n, n)))[0] + offset
    lines = ["*NODE", *(", ".join(map(repr, [i, *x])) for i, x in enumerate(points.tolist(), 1))]
    lines.append(f"*ELEMENT, TYPE={'C3D8' if n == 3 else 'CPS4'}")
    for i, nodes in enumerate(1 + np.arange(len(points)).reshape(-1, 2**n), 1):
        lines.append(", ".join(map(str, [i, *nodes])))
    return saved(folder, "boxes.inp", "\n".join([*lines, "*SURFACE, NAME=side", "1, S1"]))


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (1e-3, 6e6)])
def test_coincident_facets_are_counted_and_merged_in_any_units(tmp_path, n, scale, offset):
    corners = list(itertools.product(range(2), repeat=n))
    path = boxes(tmp_path, corners, [1] * 2**n, scale, offset, noise=1e-6)
    with pytest.warns(UserWarning, match=f": {n * 2 ** (n - 1)} pair"):
        read(path)
    data = read(path, merge_points=True)
    assert len(data.mesh.geometry.x) == 3**n
    assert len(data.facet_tags.find(1)) == 1


@pytest.mark.parametrize("n", [2, 3])
def test_a_thin_gap_is_no_wall_and_is_kept(tmp_path, n):
    path = boxes(tmp_path, [[0] * n, [1.002] + [0] * (n - 1)], [1, 1])
    for merge in None, True:
        assert len(read(path, merge_points=merge).mesh.geometry.x) == 2 * 2**n


@pytest.mark.parametrize("n", [2, 3])
def test_hanging_nodes_are_reported(tmp_path, n):
    path = boxes(tmp_path, [[0] * n, [3] + [0] * (n - 1)], [3, 1])
    with pytest.warns(UserWarning, match="1 boundary facets lie on others"):
        read(path)
    assert volume(read(path, merge_points=False)) == pytest.approx(3**n + 1)
