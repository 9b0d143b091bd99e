"""Systems with several remaining fields, or none that is a plain Hodge Laplacian."""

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
from basix_qtilde.parallel.sparse import ArrayMatrix
from basix_qtilde.problems.variational import reduced_solver
from benchmarks import coupled_forms as forms
from meshes import scrambled_mesh, smooth
from systems import STOCK, check, darcy, gap, view

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:The mesh is rough"),
]
slow = pytest.mark.slow
ITERATIVE = {"qtilde_method": "block_multigrid"}
DEGREES = {"closed_box": 2, "eddy_currents": 2, "brinkman": 2}


def ours(a, L, bcs, options=ITERATIVE):
    return qt.LinearProblem(a, L, bcs=bcs, petsc_options=options, jit_options=plain.JIT)


def by_lu(a, L, bcs):
    """With a step of refinement, as the fields' units differ so much."""
    tests, trials = ({v.part(): v for v in a.arguments() if v.number() == i} for i in (0, 1))
    last, zero = max(tests), fem.Constant(a.ufl_domain(), 0.0)  # DOLFINx fixes no DOF of no block
    a = ufl.extract_blocks(a + zero * ufl.inner(trials[last], tests[last]) * ufl.dx(degree=2))
    loads = [*ufl.extract_blocks(L), *[None] * len(a)]
    L = [loads[i] or ufl.ZeroBaseForm((tests[i],)) for i in range(len(a))]
    options = STOCK["petsc_options"] | {"mat_mumps_icntl_10": -2, "mat_mumps_icntl_14": 2000}
    return petsc.LinearProblem(a, L, bcs=bcs, **STOCK | {"petsc_options": options}).solve()


@pytest.mark.parametrize(
    ("name", "n"),
    [(name, 2) for name in forms.FORMS] + [pytest.param(x, 3, marks=slow) for x in forms.FORMS],
)
def test_each_field_agrees_with_lu(name, n):
    mesh = scrambled_mesh(n, 12 if n == 2 else 4, smooth)
    system = forms.FORMS[name](mesh, DEGREES.get(name, 1))
    problem = ours(*system)
    assert gap(problem.solve(), by_lu(*system)) < 1e-7
    assert "gave up" not in problem.solver.getName()
    assert not [line for line in problem.solver.notes if "DOLFINx," in line]


@pytest.mark.parametrize("warp", [None, smooth])
def test_the_kernels_assemble_the_complement_that_they_apply(warp):
    """Refinement would hide a wrong entry, or one that is dropped as rounding and is not."""
    problem = ours(*forms.five_field_biot(scrambled_mesh(2, 6, warp)))
    problem.solve()
    schur = problem._eliminator._solver._schur
    for entries in schur.fields.values():
        x = np.zeros(len(schur.fixed))
        x[entries] = np.random.default_rng(0).random(len(entries))
        for keep_zeros in True, False:
            found = ArrayMatrix(schur.assemble(keep_zeros)).times(x)
            np.testing.assert_allclose(found, schur.apply(x), rtol=1e-7, atol=0)


def test_the_rotation_is_eliminated_with_the_stress_on_either_route():
    a, L, bcs = forms.elasticity(scrambled_mesh(2, 5, smooth))
    problem = ours(a, L, bcs)
    expected, fields = problem.solve(), [fem.Function(u.function_space) for u in problem.u]
    compiled = qt.LinearProblem(problem.a, problem.L, bcs=bcs, u=fields)
    assert gap(compiled.solve(), expected) < 1e-8
    for each in problem, compiled:
        assert each.solver.notes[0] == "Fields eliminated node by node: 0, 1, 3"


def test_a_rotation_between_two_tractions_is_named():
    a, L, bcs = forms.elasticity(scrambled_mesh(2, 3))
    rows = [u.function_space for u in ours(a, L, bcs).u[:2]]
    bcs += [forms.held(V, lambda x: x[0] < 1e-9) for V in rows]
    with pytest.raises(ValueError, match=r"singular at the node \(0, 1\).*fix it too"):
        ours(a, L, bcs).solve()


