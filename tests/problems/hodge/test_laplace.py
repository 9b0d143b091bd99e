"""The Hodge Laplace problem against known solutions and the plain UFL saddle-point system."""

import math

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

import basix_qtilde as qt
import plain_ufl as plain
from meshes import rough, scrambled_mesh, shear, smooth, tag_sides

FORMS = [(n, k) for n in (2, 3) for k in range(n + 1)]
TIGHT = {"ksp_rtol": 1e-12}


def proxy_for(n, k):
    return "hdiv" if k == n else "hcurl"


def wavy(n, k):
    def f(x):
        return np.array([np.sin(3 * x[0] + x[1]), x[0] + np.cos(2 * x[1] - x[2]), x[0] * x[1]])

    return lambda x: f(x)[: math.comb(n, k)]


def exact_fields(u, n, k, a=1, b=1, c=1):
    """σ, du and f for the solution u."""
    proxy, sigma, du, f = proxy_for(n, k), None, None, 0 * u
    if k > 0:
        sigma = (ufl.inv(a) if getattr(a, "ufl_shape", ()) else 1 / a) * plain.delta(
            b * u, n, k, proxy
        )
        f += plain.d(sigma, n, k - 1, proxy)
    if k < n:
        du = plain.d(u, n, k, proxy)
        f += (ufl.inv(b) if getattr(b, "ufl_shape", ()) else 1 / b) * plain.delta(
            c * du, n, k + 1, proxy
        )
    return sigma, du, f


@pytest.mark.parametrize("r", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("n", "k"), FORMS)
def test_order_r_on_box_and_mapped_meshes(n, k, r):
    proxy, coarse = proxy_for(n, k), 8 if n == 2 else 6 if r == 1 else 4
    for transform in (None, smooth):
        errors = []
        for cells in (coarse, 2 * coarse):
            mesh = scrambled_mesh(n, cells, transform)
            u = plain.box_mode(ufl.SpatialCoordinate(mesh), n, k)
            sigma, du, _ = exact_fields(u, n, k)
            sigma_h, u_h, _ = qt.HodgeLaplaceProblem(mesh, k, r, n * np.pi**2 * u).solve()
            gaps = [u - u_h]
            if k > 0:
                gaps += [sigma - sigma_h, plain.d(sigma - sigma_h, n, k - 1, proxy)]
            if k < n:
                gaps += [du - plain.d(u_h, n, k, proxy)]
            errors.append(plain.norms(mesh, gaps, r + 2))
        assert np.log2(errors[0] / errors[1]).min() > r - 0.15


