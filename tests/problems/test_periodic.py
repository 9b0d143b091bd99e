"""Each problem on meshes that scifem has glued. `make test-periodic` installs that."""

import re
import sys

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import plain_ufl as plain
from meshes import scrambled_mesh, smooth
from processes import ROOT, run
from systems import check, darcy, spaces

periodic = pytest.importorskip("scifem.periodic")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
parallel = pytest.mark.parallel


def glued(n, cells, axes=None, transform=None):
    """The unit box, periodic along these axes, by default all."""
    mesh = scrambled_mesh(n, cells, transform, ghost_mode=dmesh.GhostMode.shared_facet)
    is_glued = np.isin(np.arange(3), range(n) if axes is None else axes)[:, None]

    def shift(x):
        return np.isclose(x, 1) & is_glued

    return periodic.create_periodic_mesh(mesh, lambda x: shift(x).any(0), lambda x: x - shift(x))[0]


@parallel
@pytest.mark.parametrize(
    ("n", "k", "count"), [(2, 0, 1), (2, 1, 2), (2, 2, 1), (3, 1, 3), (3, 2, 3)]
)
def test_the_torus_has_its_betti_numbers_and_eigenvalues(n, k, count):
    mesh = glued(n, 8 if n == 2 else 4)
    assert len(qt.harmonic_forms(mesh, k, 2)) == count
    values = qt.hodge_eigenpairs(mesh, k, 3, count + 2)[0]
    np.testing.assert_allclose(values, [0] * count + [4 * np.pi**2] * 2, rtol=1e-3, atol=1e-8)


@parallel
@pytest.mark.parametrize("n", [2, 3])
def test_a_hodge_laplacian_and_the_decomposition(n):
    mesh = glued(n, 12 if n == 2 else 5, transform=smooth)
    x = 2 * np.pi * ufl.SpatialCoordinate(mesh)
    u = ufl.as_vector([ufl.sin(x[0] + 1) + ufl.cos(x[1] + 2), ufl.sin(x[0] + 3), 0 * x[0]][:n])
    found = qt.HodgeLaplaceProblem(mesh, 1, 3, 4 * np.pi**2 * u).solve()[1]
    assert plain.norm(mesh, found - u) < 0.01
    mean = ufl.as_vector([1.0, 2.0, 3.0][:n])
    assert plain.norm(mesh, qt.hodge_decomposition(mesh, 1, 3, u + mean).harmonic - mean) < 0.01


@parallel
@pytest.mark.parametrize(("n", "r"), [(2, 1), (2, 3), (3, 2)])
def test_a_laminate_has_the_harmonic_and_the_arithmetic_mean(n, r):
    mesh = glued(n, 4)
    K, drive = fem.Function(fem.functionspace(mesh, ("DG", 0))), fem.Constant(mesh, np.zeros(n))
    K.interpolate(lambda x: np.where(x[0] < 0.25, 1e-6, 1.0))
    problem, columns = qt.DarcyProblem(mesh, r, K, gravity=drive), []
    for drive.value in np.eye(n):
        flux = problem.solve()[0]
        columns.append([plain.integral(mesh, each * plain.dx(mesh, r + 1)) for each in flux])
    means = [1 / (0.25e6 + 0.75), *[0.75 + 0.25e-6] * (n - 1)]
    np.testing.assert_allclose(columns, np.diag(means), rtol=1e-8, atol=1e-11)


@parallel
@pytest.mark.parametrize("options", [None, {"qtilde_method": "block_multigrid"}])
def test_a_users_own_forms(options):
    mesh = glued(2, 6, [0], smooth)
    (first, second), L, (_, p, _, q, dx) = darcy(mesh, 1)
    U = fem.functionspace(mesh, ("Q", 2, (2,)))
    w, z = ufl.TrialFunction(U), ufl.TestFunction(U)
    own = (ufl.inner(ufl.sym(ufl.grad(w)), ufl.grad(z)) + ufl.dot(w, z)) * plain.dx(mesh, 3)
    a = [[own, None, -p * ufl.div(z) * dx], [None, *first], [ufl.div(w) * q * dx, *second]]
    assert "DOLFINx," not in " ".join(check(a, [z[0] * dx, *L], options=options)[0].solver.notes)
    flux, pressure = fields = [fem.Function(V) for V in spaces(mesh, 2, 2)]
    v, q = (ufl.TestFunction(each.function_space) for each in fields)
    drag = (
        (1 + 20 * ufl.sqrt(flux**2 + 1e-20)) * ufl.dot(flux, v) * qt.lumped_dx(flux.function_space)
    )
    F = [drag - (pressure * ufl.div(v) + v[0]) * dx, ufl.div(flux) * q * dx]
    qt.NonlinearProblem(F, fields, petsc_options={"snes_linesearch_type": "none"}).solve()
    assert plain.norm(mesh, flux - ufl.as_vector([0.2, 0])) < 1e-3


