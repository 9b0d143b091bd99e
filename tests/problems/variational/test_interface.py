"""The arguments, attributes and properties of DOLFINx's two problem classes."""

import contextlib
import inspect

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import basix_qtilde as qt
import plain_ufl as plain
from meshes import scrambled_mesh, smooth
from systems import STOCK, condition, darcy, gap

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:The mesh is rough"),
]


@pytest.fixture(scope="module")
def mesh():
    return scrambled_mesh(2, 4, smooth)


def system(mesh):
    """Darcy flow with a reaction, its Riesz map, a condition, and the Constant in its mass."""
    K = fem.Constant(mesh, 1.0)
    a, L, (u, p, v, q, dx) = darcy(mesh, 1, K)
    a[1][1] = p * q * dx
    P = [[a[0][0] + ufl.div(u) * ufl.div(v) * dx, None], [None, a[1][1]]]
    return a, L, P, [condition(u.ufl_function_space())], K


def residual(a, L):
    """With a cubic reaction."""
    u, p = fields = [fem.Function(each.ufl_function_space()) for each in a[0][1].arguments()]
    F = [ufl.action(row[0], u) + ufl.action(row[1], p) - b for row, b in zip(a, L, strict=True)]
    F[1] += p**3 * F[1].arguments()[0] * ufl.dx(degree=3)
    return F, fields


def same_action(first, second):
    x, y = first.createVecs()
    x.array_w[:] = np.sin(np.arange(x.local_size))
    first.mult(x, y)
    return (y - second @ x).norm() <= 1e-12 * y.norm() and first.getType() == second.getType()


@pytest.mark.parametrize("name", ["LinearProblem", "NonlinearProblem"])
def test_every_argument_and_property_is_there(name):
    ours, theirs = getattr(qt, name), getattr(petsc, name)
    assert {*inspect.signature(ours).parameters} == {*inspect.signature(theirs).parameters}
    assert {each for each in dir(theirs) if each[0] != "_"} - {*dir(ours)} <= {"solver", "u"}


@pytest.mark.parametrize("kind", [None, "mpi", "nest"])
def test_the_matrices_and_vectors_are_those_of_dolfinx(mesh, kind):
    a, L, P, bcs, K = system(mesh)
    with pytest.warns(UserWarning, match="P is not used"):
        ours = qt.LinearProblem(a, L, bcs=bcs, P=P, kind=kind, petsc_options_prefix="own_")
    unsolved = STOCK | {"petsc_options": {"ksp_type": "preonly", "pc_type": "none"}}
    stock = petsc.LinearProblem(a, L, bcs=bcs, P=P, kind=kind, **unsolved)
    ours.solve()
    A, P_mat, b, x = ours.A, ours.P_mat, ours.b, ours.x
    for K.value in 1.0, 5.0:
        ours.solve(), stock.solve()
        assert same_action(A, stock.A) and same_action(P_mat, stock.P_mat)
        assert (b - stock.b).norm() < 1e-13 and (A @ x - b).norm() < 1e-9
    assert (A.prefix, b.prefix) == ("own_A_", "own_b_") and ours.A is A
    assert same_action(assembled(ours.a, bcs, kind), A)
    assert same_action(assembled(ours.preconditioner, bcs, kind), P_mat)
    assert [each.rank for each in ours.L] == [1, 1]


def assembled(forms, bcs, kind):
    A = petsc.assemble_matrix(forms, bcs=bcs, kind=kind)
    A.assemble()
    return A


def test_they_are_on_a_mixed_element_too(mesh):
    elements = (
        qt.element("quadrilateral", 1, 1, proxy="hdiv"),
        basix.ufl.element("DG", "quadrilateral", 0),
    )
    W = fem.functionspace(mesh, basix.ufl.mixed_element(list(elements)))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = ufl.inner(u, v) * qt.lumped_dx(W) + (ufl.div(u) * q - p * ufl.div(v)) * ufl.dx
    problem = qt.LinearProblem(a, q * ufl.dx)
    solution = problem.solve()
    assert (problem.A @ problem.x - problem.b).norm() < 1e-9 * problem.b.norm()
    assert problem.P_mat is problem.preconditioner is None
    assert gap(qt.LinearProblem(problem.a, problem.L, u=fem.Function(W)).solve(), solution) < 1e-9


@pytest.mark.parametrize("nonlinear", [False, True])
def test_changed_conditions(mesh, nonlinear):
    a, L, _, (left,), _ = system(mesh)
    F, fields = residual(a, L)
    bottom = condition(fields[0].function_space, lambda x: x[1] < 1e-9)

    def make(module, bcs, **keywords):
        if nonlinear:
            return module.NonlinearProblem(F, fields, bcs=bcs, **keywords)
        return module.LinearProblem(a, L, u=fields, bcs=bcs, **keywords)

    problem = make(qt, bcs := [left])

    def compare():
        found = [each.copy() for each in problem.solve()]
        fields[0].x.array[:] = 0
        assert gap(found, make(petsc, list(problem.bcs or []), **STOCK).solve()) < 1e-7

    compare()
    bcs.append(bottom)
    assert len(problem.bcs) == 2
    compare()
    bottom.g.x.array[:] *= 3
    compare()
    for problem.bcs in [bottom], None:
        compare()


