"""The warning about rough meshes gives the error that a linear pressure really has."""

import re
import warnings

import numpy as np
import pytest
from dolfinx import fem

import basix_qtilde as qt
import plain_ufl as plain
from basix_qtilde.operators import roughness
from meshes import rough, scrambled_mesh, smooth

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


def flux_error(mesh, r):
    """The errors that the warnings claim, and the largest true one along an axis."""
    n, errors = mesh.topology.dim, []
    slope = fem.Constant(mesh, np.zeros(n))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = qt.DarcyProblem(mesh, r, 1.0, pressure=lambda x: slope.value @ x[:n])
        for slope.value[:] in np.eye(n):
            errors.append(plain.norm(mesh, problem.solve()[0] + slope) / plain.norm(mesh, slope))
    return [int(re.search(r"(\d+)%", str(w.message))[1]) / 100 for w in caught], max(errors)


@pytest.mark.parametrize(("n", "size"), [(2, 0.2), (2, 0.3), (3, 0.2)])
def test_rough_meshes(n, size):
    mesh = scrambled_mesh(n, 12, rough(12, size))
    (claimed,), error = flux_error(mesh, 1)
    assert claimed == pytest.approx(error, rel=0.3)
    assert flux_error(mesh, 2) == ([], pytest.approx(0, abs=1e-8))  # so the advice is sound


def test_a_sample_of_the_nodes_gives_the_same_estimate(monkeypatch):
    mesh = scrambled_mesh(2, 60, rough(60, 0.3))
    monkeypatch.setattr(roughness, "_SAMPLE", 1000)
    (claimed,), error = flux_error(mesh, 1)
    assert claimed == pytest.approx(error, rel=0.2)


def test_every_problem_warns_and_advises():
    mesh = scrambled_mesh(2, 12, rough(12, 0.3))
    with pytest.warns(UserWarning, match="rough.*r = 2, or rule='nonsymmetric'") as caught:
        qt.DarcyProblem(mesh, 1, 1.0)
    assert caught[0].filename == __file__
    qt.DarcyProblem(mesh, 1, 1.0, rule="nonsymmetric")
    for call in (
        lambda: qt.HodgeLaplaceProblem(mesh, 2, 1, 1.0),
        lambda: qt.hodge_eigenpairs(mesh, 2, 1, 1),
        lambda: qt.MaxwellSolver(mesh, 1),
        lambda: qt.maxwell_eigenmodes(mesh, 1, 1),
    ):
        with pytest.warns(UserWarning, match=r"rough.*Use r = 2\."):
            call()


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("r", [1, 2])
def test_smooth_meshes(degree, r):
    def polar(x):
        return (1 + x[:, :1]) * np.column_stack([f(np.pi / 2 * x[:, 1]) for f in (np.cos, np.sin)])

    for transform, cells in ((polar, 12), (smooth, 12), (smooth, 40)):
        claimed, error = flux_error(scrambled_mesh(2, cells, transform, degree=degree), r)
        assert not claimed and error < 0.045
    qt.DarcyProblem(scrambled_mesh(2, 4, smooth), r, 1.0)


@pytest.mark.parametrize(
    "name", ["2d_test_pave.inp", "hole81_v40.msh", "quadratic_quad.msh", "star-q2.vtk"]
)
def test_public_meshes(data, name):
    (claimed,), error = flux_error(qt.read_mesh(data / "meshes" / name).mesh, 1)
    assert error > 0.05 and claimed == pytest.approx(error, rel=0.5)
