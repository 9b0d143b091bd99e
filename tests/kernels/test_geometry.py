"""The fused pull-backs against the frames of `Maps`, and the Jacobians against Basix's tables."""

import numpy as np
import pytest

from basix_qtilde.domain.mesh import Domain, Grid
from meshes import scrambled_mesh, shear, smooth

MESHES = {"affine": (shear, 1), "bilinear": (smooth, 1), "curved": (smooth, 2)}
PROXIES = ["scalar", "hcurl", "hdiv", "density", "pressure"]


@pytest.fixture(scope="module", params=[(n, name) for n in (2, 3) for name in MESHES], ids=str)
def grid(request):
    n, (transform, degree) = request.param[0], MESHES[request.param[1]]
    domain = Domain(scrambled_mesh(n, 3, transform, degree=degree))
    assert domain.affine == (transform is shear)
    return Grid(domain, np.random.default_rng(0).random((5, n)))


CELLS = np.array([7, 0, 3, 8, 1, 5, 2])  # in any order, and not a whole number of batches


def test_jacobians(grid):
    domain = grid.domain
    table = domain.element.tabulate(1, grid.points)[1:, :, :, 0]
    expected = np.einsum("icv,jpv->ijcp", domain.coordinates(CELLS), table)
    found = np.broadcast_to(grid.jacobians(CELLS), expected.shape)
    np.testing.assert_allclose(found, expected, atol=1e-14)
    determinants = np.linalg.det(np.moveaxis(found, (0, 1), (2, 3)))
    np.testing.assert_allclose(grid.at(CELLS).determinant / determinants, 1)


@pytest.mark.parametrize("proxy", PROXIES)
@pytest.mark.parametrize("points", [1, 5])
def test_coefficients_and_loads(grid, proxy, points):
    maps, rng = grid.at(CELLS), np.random.default_rng(1)
    trial, test = maps.frames(proxy), maps.dual_frames(proxy).swapaxes(2, 3)
    m = trial.shape[-1]
    anything = rng.standard_normal((len(CELLS), points, m, m))
    full = anything @ anything.swapaxes(2, 3) + np.eye(m)
    scalar, diagonal = full[..., 0, 0], np.einsum("...ii->...i", full)
    for given, use, tensor in (
        (scalar, "checked", scalar[..., None, None] * np.eye(m)),
        (-scalar, "as it is", -scalar[..., None, None] * np.eye(m)),
        (diagonal, "inverted", np.linalg.inv(full * np.eye(m))),
        (full, "checked", full),
        (full, "inverted", np.linalg.inv(full)),
        (anything, "as it is", anything),
    ):
        found, bad = grid.pull_back(CELLS, proxy, given, use=use)
        assert bad == -1
        np.testing.assert_allclose(found, test @ tensor @ trial, rtol=1e-11, atol=1e-12)

    centre = Grid.tensor(grid.domain, np.array([0.5]))
    found = grid.pull_back(CELLS, proxy, full, use="checked", centre=centre)[0]
    expected = centre.at(CELLS).dual_frames(proxy).swapaxes(2, 3) @ full @ trial
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12)

    found = grid.pull_back_load(CELLS, proxy, anything[..., 0])
    np.testing.assert_allclose(found, (test @ anything)[..., 0], rtol=1e-11, atol=1e-12)


def test_the_point_of_a_bad_coefficient_is_found(grid):
    n = grid.domain.n
    for fault in -np.eye(n), np.eye(n) + np.eye(n, k=1), np.ones((n, n)):
        full = np.tile(np.eye(n), (len(CELLS), 5, 1, 1))
        full[5, 2] = fault
        assert grid.pull_back(CELLS, "hdiv", full, use="inverted")[1] == 5 * 5 + 2


def test_a_map_that_turns_over_at_the_points_raises():
    domain = Domain(scrambled_mesh(2, 3, smooth))
    outside, ones = Grid.tensor(domain, np.array([-500.0, 500])), np.ones((len(CELLS), 1, 1))
    with pytest.raises(ValueError, match="folded cell"):
        outside.pull_back(CELLS, "scalar", ones, use="checked")
    with pytest.raises(ValueError, match="folded cell"):
        outside.pull_back_load(CELLS, "scalar", ones)