@pytest.mark.parallel
@pytest.mark.parametrize(("n", "k", "r"), [(2, 1, 3), (2, 2, 2), (3, 1, 2), (3, 2, 2), (3, 3, 1)])
def test_agrees_with_the_saddle_point_system(n, k, r):
    proxy, cell = proxy_for(n, k), ["quadrilateral", "hexahedron"][n - 2]
    elements = [
        qt.element(cell, k - 1, r, proxy=proxy if n == 2 else None),
        qt.trimmed_element(cell, k, r),
    ]
    for mesh in (
        scrambled_mesh(n, 3, rough(3), ghost_mode=dmesh.GhostMode.shared_facet),
        scrambled_mesh(n, 3, rough(3), seed=2),
        scrambled_mesh(n, 2, shear, one_rank=True),
    ):
        W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
        (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        f, dx = plain.generic_form(ufl.SpatialCoordinate(mesh), n, k), plain.dx(mesh, r + 2)
        a = ufl.inner(sigma, tau) * qt.lumped_dx(elements[0])
        a += (
            ufl.inner(plain.d(sigma, n, k - 1, proxy), v)
            - ufl.inner(u, plain.d(tau, n, k - 1, proxy))
        ) * dx
        if k < n:
            a += ufl.inner(plain.d(u, n, k), plain.d(v, n, k)) * dx
        direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        expected = LinearProblem(
            a,
            ufl.inner(f, v) * dx,
            petsc_options={**direct, "mat_mumps_icntl_14": 200, "ksp_error_if_not_converged": True},
            petsc_options_prefix="saddle_",
            jit_options=plain.JIT,
        ).solve()
        *found, p = qt.HodgeLaplaceProblem(mesh, k, r, f, petsc_options=TIGHT).solve()
        gaps = [ours - theirs for ours, theirs in zip(found, ufl.split(expected), strict=True)]
        assert plain.norms(mesh, gaps, r + 1).max() < 1e-9
        assert not p.x.array.any()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("k", "proxy"), [(0, "hcurl"), (0, "hdiv"), (1, "hcurl"), (1, "hdiv"), (2, "hcurl")]
)
def test_the_weak_form_with_coefficients_harmonic_forms_and_either_proxy(k, proxy):
    n, r = 2, 2
    mesh = scrambled_mesh(n, 6, smooth, keep=lambda x: np.abs(x - 0.5).max(0) > 0.2, degree=2)
    x = ufl.SpatialCoordinate(mesh)
    a, b, c = (
        plain.tensor(x, n, math.comb(n, j)) if 0 <= j <= n else None for j in (k - 1, k, k + 1)
    )
    b = 3.0 if k == n else b
    f, dx = plain.generic_form(x, n, k), plain.dx(mesh, r + 2)
    problem = qt.HodgeLaplaceProblem(
        mesh, k, r, f, coefficients=(a, b, c), proxy=proxy, petsc_options=TIGHT
    )
    sigma, u, p = problem.solve()
    v = ufl.TestFunction(u.function_space)
    second = ufl.inner(b * (p - f), v) * dx
    if k > 0:
        tau = ufl.TestFunction(sigma.function_space)
        first = ufl.inner(a * sigma, tau) * qt.lumped_dx(sigma.function_space)
        assert plain.residual(first - ufl.inner(b * u, plain.d(tau, n, k - 1, proxy)) * dx) < 1e-10
        second += ufl.inner(b * plain.d(sigma, n, k - 1, proxy), v) * dx
    if k < n:
        second += ufl.inner(c * plain.d(u, n, k, proxy), plain.d(v, n, k, proxy)) * dx
        assert plain.norm(mesh, p) > 1e-3
        assert abs(plain.integral(mesh, ufl.inner(b * u, p) * dx)) < 1e-11
    assert plain.residual(second) < 1e-9


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("n", "k", "r"), [(n, k, 2) for n, k in FORMS] + [(2, 1, 1), (2, 2, 1), (2, 1, 3)]
)
def test_order_r_with_mixed_data_and_full_tensors(n, k, r):
    errors = []
    for cells in (6, 12) if n == 2 else (3, 6):
        mesh = scrambled_mesh(n, cells, smooth)
        x = ufl.SpatialCoordinate(mesh)
        a, b, c = (
            plain.tensor(x, n, math.comb(n, j)) if 0 <= j <= n else None for j in (k - 1, k, k + 1)
        )
        u = plain.generic_form(x, n, k)
        sigma, du, f = exact_fields(u, n, k, a, b, c)
        essential = {"sigma": sigma, "u": u if k < n else None}
        natural = {"u": u if k > 0 else None, "du": du}
        essential, natural = (
            {key: v for key, v in data.items() if v is not None} for data in (essential, natural)
        )
        sigma_h, u_h, _ = qt.HodgeLaplaceProblem(
            mesh,
            k,
            r,
            f + 2 * u,
            essential={1: essential, 3: essential},
            natural=dict.fromkeys({*range(2, 2 * n + 1)} - {3}, natural),
            facet_tags=tag_sides(mesh),
            coefficients=(a, b, c),
            reaction=2.0,
        ).solve()
        errors.append(plain.norms(mesh, [u - u_h, *([sigma - sigma_h] if k else [])], r + 2))
    assert np.log2(errors[0] / errors[1]).min() > r - 0.15


@pytest.mark.parallel
def test_u_is_orthogonal_to_harmonic_forms_under_essential_data():
    mesh = scrambled_mesh(2, 6, keep=lambda x: np.abs(x - 0.5).max(0) > 0.2)
    data = {"all": {"u": lambda x: x[:2][::-1] * [[1], [-2]] + x[0] ** 2, "sigma": 1.0}}
    _, u, _ = qt.HodgeLaplaceProblem(mesh, 1, 2, wavy(2, 1), essential=data).solve()
    (form,) = qt.harmonic_forms(mesh, 1, 2, essential="all")
    assert abs(plain.integral(mesh, ufl.inner(u, form) * ufl.dx)) < 1e-9