def manufactured(n, cells, with_fluid):
    """The errors in stress, displacement, rotation, flux and pressure, and in the cells' means."""
    mesh = scrambled_mesh(n, cells)
    x, one, lam, mu = ufl.SpatialCoordinate(mesh), ufl.Identity(n), 2.0, 0.7
    u, p = plain.generic_form(2 * x, n, 1), plain.generic_form(x, n, 0) * with_fluid
    stress = 2 * mu * ufl.sym(ufl.grad(u)) + (lam * ufl.div(u) - p) * one
    spaces = forms.stress_spaces(mesh, 1)
    spaces += [forms.nodal(mesh, n - 1, 1), forms.trimmed(mesh, n, 1)] * with_fluid
    W, normal = ufl.MixedFunctionSpace(*spaces), ufl.FacetNormal(mesh)
    trials, tests, dx, ds = (
        ufl.TrialFunctions(W),
        ufl.TestFunctions(W),
        plain.dx(mesh, 2),
        ufl.ds(degree=1),
    )
    L = sum(u[i] * ufl.dot(tests[i], normal) for i in range(n)) * ds
    L += ufl.dot(ufl.div(stress), tests[n]) * dx
    if with_fluid:
        a = forms.five_fields(trials, tests, lam, mu, 1.0, 0.1, 1)
        L += (0.1 * p + ufl.div(u - ufl.grad(p))) * tests[-1] * dx - p * ufl.dot(
            tests[-2], normal
        ) * ds
    else:
        a = forms.weak_symmetry(trials, tests, lam, mu, 1)
    found = ours(a, L, []).solve()
    errors = [ufl.as_tensor(found[:n]) - stress, found[n] - u]
    errors.append(found[n + 1] - forms.axial(ufl.grad(u)) / 2)
    errors += [found[-2] + ufl.grad(p), found[-1] - p] if with_fluid else []
    at_centres = [found[n] - u] + ([found[-1] - p] if with_fluid else [])
    return plain.norms(mesh, errors, 2), plain.norms(mesh, at_centres, 1)


@pytest.mark.parametrize(
    ("n", "with_fluid"),
    [(2, True), *(pytest.param(*x, marks=slow) for x in [(2, False), (3, False), (3, True)])],
)
def test_the_published_orders_on_boxes(n, with_fluid):
    """Yazici and Yotov, arXiv:2502.00163; Ambartsumyan, Khattatov and Yotov, arXiv:2001.04582."""
    coarse, fine = (manufactured(n, cells * (4 - n), with_fluid) for cells in (6, 12))
    assert (np.log2(coarse[0] / fine[0]) > 0.95).all()
    assert (np.log2(coarse[1] / fine[1]) > 1.85).all()


@slow
@pytest.mark.parametrize("name", ["biot", "five_field_biot"])
def test_the_iterations_depend_little_on_the_rock(name):
    mesh, counts = scrambled_mesh(3, 9), []
    for permeability in 1e-9, 1e-14, 1e-19:
        for poisson in 0.2, 0.49:
            problem = ours(*forms.FORMS[name](mesh, 1, permeability, poisson))
            problem.solve()
            counts.append(problem.iterations)
    assert max(counts) <= 3 * min(counts), counts


def test_a_split_takes_ordinary_options(shared_path):
    system = forms.biot(scrambled_mesh(2, 6, smooth))
    expected = ours(*system).solve()
    for options, text in [
        ({"fieldsplit_0_pc_type": "gamg", "fieldsplit_0_pc_gamg_threshold": 0.0625}, "0.0625"),
        ({"fieldsplit_2_pc_type": "lu"}, "Field 2: as the options say"),
        ({"fieldsplit_0_ksp_type": "cg", "fieldsplit_0_ksp_rtol": 0.0625}, "0.0625"),
        ({"fieldsplit_0_mg_levels_ksp_max_it": 11}, "maximum iterations=11"),
        ({"pc_fieldsplit_type": "additive"}, "ADDITIVE"),
        ({"pc_fieldsplit_type": "schur"}, "Schur"),
    ]:
        problem = ours(*system, options)
        assert gap(problem.solve(), expected) < 1e-7
        assert text in view(problem.solver, shared_path)


