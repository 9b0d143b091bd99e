"""Any coefficients and thin cells, with default options, against the plain UFL system under LU."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy.sparse.linalg import splu

import basix_qtilde as qt
import plain_ufl as plain
from basix_qtilde.elements import identify
from benchmarks import families
from meshes import scrambled_mesh, smooth, tag_sides
from plain_ufl import largest

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


pytestmark.append(pytest.mark.filterwarnings("ignore:The mesh is rough"))

# b counts twice in the condition number, so the direct solve takes it only to 1e3.
SIZES = [(name, size ** (0.5 if name == "b" else 1)) for name in "abc" for size in (1e-6, 1e6)]
SCALED = [{name: ("everywhere", size)} for name, size in SIZES]
JUMPS = [{name: ("ring", size)} for name, size in SIZES]
OTHERS = [
    {"a": ("block", 1e3), "b": ("ring", 1e-2), "c": ("half", 1e-4)},
    dict.fromkeys("abc", ("ring", 1e6)),
    {"c": ("checkerboard", 1e6)},
    {"b": ("checkerboard", 1e4)},
    *({"c": ("ring", 1e-4), "reaction": size} for size in (1e-6, 1.0, 1e6)),
    {"a": ("everywhere", 1e6), "reaction": 1e-6},
    {"c": ("everywhere", 1e4), "reaction": ("half", 1e4)},
    *({"shape": shape} for shape in ("turned plate", "needle", "shell")),
]


def label(case):
    return "-".join(f"{name}={value}" for name, value in case.items())


def reference_solution(sigma, u, f, a, b, c, reaction):
    """The saddle-point system from plain UFL, equilibrated, factored and refined on rank 0."""
    mesh, n = u.function_space.mesh, u.function_space.mesh.topology.dim
    k, r = (getattr(identify(u.function_space), name) for name in "kr")
    (s, t), (w, v) = (
        [kind(field.function_space) for kind in (ufl.TrialFunction, ufl.TestFunction)]
        for field in (sigma, u)
    )
    dx = plain.dx(mesh, r + 2)
    forms = [
        [
            a * ufl.inner(s, t) * qt.lumped_dx(sigma.function_space),
            -b * ufl.inner(w, plain.d(t, n, k - 1)) * dx,
        ],
        [
            b * ufl.inner(plain.d(s, n, k - 1), v) * dx,
            (c * ufl.inner(plain.d(w, n, k), plain.d(v, n, k)) + reaction * b * ufl.inner(w, v))
            * dx,
        ],
    ]

    def whole(form):
        matrix = plain.matrix(form, {"cffi_extra_compile_args": ["-O2", "-g0"]})  # it is used often
        rows = sp.csr_array(matrix.getValuesCSR()[::-1], (matrix.local_size[0], matrix.size[1]))
        return sp.vstack(mesh.comm.allgather(rows))

    A = sp.block_array([[whole(form) for form in row] for row in forms], format="csc")
    load = petsc.assemble_vector(plain.form(b * ufl.inner(f, v) * dx))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    load = np.concatenate([np.zeros(A.shape[0] - load.size), *mesh.comm.allgather(load.array)])
    scale = sp.diags_array(A.diagonal() ** -0.5)
    factor, x = splu(sp.csc_array(scale @ A @ scale)), np.zeros(len(load))
    for _ in range(3):
        x += scale @ factor.solve(scale @ (load - A @ x))
    results = []
    for field, values in zip((sigma, u), np.split(x, [sigma.x.index_map.size_global]), strict=True):
        results.append(fem.Function(field.function_space))
        results[-1].x.petsc_vec.array[:] = values[slice(*field.x.index_map.local_range)]
        results[-1].x.scatter_forward()
    return results


def made(mesh, case):
    """a, b, c and the reaction as Functions, so that one form serves all. Moves the mesh."""
    values = [
        case.get(name, default)
        for name, default in zip([*"abc", "reaction"], (1, 1, 1, 0), strict=True)
    ]
    fields = [
        families.cellwise(mesh, v if isinstance(v, tuple) else ("everywhere", v)) for v in values
    ]
    families.reshape(mesh, case.get("shape", "cube"))
    return fields


@pytest.mark.parametrize(("n", "k"), [(2, 1), (3, 1), (3, 2)])
@pytest.mark.parametrize("case", SCALED + JUMPS + OTHERS, ids=label)
def test_against_the_saddle_point_system(n, k, case):
    mesh = scrambled_mesh(n, 8 if n == 2 else (4, 4, 2))
    *weights, reaction = made(mesh, case)
    f = plain.generic_form(ufl.SpatialCoordinate(mesh), n, k)
    problem = qt.HodgeLaplaceProblem(mesh, k, 2, f, coefficients=weights, reaction=reaction)
    found = problem.solve()[:2]
    # The reference loses digits to the condition number, which reaches 1e10.
    assert max(map(plain.distance, found, reference_solution(*found, f, *weights, reaction))) < 2e-5
    assert problem.iterations < (500 if isinstance(case.get("reaction"), tuple) else 300)


@pytest.mark.parametrize(("n", "k"), [(2, 1), (3, 1), (3, 2)])
@pytest.mark.parametrize(
    "sizes", [(1e6, 1, 1), (1e-6, 1, 1), (1, 1, 1e6), (1, 1e-6, 1), (1, 1e6, 1), (8.9e-12, 1, 8e5)]
)
def test_each_half_scales_with_its_own_coefficients(n, k, sizes):
    """Exact at the discrete level, so this holds to far more digits than a direct solve has."""
    mesh, (a, b, c) = scrambled_mesh(n, 4, smooth), sizes
    f, tight = plain.generic_form(ufl.SpatialCoordinate(mesh), n, k), {"ksp_rtol": 1e-13}
    exact, coexact, _ = qt.hodge_decomposition(mesh, k, 2, f, petsc_options=tight)
    unit = qt.HodgeLaplaceProblem(mesh, k, 2, f, petsc_options=tight)
    (expected_sigma, first, _), (_, second, _) = unit.solve(exact), unit.solve(coexact)
    first.x.array[:] = a / b * first.x.array + b / c * second.x.array
    sigma, u, _ = qt.HodgeLaplaceProblem(mesh, k, 2, f, coefficients=sizes).solve()
    assert plain.distance(u, first) < 1e-8 and plain.distance(sigma, expected_sigma) < 1e-7


@pytest.mark.parametrize(("n", "k"), [(2, 1), (3, 1), (3, 2)])
@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_a_jump_in_b_that_no_direct_solve_survives(n, k, size):
    """For f = dτ, with a σ that lies in the range of the coderivative, dσ must be f itself."""
    mesh = scrambled_mesh(n, 8 if n == 2 else (4, 4, 2))
    b, V = (
        families.cellwise(mesh, ("ring", size)),
        fem.functionspace(mesh, qt.trimmed_element(mesh.basix_cell(), k, 2)),
    )
    exact = qt.coderivative(plain.random_function(V))
    problem = qt.HodgeLaplaceProblem(mesh, k, 2, qt.derivative(exact), coefficients=(None, b, None))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "As far as can be confirmed.*about .e-0[6-8]")
        sigma, u, _ = problem.solve()
    assert plain.distance(sigma, exact) < 1e-4
    tau = ufl.TestFunction(sigma.function_space)
    mass = ufl.inner(sigma, tau) * qt.lumped_dx(sigma.function_space)
    first = mass - b * ufl.inner(u, plain.d(tau, n, k - 1)) * plain.dx(mesh, 4)
    assert plain.residual(first) < 1e-4 * plain.residual(mass)


@pytest.mark.parametrize(
    "case",
    [
        {"a": ("block", 1e4), "b": ("ring", 1e-4), "c": ("half", 1e4)},
        {"a": ("checkerboard", 1e6), "b": ("block", 1e-6), "c": ("block", 1e4)},
        {"a": ("half", 1e-6), "b": ("checkerboard", 1e4), "c": ("ring", 1e-6)},
    ],
    ids=label,
)
def test_three_large_jumps(case):
    """An exact f gives dσ = f, whatever the coefficients. A generic f converges."""
    mesh = scrambled_mesh(3, 6)
    problem = qt.HodgeLaplaceProblem(
        mesh, 2, 2, lambda x: np.sin(x + x[1]), coefficients=made(mesh, case)[:3]
    )
    warnings.filterwarnings("ignore", "As far as can be confirmed")  # with contrasts of 1e20 in all
    sigma = problem.solve()[0]
    assert problem.iterations < 2 * 250  # a second solve confirms the first
    f = qt.derivative(plain.random_function(sigma.function_space))
    # The solver's tolerance is in the weighted norms, and this is the largest entry anywhere.
    assert plain.distance(qt.derivative(problem.solve(f)[0]), f) < 1e-5


def test_a_small_problem_is_factored_when_no_iteration_converges(monkeypatch):
    monkeypatch.setattr("basix_qtilde.solvers.saddle.hodge_splitting._MOST", 1)
    mesh = scrambled_mesh(2, 8)
    arguments = (mesh, 1, 2, lambda x: np.sin(x[:2] + x[1]))
    problem, direct = (
        qt.HodgeLaplaceProblem(*arguments, coefficients=(1, 1, 1e3), petsc_options=options)
        for options in (None, {"pc_type": "lu"})
    )
    with pytest.warns(UserWarning, match="now factored.*differ by a factor of 1e.03"):
        assert plain.distance(problem.solve()[1], direct.solve()[1]) < 1e-8


def drilled(x):
    return np.abs(x[:2] - 0.5).max(0) > 0.15


@pytest.mark.parametrize(("n", "k"), [(2, 1), (3, 1), (3, 2)])
@pytest.mark.parametrize("essential", [None, "all", [1, 2]])
@pytest.mark.parametrize("reaction", [None, 1e-3])
def test_holes_and_essential_data(n, k, essential, reaction):
    mesh = scrambled_mesh(n, (5, 5, 2)[:n], keep=drilled)
    x, tags = ufl.SpatialCoordinate(mesh), tag_sides(mesh)
    data = {"u": plain.generic_form(x, n, k), "sigma": plain.generic_form(x, n, k - 1)}
    conditions = essential and dict.fromkeys([essential] if essential == "all" else essential, data)
    weights = (
        families.cellwise(mesh, ("half", 1e-3)),
        1.0,
        families.cellwise(mesh, ("checkerboard", 1e3)),
    )
    arguments = {
        "essential": conditions,
        "facet_tags": tags,
        "coefficients": weights,
        "reaction": reaction,
    }
    problem, direct = (
        qt.HodgeLaplaceProblem(mesh, k, 2, data["u"], petsc_options=options, **arguments)
        for options in (None, {"pc_type": "lu", "ksp_rtol": 1e-8})
    )
    (sigma, u, p), expected = problem.solve(), direct.solve()
    assert problem.solver.getPC().getName() == "auxiliary_space"
    assert plain.distance(u, expected[1]) < 1e-6 and plain.distance(sigma, expected[0]) < 1e-5
    assert largest(mesh, p.x.array - expected[2].x.array) < 1e-6


@pytest.mark.parametrize("k", [1, 2])
def test_eigenvalues_and_the_decomposition_by_iteration(k):
    mesh, limit = (
        scrambled_mesh(3, (3, 3, 2), keep=drilled),
        {"ksp_max_it": 1000},
    )  # so none factors
    weights = {"coefficients": (1e4, families.cellwise(mesh, ("half", 10)), None)}
    found, expected = (
        qt.hodge_eigenpairs(mesh, k, 1, 2, petsc_options=o, **weights)[0] for o in (limit, None)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    f = plain.generic_form(ufl.SpatialCoordinate(mesh), 3, k)
    parts = qt.hodge_decomposition(mesh, k, 1, f, **weights)
    for one, other in ((0, 1), (0, 2), (1, 2)):
        product = weights["coefficients"][1] * ufl.inner(parts[one], parts[other])
        assert abs(plain.integral(mesh, product * ufl.dx)) < 1e-8


def test_the_modes_of_a_thin_cavity():
    mesh = scrambled_mesh(3, (6, 6, 2), lambda x: x * [1, 1, 1e-3])
    np.testing.assert_allclose(
        qt.maxwell_eigenmodes(mesh, 2, 3)[0] / np.pi**2, [2, 5, 5], rtol=3e-3
    )


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize(
    "case",
    [{"shape": "turned plate"}, {"shape": "boundary layer"}, {"c": ("checkerboard", 1e6)}],
    ids=label,
)
@pytest.mark.parametrize("essential", [None, "all"])
def test_scalars(n, case, essential):
    mesh = scrambled_mesh(n, 12 if n == 2 else 6)
    arguments = {"coefficients": (None, None, made(mesh, case)[2]), "essential": essential}
    problem, direct = (
        qt.HodgeLaplaceProblem(
            mesh, 0, 2, lambda x: np.sin(3 * x[0] + x[1]), petsc_options=options, **arguments
        )
        for options in (None, {"pc_type": "lu", "ksp_rtol": 1e-8})
    )
    assert plain.distance(problem.solve()[1], direct.solve()[1]) < 1e-6
    assert problem.iterations < 100