@pytest.mark.parallel
@pytest.mark.parametrize("k", [0, 1, 2])
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"pc_type": "cholesky"},
        {"mat_type": "aij"},
        {"pc_type": "gamg"},
        {"pc_type": "jacobi"},
        {"ksp_type": "gmres", "ksp_norm_type": "unpreconditioned"},
    ],
    ids=lambda options: "-".join(options.values()),
)
def test_other_solvers_give_the_same_solution(k, options):
    mesh = scrambled_mesh(2, 5, rough(5), keep=lambda x: np.abs(x - 0.5).max(0) > 0.1)
    for essential in (None, "all"):
        arguments = (mesh, k, 2, wavy(2, k))
        expected = qt.HodgeLaplaceProblem(*arguments, essential=essential).solve()
        problem = qt.HodgeLaplaceProblem(*arguments, essential=essential, petsc_options=options)
        _, u, harmonic = problem.solve()
        assert plain.distance(u, expected[1]) < 1e-7
        assert np.allclose(harmonic.x.array, expected[2].x.array, rtol=0, atol=1e-9)
        assert problem.solver.getPC().getType() == options.get(
            "pc_type", problem.solver.getPC().getType()
        )
    assert not [name for name in PETSc.Options().getAll() if name.startswith("hodge_")]


@pytest.mark.parallel
def test_implicit_time_steps_reuse_the_set_up():
    mesh, dt = scrambled_mesh(2, 6), 0.01
    mode = plain.box_mode(ufl.SpatialCoordinate(mesh), 2, 1)
    problem = qt.HodgeLaplaceProblem(mesh, 1, 3, mode / dt, reaction=1 / dt)
    _, first, _ = problem.solve()
    matrix = problem.solver.getPC().getMGCoarseSolve().getOperators()[0]
    state = matrix.handle, matrix.stateGet()
    _, second, _ = problem.solve(first / dt)
    assert (matrix.handle, matrix.stateGet()) == state
    decay = 1 / (1 + dt * 2 * np.pi**2)
    assert plain.norms(mesh, [first - decay * mode, second - decay**2 * mode], 5).max() < 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize("size", [1e-9, 1e6])
def test_the_solution_scales_with_the_domain(size):
    def solve(scale):
        mesh = scrambled_mesh(
            2, 5, lambda x: scale * (7 + smooth(x)), keep=lambda x: np.abs(x - 0.5).max(0) > 0.1
        )
        _, u, p = qt.HodgeLaplaceProblem(mesh, 1, 2, lambda x: wavy(2, 1)(x / scale)).solve()
        return plain.norms(mesh, [u, p], 4) / [scale**3, scale]

    np.testing.assert_allclose(solve(size), solve(1.0), rtol=1e-7)


@pytest.mark.parametrize("r", [1, 2, 4])
@pytest.mark.parametrize(("n", "k"), FORMS)
def test_iterations_stay_bounded_at_a_reentrant_corner(n, k, r):
    for cells in (8, 32) if n == 2 else (4, 8):
        mesh = scrambled_mesh(n, cells, keep=lambda x: x.min(0) < 0.5)
        problem = qt.HodgeLaplaceProblem(mesh, k, r, wavy(n, k), petsc_options={"ksp_rtol": 1e-8})
        problem.solve()
        assert 0 < problem.iterations <= (30 if k == n else 40)


@pytest.mark.parametrize(("n", "k", "r"), [(2, 1, 12), (2, 2, 12), (3, 1, 6), (3, 3, 6)])
def test_the_highest_degrees(n, k, r):
    mesh = scrambled_mesh(n, 2)
    u = plain.box_mode(ufl.SpatialCoordinate(mesh), n, k)
    _, u_h, _ = qt.HodgeLaplaceProblem(mesh, k, r, n * np.pi**2 * u, petsc_options=TIGHT).solve()
    point, cells = np.full((1, n), 0.3), np.arange(2**n, dtype=np.int32)
    expected = fem.Expression(u, point).eval(mesh, cells).reshape(2**n, -1)
    x = fem.Expression(ufl.SpatialCoordinate(mesh), point).eval(mesh, cells)[:, 0]
    found = u_h.eval(np.pad(x, ((0, 0), (0, 3 - n))), cells)
    assert np.abs(found - expected).max() < (1e-9 if n == 2 else 2e-4)


@pytest.mark.parallel
def test_public_meshes(data):
    mesh = qt.read_mesh(data / "meshes/step49_example_v41.msh", MPI.COMM_WORLD).mesh
    assert len(qt.harmonic_forms(mesh, 1, 2)) == 2
    mesh = qt.read_mesh(data / "meshes/sphere_r6_v22.msh", MPI.COMM_WORLD).mesh
    for k in range(4 * (mesh.comm.size <= 2)):
        problem = qt.HodgeLaplaceProblem(mesh, k, 1, wavy(3, k), petsc_options={"ksp_rtol": 1e-8})
        problem.solve()
        assert 0 < problem.iterations <= (30 if k == 3 else 40)
