"""Which route each block of a user's form takes, and that the answer does not depend on it."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem import petsc

import basix_qtilde as qt
import plain_ufl as plain
from basix_qtilde.coefficients.integrands import Integrand
from meshes import scrambled_mesh, smooth
from systems import STOCK, arguments, check, condition, darcy, gap, spaces, view

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:The mesh is rough"),
]


def routes(problem):
    """The line of the view on each block."""
    return dict(line.strip().split(": ", 1) for line in problem.solver.notes if "Block" in line)


def halves(mesh, axis=0):
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    values = 1 + (dmesh.compute_midpoints(mesh, 2, cells)[:, axis] > 0.5)
    return dmesh.meshtags(mesh, 2, cells, values.astype(np.int32))


def at_points(mesh, degree, scheme="default"):
    element = basix.ufl.quadrature_element(mesh.basix_cell(), (), scheme, degree)
    c = fem.Function(fem.functionspace(mesh, element), name="porosity")
    c.interpolate(lambda x: np.exp(3 * x[0]) * (1.2 + np.cos(8 * np.pi * x[1])))
    return c


def test_the_view_names_each_route(shared_path):
    mesh = scrambled_mesh(2, 4, smooth)
    a, L, (u, _, _, q, dx) = darcy(mesh, 2)
    a[1][0] += u[0] * q * dx + u[0] * q * ufl.ds
    text = view(check(a, L)[0].solver, shared_path)
    assert "Fields eliminated node by node: 0" in text
    assert "Block (0, 0): kernels (node blocks); matches DOLFINx" in text
    assert (
        "Block (1, 0): kernels (derivative, tables), and the rest assembled by DOLFINx, as" in text
    )


@pytest.mark.parametrize(("n", "k", "r"), [(2, 2, 2), (2, 1, 2), (3, 2, 1)])
def test_compiled_forms_take_the_plain_route(n, k, r):
    mesh = scrambled_mesh(n, 3, smooth)
    V, Q = spaces(mesh, k, r)
    (s, u), (t, v) = arguments(V, Q)
    dx, K, proxy = plain.dx(mesh, r + 1), fem.Constant(mesh, 2.0), "hdiv" if k == n else "hcurl"
    a = [
        [K * ufl.inner(s, t) * qt.lumped_dx(V), -ufl.inner(u, plain.d(t, n, k - 1, proxy)) * dx],
        [ufl.inner(plain.d(s, n, k - 1, proxy), v) * dx, ufl.inner(u, v) * dx],
    ]
    load = plain.generic_form(ufl.SpatialCoordinate(mesh), n, k)
    L, bcs = [ufl.ZeroBaseForm((t,)), ufl.inner(load, v) * dx], [condition(V)]
    with pytest.raises(ValueError, match="With compiled forms, u must be given"):
        qt.LinearProblem(plain.form(a), plain.form(L))
    u = [fem.Function(V), fem.Function(Q)]
    ours = qt.LinearProblem(plain.form(a), plain.form(L), u=u, bcs=bcs)
    stock = petsc.LinearProblem(a, L, bcs=bcs, **STOCK)
    for K.value, factor in (2.0, 1), (1e-6, 1), (1e-6, 2):
        mesh.geometry.x[:] *= factor
        assert gap(ours.solve(), stock.solve()) < 1e-8
    assert set(routes(ours).values()) == {"assembled by DOLFINx, as its form is compiled"}


@pytest.mark.parametrize("power", [1, -1])
def test_coefficients_of_compiled_forms_may_be_set_after_the_problem_is_made(power):
    mesh = scrambled_mesh(2, 3, smooth)
    V, Q = spaces(mesh, 1, 1)
    (s, u), (t, v) = arguments(V, Q)
    K, dx = fem.Function(fem.functionspace(mesh, ("DG", 0))), plain.dx(mesh, 2)
    a = [
        [K**power * s * t * qt.lumped_dx(V), -ufl.inner(u, ufl.grad(t)) * dx],
        [ufl.inner(ufl.grad(s), v) * dx, ufl.inner(u, v) * dx],
    ]
    L = [ufl.SpatialCoordinate(mesh)[0] * t * dx, v[1] * dx]
    ours = qt.LinearProblem(plain.form(a), plain.form(L), u=[fem.Function(V), fem.Function(Q)])
    K.x.array[:] = 3
    assert gap(ours.solve(), petsc.LinearProblem(a, L, **STOCK).solve()) < 1e-8


def test_the_plain_route_names_what_is_wrong_on_all_ranks():
    mesh = scrambled_mesh(2, 2)
    (first, second), L, (u, p, v, _, dx) = darcy(mesh, 1)
    V, x = u.ufl_function_space(), ufl.SpatialCoordinate(mesh)
    fields = [fem.Function(V), fem.Function(p.ufl_function_space())]
    for mass, message in [
        (ufl.inner(u, v) * dx, r"Block \(0, 0\) couples DOFs at different nodes.*lumped_dx"),
        (
            ((x[0] - 0.5) ** 2 + x[1]) * first[0].integrals()[0].integrand() * qt.lumped_dx(V),
            r"\(0.5, 0\)",
        ),
        (ufl.inner(u, v) / x[0] * qt.lumped_dx(V), r"block \(0, 0\) is NaN or infinite"),
    ]:
        with pytest.raises(ValueError, match=message):
            qt.LinearProblem(plain.form([[mass, first[1]], second]), L, u=fields).solve()


@pytest.mark.parametrize("grouping", ["lists", "mixed element"])
@pytest.mark.parametrize("fault", ["rule", "tags"])
def test_a_misreading_costs_only_time(grouping, fault, monkeypatch):
    """The reading is made wrong, in a term that is zero at the first solve."""
    mesh = scrambled_mesh(2, 8, smooth)
    V, Q = spaces(mesh, 2, 1)
    W = fem.functionspace(mesh, basix.ufl.mixed_element([V.ufl_element(), Q.ufl_element()]))
    W = W if grouping == "mixed element" else ufl.MixedFunctionSpace(V, Q)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    c, x = fem.Constant(mesh, 0.0), ufl.SpatialCoordinate(mesh)
    corner = dmesh.locate_entities(mesh, 2, lambda x: x[0] + x[1] < 0.3)
    part = ufl.dx(1, subdomain_data=dmesh.meshtags(mesh, 2, corner, 1), degree=5)
    a = ufl.inner(u, v) * qt.lumped_dx(V) + (ufl.div(u) * q - p * ufl.div(v)) * ufl.dx(degree=2)
    a, L = a + c * ufl.cos(9 * x[0]) * p * q * part, (q + v[0]) * ufl.dx(degree=2)
    rule, entities = Integrand.rule.fget, Integrand.entities
    if fault == "rule":
        wrong = property(lambda self: ("gauss", 1) if rule(self) == ("gauss", 3) else rule(self))
        monkeypatch.setattr(Integrand, "rule", wrong)
    else:
        monkeypatch.setattr(
            Integrand, "entities", lambda *x: None if entities(*x) is None else ~entities(*x)
        )
    if grouping == "lists":
        a, L = ufl.extract_blocks(a), ufl.extract_blocks(L)
    problem, compare = check(a, L)
    assert routes(problem)["Block (1, 1)"].startswith("kernels")
    c.value = 30.0
    compare()
    found = routes(problem)
    assert "our reading of it differs from DOLFINx's" in found.pop("Block (1, 1)")
    assert all(line.startswith("kernels") for line in found.values())


def test_a_mass_that_the_kernels_cannot_sample_leaves_the_others_on_them():
    mesh = scrambled_mesh(2, 4, smooth)
    a, L, (u, _, v, _, _) = darcy(mesh, 2)
    lumped = qt.lumped_dx(u.ufl_function_space())
    listed = [(1, np.zeros(2 * bool(mesh.topology.index_map(2).size_local), np.int32))]
    a[0][0] += 7 * u[0] * v[0] * lumped(1, subdomain_data=listed)  # one cell, twice
    found = routes(check(a, L, [condition(u.ufl_function_space())])[0])
    assert "one entity twice" in found.pop("Block (0, 0)")
    assert all(line.startswith("kernels") for line in found.values())


def test_one_warning_says_what_to_change(monkeypatch):
    mesh = scrambled_mesh(2, 4, smooth)
    a, L, _ = darcy(mesh, 2)
    a[1][0] = plain.form(a[1][0])
    check(a, L)  # on so few cells it costs nothing
    monkeypatch.setattr("basix_qtilde.problems.variational.routes._COSTLY", 10)
    with pytest.warns(UserWarning, match=r"For \(1, 0\).*is compiled\. Pass the UFL") as caught:
        check(a, L)[1]()
    assert [each.category for each in caught].count(UserWarning) == 1


def test_a_constant_on_the_divergence():
    mesh = scrambled_mesh(2, 4, smooth)
    a, L, (u, p, _, q, dx) = darcy(mesh, 2)
    dt = fem.Constant(mesh, 0.1)
    a[1] = [dt * ufl.div(u) * q * dx, p * q * dx]
    problem, compare = check(a, L)
    assert problem.solver.getPC().getName() == "tpfa_multigrid"
    for dt.value in 1e-9, 0.0, -1e-4:
        compare()


def test_tags_on_one_integral_serve_the_others():
    mesh = scrambled_mesh(2, 4, smooth)
    a, L, (u, p, v, q, dx) = darcy(mesh, 2)
    lumped, tags = qt.lumped_dx(u.ufl_function_space()), halves(mesh)
    a[0][0] = ufl.inner(u, v) * lumped(1, subdomain_data=tags) + 9 * ufl.inner(u, v) * lumped(2)
    a[1][1] = p * q * dx(1, subdomain_data=tags) + 100 * p * q * dx(2)
    assert all(line.startswith("kernels") for line in routes(check(a, L)[0]).values())
    assert (qt.LumpedMass.from_form(a[0][0]).matrix() - plain.matrix(a[0][0])).norm() < 1e-11


def test_two_sets_of_tags_in_one_block():
    """DOLFINx refuses that, so it gets the same terms as conditionals."""
    mesh = scrambled_mesh(2, 4)
    a, L, (_, p, _, q, dx) = darcy(mesh, 2)
    x = ufl.SpatialCoordinate(mesh)
    a[1][1] = sum(ufl.conditional(x[i] > 0.5, 9 + i, 0) for i in (0, 1)) * p * q * dx
    expected = petsc.LinearProblem(a, L, **STOCK).solve()
    a[1][1] = sum((9 + i) * p * q * dx(2, subdomain_data=halves(mesh, i)) for i in (0, 1))
    assert gap(qt.LinearProblem(a, L).solve(), expected) < 1e-8


def test_quadrature_elements():
    mesh = scrambled_mesh(2, 4, smooth)
    a, L, (_, p, _, q, _) = darcy(mesh, 2, at_points(mesh, 3, "GLL"))
    a[1][1] = 30 * at_points(mesh, 4) * p * q * ufl.dx
    assert all(line.startswith("kernels") for line in routes(check(a, L)[0]).values())
    with pytest.raises(ValueError, match=r"Block \(0, 0\).*'porosity', whose quadrature element"):
        qt.LinearProblem(*darcy(mesh, 1, at_points(mesh, 2))[:2])


@pytest.mark.parametrize("method", ["p_multigrid", "auxiliary_space"])
def test_a_preconditioner_at_other_points_than_a_quadrature_elements(method):
    mesh = scrambled_mesh(2, 4, smooth)
    V, Q = spaces(mesh, 1, 2)
    (s, u), (t, v), dx = *arguments(V, Q), plain.dx(mesh, 3)
    a = [
        [at_points(mesh, 3, "GLL") * s * t * qt.lumped_dx(V), -ufl.dot(u, ufl.grad(t)) * dx],
        [ufl.dot(ufl.grad(s), v) * dx, ufl.curl(u) * ufl.curl(v) * dx],
    ]
    check(a, [t * dx, v[0] * dx], options={"qtilde_method": method})


def test_the_ready_made_problems_read_a_quadrature_element_or_name_it():
    mesh = scrambled_mesh(2, 4)
    at_nodes, elsewhere = at_points(mesh, 1, "GLL"), at_points(mesh, 2)
    same = fem.Function(fem.functionspace(mesh, ("DG", 1)))
    same.interpolate(lambda x: np.exp(3 * x[0]) * (1.2 + np.cos(8 * np.pi * x[1])))
    V = spaces(mesh, 2, 1)[0]
    found, expected = (qt.LumpedMass(V, c).matrix() for c in (at_nodes, same))
    assert (found - expected).norm() < 1e-12 * expected.norm()
    for attempt in (
        lambda: qt.LumpedMass(V, elsewhere),
        lambda: qt.DarcyProblem(mesh, 1, 1 / elsewhere, source=1.0, pressure=0.0).solve(),
        lambda: qt.DarcyProblem(mesh, 1, 1.0, storage=at_nodes, source=1.0).solve(),
        lambda: qt.HodgeLaplaceProblem(mesh, 2, 1, at_nodes).solve(),
        lambda: qt.MaxwellSolver(mesh, 1, permittivity=elsewhere),
    ):
        with pytest.raises(ValueError, match="'porosity', whose quadrature element"):
            attempt()


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_field_of_one_number(by_hand):
    mesh = scrambled_mesh(2, 4, smooth)
    (first, second), L, (_, p, _, q, dx) = darcy(mesh, 2)
    R = fem.functionspace(mesh, basix.ufl.real_element("quadrilateral", ()))
    if by_hand:  # it looks like DG 0, but all cells share one DOF
        cellwise = fem.functionspace(mesh, ("DG", 0))
        parts = (each._cpp_object for each in (mesh, cellwise.element, R.dofmap))
        R = fem.FunctionSpace(mesh, cellwise.ufl_element(), type(cellwise._cpp_object)(*parts))
    (tank,), (m,) = arguments(R)
    a = [
        [*first, None],
        [second[0], 10 * p * q * dx, -10 * tank * q * dx],
        [None, -10 * p * m * dx, 11 * tank * m * dx],
    ]
    check(a, [*L, m * dx])


def test_a_stress_that_is_a_mixed_element_of_its_rows():
    mesh, mixed = scrambled_mesh(2, 4, smooth), basix.ufl.mixed_element
    row, cell = qt.element("quadrilateral", 1, 1, proxy="hdiv"), "quadrilateral"
    others = basix.ufl.element("DG", cell, 0, shape=(2,)), basix.ufl.element("Lagrange", cell, 1)
    W = fem.functionspace(mesh, mixed([mixed([row, row]), *others]))
    (rows, u, g), (test_rows, v, h) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    s, t = (ufl.as_matrix([[each[0], each[1]], [each[2], each[3]]]) for each in (rows, test_rows))
    compliance = (ufl.inner(s, t) - ufl.tr(s) * ufl.tr(t) / 4) / 2
    a = (compliance + g * (t[0, 1] - t[1, 0]) + h * (s[0, 1] - s[1, 0])) * qt.lumped_dx(row)
    a += (ufl.dot(u, ufl.div(t)) + ufl.dot(ufl.div(s), v)) * ufl.dx(degree=2)
    assert routes(check(a, v[1] * ufl.dx)[0])["Block (0, 1)"].startswith("kernels")


def test_a_lumped_field_that_couples_off_the_nodes_is_solved_for():
    mesh = scrambled_mesh(2, 3, smooth)
    a, L, (_, _, v, _, dx) = darcy(mesh, 1)
    (s,), (t,) = arguments(S := spaces(mesh, 1, 1)[0])
    problem = check([[a[0][0], s * v[0] * dx], [None, s * t * qt.lumped_dx(S)]], [L[0], t * dx])[0]
    assert problem.solver.notes[0] == "Fields eliminated node by node: 0"


def test_a_blocked_lumped_field():
    mesh = scrambled_mesh(2, 3, smooth)
    V, Q = (fem.functionspace(mesh, each) for each in (("Q", 2, (2,)), ("Q", 1)))
    (u, p), (v, q), dx = *arguments(V, Q), plain.dx(mesh, 3)
    mass = ufl.inner(ufl.as_matrix([[0, 1], [-2, 0.1]]) * u, v) * qt.lumped_dx(V)
    check([[mass, -p * ufl.div(v) * dx], [ufl.div(u) * q * dx, p * q * dx]], [v[0] * dx, q * dx])


@pytest.mark.parametrize("dim", [1, 2])
def test_a_field_on_a_submesh(dim):
    """A multiplier on the boundary, or a second pressure in half of the cells."""
    mesh = scrambled_mesh(2, 4, smooth)
    entities = dmesh.locate_entities(mesh, dim, lambda x: x[0] < (0.6 if dim == 2 else 1e-9))
    part, entity_map, *_ = dmesh.create_submesh(mesh, dim, entities)
    (first, second), L, (u, p, v, q, _) = darcy(mesh, 2)
    (s,), (t,) = arguments(fem.functionspace(part, ("DG", 1)))
    tags, n = dmesh.meshtags(mesh, dim, entities, 1), ufl.FacetNormal(mesh)
    on = ufl.Measure("dx" if dim == 2 else "ds", mesh, 1, {"quadrature_degree": 3}, tags)
    if dim == 2:
        a = [[*first, None], [*second, -s * q * on], [None, p * t * on, s * t * on]]
    else:
        a = [
            [*first, s * ufl.dot(v, n) * on],
            [*second, None],
            [ufl.dot(u, n) * t * on, None, None],
        ]
    found = routes(check(a, [*L, t * on], entity_maps=[entity_map])[0])
    assert found["Block (0, 0)"].startswith("kernels")
    assert "another mesh" in found[f"Block (2, {dim - 1})"]