@pytest.mark.parametrize("kind", ["one DOF", "a region", "real multiplier", "split divergence"])
def test_the_fast_route_holds(kind):
    mesh = scrambled_mesh(2, 24, smooth)
    a, L, (u, p, v, q, dx) = darcy(mesh, 2)
    V, Q = u.ufl_function_space(), p.ufl_function_space()
    plain_count, bcs = check(a, L)[0].iterations, [forms.held(V)]
    if kind == "real multiplier":
        R = fem.functionspace(mesh, basix.ufl.real_element("quadrilateral", ()))
        c, m = ufl.TrialFunction(R), ufl.TestFunction(R)
        a, L = [[*a[0], None], [*a[1], c * q * dx], [None, p * m * dx, None]], [*L, m * dx]
    elif kind == "split divergence":
        cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
        parts, bcs = dx(subdomain_data=dmesh.meshtags(mesh, 2, cells, 1 + cells % 2)), []
        a[0][1] = -p * ufl.div(v) * parts(1) - p * ufl.div(v) * parts(2)
        a[1][0] = ufl.div(u) * q * parts(1) + q * (u[0].dx(0) + u[1].dx(1)) * parts(2)
    else:
        dofs = fem.locate_dofs_geometrical(Q, lambda x: np.hypot(x[0], x[1]) < 0.2)
        first = np.flatnonzero(np.asarray(mesh.topology.original_cell_index) == 0)
        a[1][1] = fem.Constant(mesh, 0.0) * p * q * dx
        bcs.append(fem.dirichletbc(1.0, dofs if kind == "a region" else Q.dofmap.list[first, 0], Q))
    problem = check(a, L, bcs, ITERATIVE if kind == "real multiplier" else None)[0]
    assert "tpfa_multigrid" in problem.solver.getPC().getName() + " ".join(problem.solver.notes)
    assert not [line for line in problem.solver.notes if "DOLFINx," in line or "tables" in line][
        2 * (kind == "real multiplier") :
    ]
    assert problem.iterations <= (3 if kind == "a region" else 2.5) * plain_count
    assert (problem.solver.getType() == "cg") == (kind in ("one DOF", "split divergence"))


@slow
@pytest.mark.parametrize("variant", ["gll_warped", "legendre"])
@pytest.mark.parametrize(("dof", "seal"), [(0, 1.0), (1, 1.0), (0, 1e-7)])
def test_one_fixed_pressure_takes_up_an_unbalanced_source(variant, dof, seal):
    """In Legendre's basis the second DOF does not hold the level, so the system is singular."""
    mesh = scrambled_mesh(2, 9, smooth)
    element = basix.ufl.element("DG", "quadrilateral", 1, basix.LagrangeVariant[variant])
    V, Q = forms.nodal(mesh, 1, 2), fem.functionspace(mesh, element)
    (u, p), (v, q), dx = *forms.arguments(V, Q), plain.dx(mesh, 3)
    a = ufl.dot(u, v) / forms.in_layer(mesh, seal, 1.0) * qt.lumped_dx(V)
    first = np.flatnonzero(np.asarray(mesh.topology.original_cell_index) == 0)
    (level := fem.Function(Q)).x.array[:] = 3
    bcs = [forms.held(V), fem.dirichletbc(level, Q.dofmap.list[first, dof])]
    system = a + (ufl.div(u) * q - p * ufl.div(v)) * dx, q * dx, bcs
    if (variant, dof) == ("legendre", 1):
        with pytest.raises((ValueError, qt.ConvergenceError), match="singular"):
            ours(*system, None).solve()
    else:
        assert gap(ours(*system, None).solve(), by_lu(*system)) < 1e-6


@pytest.mark.parametrize(
    ("options", "name"),
    [
        (None, "block_multigrid"),
        ({"ksp_max_it": 5}, "direct"),
        ({"mat_mumps_icntl_14": 50}, "direct"),
    ],
)
def test_the_default_of_a_large_system(options, name, monkeypatch):
    monkeypatch.setitem(reduced_solver._CHEAPLY_FACTORED, 2, 0)
    problem = ours(*forms.biot(scrambled_mesh(2, 6, smooth)), options)
    problem.solve()
    assert problem.solver.getPC().getName() == name


@slow
def test_eddy_currents_with_the_electric_field_lumped():
    """The Laplacian of B then lacks its grad–div half, and nothing constrains it."""
    mesh = scrambled_mesh(3, 4, smooth)
    W = ufl.MixedFunctionSpace(V := forms.nodal(mesh, 1, 1), forms.trimmed(mesh, 2, 1))
    (E, B), (v, c), dx = ufl.TrialFunctions(W), ufl.TestFunctions(W), plain.dx(mesh, 2)
    a = forms.in_layer(mesh, 1e3, 1e-2) * ufl.dot(E, v) * qt.lumped_dx(V)
    a += (ufl.dot(ufl.curl(E) + B, c) - ufl.dot(B, ufl.curl(v))) * dx
    L = ufl.dot(plain.generic_form(ufl.SpatialCoordinate(mesh), 3, 2), c) * dx
    problem = ours(a, L, [])
    assert gap(problem.solve(), by_lu(a, L, [])) < 1e-6
    assert problem.solver.getPC().getName() == "auxiliary_space"