@pytest.mark.parametrize("when", ["in the options", "afterwards", "after a solve"])
def test_a_preconditioner_of_the_whole_system(mesh, when):
    a, L, P, bcs, K = system(mesh)
    stock = petsc.LinearProblem(a, L, bcs=bcs, **STOCK)
    fields = [fem.Function(u.function_space, name=n) for u, n in zip(stock.u, "up", strict=True)]
    options = {"ksp_type": "gmres", "pc_type": "fieldsplit", "fieldsplit_p_1_pc_type": "jacobi"}
    options = options if when == "in the options" else None
    with pytest.warns(UserWarning) as caught:
        problem = qt.LinearProblem(a, L, u=fields, bcs=bcs, P=P, kind="nest", petsc_options=options)
        pc = problem.solver.getPC()
        if when == "after a solve":
            problem.solve()
        if options:
            pc.getFieldSplitSubKSP()[0].getPC().setType("lu")
        else:
            pc.setType("fieldsplit")
        for K.value in 1.0, 3.0:
            assert gap(problem.solve(), stock.solve()) < 1e-7
    assert sum("Nothing is eliminated" in str(each.message) for each in caught) == 1
    assert problem.solver.getOperators()[1] == problem.P_mat and problem.iterations > 2
    assert not options or [k.getPC().getType() for k in pc.getFieldSplitSubKSP()] == [
        "lu",
        "jacobi",
    ]
    problem.solver.max_it = 1
    with pytest.raises(qt.ConvergenceError):
        problem.solve()


@pytest.mark.parametrize("kind", [None, "nest"])
def test_the_nonlinear_problems_own(mesh, kind):
    a, L, _, bcs, _ = system(mesh)
    F, fields = residual(a, L)
    problem = qt.NonlinearProblem(F, fields, bcs=bcs, kind=kind)
    problem.solve()
    assert problem.b.norm() == pytest.approx(problem.solver.norm) and problem.b.norm() < 1e-8
    assert np.array_equal(problem.x.array_r[:3], fields[0].x.array[:3])
    J = plain.form(fem.forms.derivative_block(F, fields))
    assert same_action(problem.A, assembled(J, bcs, kind))
    found = [each.copy() for each in fields]
    fields[1].x.array[:] = 0
    assert gap(qt.NonlinearProblem(problem.F, fields, J=problem.J, bcs=bcs).solve(), found) < 1e-7
    with pytest.raises(ValueError, match="Give J too"):
        qt.NonlinearProblem(problem.F, fields)


@pytest.mark.parametrize(
    ("options", "eliminates"),
    [
        ({"snes_type": "newtontr"}, True),
        ({"snes_type": "newtontr", "snes_tr_fallback_type": "dogleg"}, True),
        ({"snes_type": "qn", "snes_qn_type": "broyden", "snes_qn_scale_type": "jacobian"}, True),
        ({"snes_mf_operator": None}, True),
        ({"snes_lag_jacobian": 3}, True),
        ({"snes_type": "vinewtonrsls"}, False),
        ({"snes_type": "vinewtonssls"}, False),
        ({"snes_type": "ngmres", "npc_snes_type": "newtonls", "npc_pc_type": "lu"}, False),
    ],
    ids=str,
)
def test_any_snes(mesh, options, eliminates):
    a, L, _, bcs, _ = system(mesh)
    F, fields = residual(a, L)
    expected = [u.copy() for u in petsc.NonlinearProblem(F, fields, bcs=bcs, **STOCK).solve()]
    for each in fields:
        each.x.array[:] = 0
    with contextlib.nullcontext() if eliminates else pytest.warns(match="Nothing is eliminated"):
        problem = qt.NonlinearProblem(F, fields, bcs=bcs, petsc_options=options)
    assert gap(problem.solve(), expected) < 1e-6
    assert problem.solver.getKSP().notes[0].startswith("Fields eliminated") == eliminates


def test_bounds_on_a_field(mesh):
    a, L, _, bcs, _ = system(mesh)
    F, fields = residual(a, L)
    options, found = {"snes_linesearch_type": "none"}, []
    for module, keywords in (qt, {}), (petsc, STOCK):
        keywords = keywords | {"petsc_options": keywords.get("petsc_options", {}) | options}
        problem = module.NonlinearProblem(F, fields, bcs=bcs, **keywords)
        low, high = problem.x.copy(), problem.x.copy()
        low.set(PETSc.NINFINITY)
        fields[0].x.array[:], fields[1].x.array[:] = PETSc.INFINITY, -0.3
        petsc.assign(fields, high)
        fields[0].x.array[:], fields[1].x.array[:] = 0, -1
        problem.solver.setType("vinewtonrsls")
        problem.solver.setVariableBounds(low, high)
        with pytest.warns(match="Nothing is eliminated.*vinewtonrsls|deprecated"):
            found.append([each.copy() for each in problem.solve()])
    assert gap(*found) < 1e-7 and max(mesh.comm.allgather(found[0][1].x.array.max())) == -0.3


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="this PETSc has no hypre")
def test_ams_with_the_gradient_of_another_element_does_not_crash(mesh):
    a, L, P, bcs, _ = system(mesh)
    options = {"ksp_type": "gmres", "pc_type": "fieldsplit"}
    with pytest.warns(UserWarning, match="Nothing is eliminated"):
        problem = qt.LinearProblem(a, L, bcs=bcs, P=P, kind="nest", petsc_options=options)
    pc = problem.solver.getPC().getFieldSplitSubKSP()[0].getPC()
    pc.setType("hypre")
    pc.setHYPREType("ams")
    G = petsc.discrete_gradient(*(fem.functionspace(mesh, (name, 1)) for name in ("Q", "N1curl")))
    G.assemble()
    pc.setHYPREDiscreteGradient(G)
    with pytest.warns(UserWarning, match="split 0, of a Q̃ field, is factored"):
        assert gap(problem.solve(), petsc.LinearProblem(a, L, bcs=bcs, **STOCK).solve()) < 1e-7