@parallel
@pytest.mark.parametrize("n", [2, 3])
def test_the_modes_of_a_periodic_cavity(n):
    frequencies = qt.maxwell_eigenmodes(glued(n, 8 if n == 2 else 4), 3, 3)[0]
    np.testing.assert_allclose(frequencies, 4 * np.pi**2, rtol=1e-3)


@parallel
@pytest.mark.parametrize("n", [2, 3])
def test_a_plane_wave_leaves_through_the_sides_that_are_not_glued(n):
    mesh = glued(n, [30, 3, 3][:n], range(1, n))

    def pulse(x):
        return np.exp(-((12 * x[0] - 6) ** 2) * 1.5)

    E = lambda x: np.outer(np.eye(n)[1], pulse(x))  # noqa: E731
    solver = qt.MaxwellSolver(mesh, 3, E=E, pml=1 / 6)
    probe = solver.probe([[0.75, 0, 0][:n], [0.75, 1, 0.5][:n]])
    solver.step(0.002, 500)
    exact = pulse([0.75 - probe.t]) / 2
    assert np.abs(probe.E[:, :, 1] - exact[:, None]).max() < 3e-3


@parallel
@pytest.mark.parametrize(
    ("axes", "pml"), [([1], {"x": 0.3, "y+": 0.3}), ([1], {"y": 0.3}), (None, 0.3)]
)
def test_a_glued_side_cannot_have_a_layer(axes, pml):
    with pytest.raises(ValueError, match=r"periodic, and its side .* is glued"):
        qt.MaxwellSolver(glued(2, 10, axes), 3, pml=pml)


@parallel
@pytest.mark.parametrize("compact", [False, True])
def test_no_written_cell_reaches_across_the_box(compact, shared_path):
    mesh = glued(2, 5)
    u = fem.Function(fem.functionspace(mesh, ("Q", 1)), name="u")
    u.interpolate(lambda x: np.cos(2 * np.pi * x[0] + 1))
    qt.write(shared_path / "u.pvd", u, compact=compact)
    area = 0
    for path in shared_path.rglob("*.vtu"):
        piece = meshio.read(path)
        corners = piece.points[piece.cells[0].data]
        area += np.ptp(corners, axis=1)[:, :2].prod(axis=1).sum()
        if not compact:
            exact = np.cos(2 * np.pi * piece.points[:, 0] + 1)
            np.testing.assert_allclose(piece.point_data["u"].ravel(), exact, atol=1e-12)
    assert area == pytest.approx(1)
    mesh.comm.barrier()


def test_the_demo(tmp_path):
    script = ROOT / "demos" / "periodic_cell.py"
    output = run(sys.executable, script, "--output", tmp_path, cwd=tmp_path, ranks=2)
    laminate, board = (
        np.reshape(np.array(x.split(), float), (2, 2)) for x in re.findall(r": (.*)", output)
    )
    np.testing.assert_allclose(laminate, np.diag([1.6, 2.5]), atol=1e-7)
    np.testing.assert_allclose(board, 2 * np.eye(2), atol=5e-3)


def test_the_manuals_example(tmp_path):
    (code,) = re.findall(
        r"```python periodic\n(.*?)```", (ROOT / "docs/periodic.md").read_text(), re.S
    )
    (tmp_path / "example.py").write_text(code)
    run(sys.executable, "example.py", cwd=tmp_path, ranks=2)


def test_all_that_on_three_ranks():
    arguments = ["-q", "-p", "no:cacheprovider", "-m", "parallel", __file__]
    output = run(sys.executable, "-m", "pytest", *arguments, ranks=3, cwd=ROOT, timeout=900)
    assert len(re.findall(r"\d+ passed", output)) == 3