@slow
def test_brinkman_flow_past_a_porous_layer_has_the_exact_profile():
    """A parabola in the open, and a hyperbolic cosine in the layer, joined at a third."""
    mesh, k = scrambled_mesh(2, 24), 10
    y = abs(ufl.SpatialCoordinate(mesh)[1] - 0.5)
    joint = [[1 / 3, -np.cosh(k / 6)], [1, k * np.sinh(k / 6)]]
    a, b = np.linalg.solve(joint, [1 / 18 + 1 / k**2, 1 / 3])
    parts = 1 / k**2 + b * ufl.cosh(k * y), (0.5 - y) * (a - (0.5 - y) / 2)
    exact = ufl.as_vector([ufl.conditional(y < 1 / 6, *parts), 0])
    u = ours(*forms.brinkman(mesh, 2, k**2)).solve()[1]
    assert plain.norm(mesh, u - exact) < 5e-3 * plain.norm(mesh, exact)


@slow
def test_a_mass_that_vanishes_in_one_cell():
    """Its nodes are still regular, but its cell has no curl–curl coefficient."""
    mesh = scrambled_mesh(3, 3)
    V, Q = forms.nodal(mesh, 2, 1), forms.trimmed(mesh, 1, 1)
    (B, A), (c, v), dx = *forms.arguments(V, Q), plain.dx(mesh, 2)
    weight = forms.by_cell(mesh, lambda x: 1.0 * (abs(x - 0.5).max(axis=0) > 0.1))
    a = (ufl.inner(B, ufl.curl(v)) - ufl.inner(ufl.curl(A), c) + ufl.dot(A, v)) * dx
    system = a + weight * ufl.inner(B, c) * qt.lumped_dx(V), forms.coil(mesh, v) * dx, []
    assert gap(ours(*system).solve(), by_lu(*system)) < 1e-7


@slow
def test_stokes_flow_in_a_closed_box_beside_a_lumped_field():
    """Taylor and Hood's elements, and their vorticity."""
    counts = []
    for mesh in (scrambled_mesh(2, cells, smooth) for cells in (12, 48)):
        spaces = [fem.functionspace(mesh, x) for x in (("Q", 2, (2,)), ("Q", 1), ("Q", 2))]
        W, x = ufl.MixedFunctionSpace(*spaces), ufl.SpatialCoordinate(mesh)
        (u, p, w), (v, q, t), dx = ufl.TrialFunctions(W), ufl.TestFunctions(W), plain.dx(mesh, 3)
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - ufl.div(u) * q - ufl.curl(u) * t
        stream = ufl.sin(np.pi * x[0]) ** 2 * ufl.sin(np.pi * x[1]) ** 2
        L = ufl.dot(ufl.grad(x[0] ** 2) - ufl.div(ufl.grad(ufl.curl(stream))), v) * dx
        problem = ours(a * dx + w * t * qt.lumped_dx(spaces[2]), L, [forms.held(spaces[0])])
        error = plain.norm(mesh, problem.solve()[0] - ufl.curl(stream))
        counts.append(problem.iterations)
    assert error < 2e-4 and counts[1] < 1.5 * counts[0] < 150


def test_the_preconditioner_is_kept_while_it_serves():
    mesh = scrambled_mesh(2, 12, smooth)
    a, L, bcs = forms.biot(mesh)
    problem, mobility = ours(a, L, bcs), min(a.constants(), key=lambda c: abs(c.value / 1e-10 - 1))

    def set_ups():
        before = timing("qtilde: preconditioner")[0]
        found = problem.solve()
        after = timing("qtilde: preconditioner")[0]
        assert gap(found, by_lu(a, L, bcs)) < 1e-7
        return after - before

    problem.solve()
    mobility.value *= 1.3
    assert set_ups() == 0
    mobility.value *= 1e4
    assert set_ups() > 0
