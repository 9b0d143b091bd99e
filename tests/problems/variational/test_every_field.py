"""Each field of a user's system is accurate, or a message says which is not."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

import basix_qtilde as qt
import plain_ufl as plain
from meshes import scrambled_mesh, smooth
from systems import STOCK, arguments, check, condition, darcy, gap, spaces

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:The mesh is rough"),
]

LU = {"ksp_type": "preonly", "pc_type": "lu"}


def layers(level, seal, drift=0.0):
    """A unit drop in pressure across a layer, the forms, and the error of a flux."""
    mesh = scrambled_mesh(2, 10)
    K, x = fem.Function(fem.functionspace(mesh, ("DG", 0))), ufl.SpatialCoordinate(mesh)
    K.interpolate(lambda x: np.where(abs(x[0] - 0.5) < 0.1, 1e-10 * seal, 1e-10))
    a, _, (u, _, v, q, dx) = darcy(mesh, 2, 1 / K)
    if drift:  # the flux has no such component
        a[1][0] += drift * u[1] * q * dx
    boundary = -(fem.Constant(mesh, level) + 1 - x[0]) * ufl.dot(v, ufl.FacetNormal(mesh))
    walls = condition(u.ufl_function_space(), lambda x: abs(x[1] - 0.5) > 0.49, 0)
    exact = fem.Function(u.ufl_function_space())
    exact.interpolate(lambda x: np.outer([1e-10 / (0.8 + 0.2 / seal), 0], np.ones(x.shape[1])))
    return a, [boundary * ufl.ds(degree=3), None], [walls], lambda u: plain.distance(u, exact)


@pytest.mark.parametrize(("drift", "options"), [(0, None), (0, LU), (1, None), (1, LU)])
@pytest.mark.parametrize(("level", "seal"), [(1e5, 1.0), (0.0, 1e-5)])
def test_a_small_flux_is_right(level, seal, drift, options):
    a, L, bcs, error_of = layers(level, seal, drift)
    assert error_of(qt.LinearProblem(a, L, bcs=bcs, petsc_options=options).solve()[0]) < 1e-8


@pytest.mark.parametrize(("level", "seal"), [(2e8, 1.0), (0.0, 1e-10), (0.0, 1e-20)])
def test_a_flux_that_rounding_limits_is_named(level, seal):
    a, L, bcs, error_of = layers(level, seal)
    with pytest.warns(UserWarning, match="Field 0 is accurate only to about") as caught:
        error = error_of(qt.LinearProblem(a, L, bcs=bcs).solve()[0])
    claimed = float(str(caught[-1].message).split("about ")[1].split(",")[0])
    assert claimed / 100 < min(error, 1) < 10 * claimed and (error < 1e-4 or seal == 1e-20)


def test_a_step_of_newtons_method_is_refined_too():
    a, L, bcs, error_of = layers(2e8, 1.0)
    fields = [fem.Function(each.ufl_function_space()) for each in a[0][1].arguments()]
    F = [ufl.action(a[0][0], fields[0]) + ufl.action(a[0][1], fields[1]) - L[0]]
    F.append(ufl.action(a[1][0], fields[0]))
    assert error_of(qt.NonlinearProblem(F, fields, bcs=bcs).solve()[0]) < 1e-5


@pytest.mark.parametrize("options", [None, LU])
def test_fields_that_are_zero_draw_no_warning(options):
    """The fluid is at rest, and a third field follows the divergence of its flux."""
    mesh = scrambled_mesh(2, 6, smooth)
    (first, second), _, (u, _, v, _, dx) = darcy(mesh, 2)
    L = [-2e7 * ufl.dot(v, ufl.FacetNormal(mesh)) * ufl.ds]
    (s,), (t,) = arguments(fem.functionspace(mesh, ("Q", 1)))
    with_third = [[*first, s * v[0] * dx], [*second, None], [u[0] * t * dx, None, -s * t * dx]]
    for a in [first, second], with_third:
        flux, pressure, *_ = qt.LinearProblem(a, L, petsc_options=options).solve()
        assert plain.largest(mesh, flux.x.array) < 1e-6 and np.allclose(
            pressure.x.array, 2e7, 1e-12
        )
    problem = qt.LinearProblem([first, second], [None, None], petsc_options=options)
    assert not problem.solve()[1].x.array.any() and problem.solver.reason > 0


@pytest.mark.parametrize("options", [None, LU])
@pytest.mark.parametrize("route", ["hodge", "drift", "compiled"])
def test_a_closed_domain(route, options):
    mesh = scrambled_mesh(2, 4)
    a, L, (u, p, v, q, dx) = darcy(mesh, 2)
    V, x = u.ufl_function_space(), ufl.SpatialCoordinate(mesh)
    if route == "drift":
        a[0][1] += 0.3 * p.dx(0) * v[1] * dx
    wall, balanced = condition(V, lambda x: x[0] < 2, 0), [L[0], (x[0] - 0.5) * q * dx]
    singular = STOCK | {"petsc_options": STOCK["petsc_options"] | {"mat_mumps_icntl_24": 1}}
    expected = petsc.LinearProblem(a, balanced, bcs=[wall], **singular).solve()
    a, fields = plain.form(a) if route == "compiled" else a, [each.copy() for each in expected]
    found = qt.LinearProblem(a, balanced, u=fields, bcs=[wall], petsc_options=options).solve()
    assert plain.distance(found[0], expected[0]) < 1e-8
    assert plain.norm(mesh, ufl.grad(found[1] - expected[1])) < 1e-8
    with pytest.raises(ValueError, match=r"kernel of dimension 1.*does not balance"):
        qt.LinearProblem(a, L, u=fields, bcs=[wall], petsc_options=options).solve()


@pytest.mark.parametrize("drag", ["little", "none in one cell", "indefinite"])
def test_any_regular_node_block(drag):
    mesh = scrambled_mesh(2, 8)
    a, L, (u, p, v, q, dx) = darcy(mesh, 2)
    c, x = fem.Function(fem.functionspace(mesh, ("DG", 0))), ufl.SpatialCoordinate(mesh)
    c.interpolate(lambda x: np.hypot(x[0] - 0.56, x[1] - 0.56) > 0.01)
    c.x.array[:] = 1e-3 if drag == "little" else c.x.array
    twist = u[0] * v[1] + u[1] * v[0] if drag == "indefinite" else ufl.dot(ufl.perp(u), v)
    a[0][0] = (c * ufl.dot(u, v) + (2.1 + x[1]) * twist) * qt.lumped_dx(u.ufl_function_space())
    a[1][1] = p * q * dx
    assert check(a, L)[0].solver.notes[1].startswith("  Block (0, 0): kernels")
    mass, y = qt.LumpedMass.from_form(a[0][0]), plain.matrix(a[0][0]).createVecRight()
    y.setRandom()
    assert (mass.inverse() @ (plain.matrix(a[0][0]) @ y) - y).norm() < 1e-10 * y.norm()


def test_an_indefinite_complement_is_factored_after_all():
    mesh = scrambled_mesh(2, 12, smooth)
    a, L, (_, p, _, q, dx) = darcy(mesh, 2)
    a[1][1] = -3000 * p * q * dx
    solver = check(a, L)[0].solver
    assert solver.getPC().getName() == "direct" and "gave up" in solver.getName()


def test_a_weak_solver_names_the_field():
    a, L, _ = darcy(scrambled_mesh(2, 8), 2)
    problem = qt.LinearProblem(a, L, petsc_options={"pc_type": "jacobi", "ksp_atol": 1e30})
    with pytest.raises(qt.ConvergenceError, match="did not converge in field 1"):
        problem.solve()
    assert not problem.u[1].x.array.any()


def test_an_axisymmetric_problem_in_r_times_the_flux():
    """Flow to a well has the pressure ln r, and r times its flux is constant."""
    mesh = scrambled_mesh(2, 8)
    V, Q = spaces(mesh, 2, 2)
    (w, p), (v, q), dx = *arguments(V, Q), plain.dx(mesh, 3)
    r = 1 + ufl.SpatialCoordinate(mesh)[0]
    a = [[ufl.dot(w, v) / r * qt.lumped_dx(V), -p * ufl.div(v) * dx], [ufl.div(w) * q * dx, None]]
    L = [-ufl.ln(r) * ufl.dot(v, ufl.FacetNormal(mesh)) * ufl.ds(degree=3), None]
    problem = qt.LinearProblem(a, L)
    assert plain.norm(mesh, problem.solve()[0] + ufl.unit_vector(0, 2)) < 1e-4
    assert problem.solver.getPC().getName() == "tpfa_multigrid"
    assert (
        gap(
            problem.u,
            petsc.LinearProblem(a, problem.L, u=[*map(fem.Function, (V, Q))], **STOCK).solve(),
        )
        < 1e-8
    )


def test_an_axisymmetric_problem_that_reaches_the_axis():
    errors = []
    for mesh in (scrambled_mesh(2, cells) for cells in (4, 8)):
        V, Q = spaces(mesh, 2, 2)
        (w, p), (v, q), dx = *arguments(V, Q), plain.dx(mesh, 4)
        r, z = ufl.SpatialCoordinate(mesh)
        exact = ufl.cos(2 * r) * ufl.exp(z)
        mass = ufl.dot(w, v) / ufl.max_value(r, 1e-10) * qt.lumped_dx(V)
        a = [[mass, -p * ufl.div(v) * dx], [ufl.div(w) * q * dx, None]]
        L = [-exact * ufl.dot(v, ufl.FacetNormal(mesh)) * ufl.ds(degree=3)]
        L.append(-ufl.div(r * ufl.grad(exact)) * q * dx)
        flux, pressure = qt.LinearProblem(a, L, bcs=[condition(V, size=0)]).solve()
        errors.append(plain.norms(mesh, [flux + r * ufl.grad(exact), pressure - exact], 4))
    assert (np.log2(np.divide(*errors)) > 1.8).all()
