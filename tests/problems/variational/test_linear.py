"""`LinearProblem` against DOLFINx's own."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.common import timing
from dolfinx.fem import petsc

import basix_qtilde as qt
import plain_ufl as plain
from meshes import scrambled_mesh, smooth, tag_sides
from systems import STOCK, arguments, check, condition, darcy, gap, spaces

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:The mesh is rough"),
]


@pytest.mark.parametrize(("n", "k", "r"), [(2, 1, 2), (2, 2, 2), (3, 1, 1), (3, 2, 1), (3, 3, 1)])
def test_a_hodge_laplacian_with_conditions_and_changing_coefficients(n, k, r):
    mesh = scrambled_mesh(n, 3, smooth)
    V, Q = spaces(mesh, k, r)
    (s, u), (t, v) = arguments(V, Q)
    x, dx, proxy = ufl.SpatialCoordinate(mesh), plain.dx(mesh, r + 2), "hdiv" if k == n else "hcurl"
    weight, reaction = fem.Constant(mesh, 2.0), fem.Constant(mesh, 3.0)
    own = reaction * ufl.inner(u, v) + (
        ufl.inner(plain.d(u, n, k), plain.d(v, n, k)) if k < n else 0
    )
    a = [
        [
            -weight * ufl.inner(plain.tensor(x, n, 1 if k == 1 else n) * s, t) * qt.lumped_dx(V),
            ufl.inner(u, plain.d(t, n, k - 1, proxy)) * dx,
        ],
        [ufl.inner(plain.d(s, n, k - 1, proxy), v) * dx, own * dx],
    ]
    L = [ufl.inner(plain.generic_form(x, n, j), each) * dx for j, each in ((k - 1, t), (k, v))]
    problem, compare = check(a, L, [condition(each) for each in (V, Q)[: 1 + (k < n)]])
    assert problem.solver.getPC().getName().endswith("multigrid") and problem.iterations < 60
    for weight.value, reaction.value in ((2.1, 3.0), (500.0, 0.0), (1.0, -1.0)):
        compare()
    mesh.geometry.x[:] *= 2
    compare()


@pytest.mark.parametrize(
    "options", [None, {"pc_type": "lu"}, {"pc_type": "gamg"}, {"ksp_type": "gmres"}]
)
def test_convection_with_upwinding(options):
    mesh = scrambled_mesh(2, 5, smooth, ghost_mode=dmesh.GhostMode.shared_facet)
    a, L, (_, p, _, q, dx) = darcy(mesh, 2)
    wind, normal = fem.Constant(mesh, [3.0, 1.0]), ufl.FacetNormal(mesh)
    out = ufl.max_value(ufl.dot(wind, normal), 0)
    a[1][1] = (
        -p * ufl.dot(wind, ufl.grad(q)) * dx
        + ufl.jump(out * p) * ufl.jump(q) * ufl.dS
        + out * p * q * ufl.ds
    )
    compare = check(a, L, options=options)[1]
    wind.value[:] = [-20, 5]
    compare()


def test_a_mass_by_subdomain_with_a_twist_and_a_boundary_term():
    mesh = scrambled_mesh(2, 4, smooth)
    a, L, (u, _, v, q, dx) = darcy(mesh, 2, ufl.as_matrix([[2, 0.5], [-0.3, 1]]))
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    lumped, normal = qt.lumped_dx(u.ufl_function_space()), ufl.FacetNormal(mesh)
    part = lumped(1, subdomain_data=dmesh.meshtags(mesh, 2, cells, cells % 2))
    wall = ufl.ds(2, subdomain_data=tag_sides(mesh), metadata=lumped.metadata())
    a[0][0] += 5 * u[0] * v[0] * part + ufl.dot(u, normal) * ufl.dot(v, normal) * wall
    a[1][0] = (u[1].dx(1) + u[0].dx(0) + u[0]) * q * dx
    check(a, L)
    mass, expected = qt.LumpedMass.from_form(a[0][0]), plain.matrix(a[0][0])
    x = expected.createVecRight()
    x.setRandom()
    assert (mass.matrix() @ x - expected @ x).norm() < 1e-12 * x.norm()
    assert (mass.inverse() @ (expected @ x) - x).norm() < 1e-11 * x.norm()


@pytest.mark.parametrize("grouping", ["mixed element", "mixed space"])
def test_one_form_for_all_fields(grouping):
    mesh = scrambled_mesh(2, 4, smooth)
    V, Q = spaces(mesh, 2, 2)
    if grouping == "mixed space":
        W, bc = ufl.MixedFunctionSpace(V, Q), condition(V)
    else:
        W = fem.functionspace(mesh, basix.ufl.mixed_element([V.ufl_element(), Q.ufl_element()]))
        V, facets = (
            W.sub(0).collapse()[0],
            dmesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9),
        )
        dofs = fem.locate_dofs_topological((W.sub(0), V), 1, facets)
        bc = fem.dirichletbc(plain.random_function(V), dofs, W.sub(0))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = ufl.inner(u, v) * qt.lumped_dx(V) + (ufl.div(u) * q - p * ufl.div(v) + p * q) * ufl.dx
    L = q * ufl.dx + v[0] * ufl.dx
    found = qt.LinearProblem(a, L, bcs=[bc]).solve()
    if grouping == "mixed space":
        a, L = ufl.extract_blocks(a), ufl.extract_blocks(L)
    assert gap(found, petsc.LinearProblem(a, L, bcs=[bc], **STOCK).solve()) < 1e-7


@pytest.mark.parametrize("options", [None, {"pc_type": "fieldsplit"}])
def test_biot(options):
    mesh = scrambled_mesh(2, 4, smooth)
    (first, second), L, (_, p, _, q, dx) = darcy(mesh, 1)
    U = fem.functionspace(mesh, ("Q", 2, (2,)))
    w, z = ufl.TrialFunction(U), ufl.TestFunction(U)
    elastic = ufl.inner(ufl.sym(ufl.grad(w)), ufl.grad(z)) + 3 * ufl.div(w) * ufl.div(z)
    a = [
        [elastic * dx, None, -p * ufl.div(z) * dx],
        [None, *first],
        [ufl.div(w) * q * dx, second[0], 0.1 * p * q * dx],
    ]
    check(a, [z[1] * dx, *L], [condition(U)], options)


@pytest.mark.parametrize("options", [None, {"pc_type": "bjacobi"}])
@pytest.mark.parametrize("third_field", [False, True])
def test_the_units_do_not_matter(options, third_field):
    mesh, unit = scrambled_mesh(2, 6, smooth), []
    for size in (1.0, 1e-15):
        K = fem.Constant(mesh, size)
        a, _, (u, p, _, q, dx) = darcy(mesh, 2, 1 / K)
        a[1][0] += u[0] * q * dx
        L, bcs = [None, K * q * dx], []
        if third_field:
            (t,), (z,) = arguments(T := fem.functionspace(mesh, ("Q", 1)))
            a = [[*row, None] for row in a] + [
                [None, p * z / K * dx, ufl.dot(ufl.grad(t), ufl.grad(z)) / K * dx]
            ]
            L, bcs = [*L, z / K * dx], [condition(T)]
        unit.append(qt.LinearProblem(a, L, bcs=bcs, petsc_options=options).solve()[1:])
    assert gap(*unit) < 1e-7


def test_a_rank_with_no_cells():
    a, L, (u, _, _, q, dx) = darcy(scrambled_mesh(2, 3, one_rank=True), 2)
    check(a, L)
    a[1][0] += u[0] * q * dx
    for options in (None, {"pc_type": "lu"}):
        check(a, L, options=options)


def test_two_lumped_fields_that_couple_at_their_nodes():
    mesh = scrambled_mesh(2, 4, smooth)
    (first, second), L, (u, _, v, q, dx) = darcy(mesh, 2)
    S = spaces(mesh, 1, 2)[0]
    s, t, lumped = ufl.TrialFunction(S), ufl.TestFunction(S), qt.lumped_dx(S)
    a = [
        [*first, 0.3 * s * v[0] * lumped],
        [*second, s * q * dx],
        [0.5 * u[1] * t * lumped, None, s * t * lumped],
    ]
    check(a, [*L, t * dx], [condition(S)])


def test_a_projection_needs_no_iteration():
    mesh = scrambled_mesh(2, 3, smooth)
    a, L, _ = darcy(mesh, 2)
    assert check(a[0][0], L[0])[0].iterations == 0


def test_a_closed_domain_has_the_pressure_of_zero_mean():
    mesh = scrambled_mesh(2, 4)
    a, _, (u, _, _, q, dx) = darcy(mesh, 2)
    wall, x = condition(u.ufl_function_space(), lambda x: x[0] < 2, 0), ufl.SpatialCoordinate(mesh)
    found = qt.LinearProblem(a, [None, (x[0] - 0.5) * q * dx], bcs=[wall]).solve()
    assert gap(found, qt.DarcyProblem(mesh, 2, 1.0, source=x[0] - 0.5).solve()) < 1e-8


def test_only_the_blocks_that_have_changed_are_rebuilt():
    mesh = scrambled_mesh(2, 3)
    K, wind = fem.Constant(mesh, 1.0), fem.Constant(mesh, 1.0)
    a, L, (u, _, _, q, _) = darcy(mesh, 1, K)
    a[1][0] += wind * u[0] * q * ufl.ds
    problem = qt.LinearProblem(a, L)

    def counts():
        problem.solve()
        return np.array(
            [timing(f"qtilde: {name}")[0] for name in ("lumped mass", "assembled blocks")]
        )

    before = counts()
    assert list(counts() - before) == [0, 0]
    wind.value = 2.0
    assert list(counts() - before) == [0, 1]
    K.value = 2.0
    assert list(counts() - before) == [1, 1]


def test_bad_systems():
    mesh = scrambled_mesh(2, 2)
    (first, second), L, (u, p, v, q, dx) = darcy(mesh, 1)
    lumped, x = qt.lumped_dx(u.ufl_function_space()), ufl.SpatialCoordinate(mesh)
    for mass, message in [
        (ufl.inner(u, v) * dx, r"Block \(0, 0\).*plain dx.*Use lumped_dx"),
        (first[0] + ufl.div(u) * ufl.div(v) * lumped, r"Block \(0, 0\).*derivative"),
        (None, r"Block \(0, 0\).*is empty"),
        (
            ((x[0] - 0.5) ** 2 + (x[1] - 1) ** 2) * ufl.inner(u, v) * lumped,
            r"singular at the node \(0.5, 1\)",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            qt.LinearProblem([[mass, first[1]], second], L).solve()
    with pytest.raises(ValueError, match="no lumped block"):
        qt.LinearProblem(p * q * dx, L[1])
