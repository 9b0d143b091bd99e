"""`NonlinearProblem` against DOLFINx's own."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

import basix_qtilde as qt
import plain_ufl as plain
from benchmarks.coupled_forms import richards
from meshes import scrambled_mesh, smooth
from systems import STOCK, arguments, condition, gap, spaces

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:The mesh is rough"),
]


def forchheimer(mesh, r, strength=20.0):
    V, Q = spaces(mesh, mesh.topology.dim, r)
    u, p, (v, q), dx = fem.Function(V), fem.Function(Q), arguments(V, Q)[1], plain.dx(mesh, r + 1)
    drag = 1 + p**2 + fem.Constant(mesh, strength) * ufl.sqrt(ufl.dot(u, u) + 1e-8)
    F = [drag * ufl.dot(u, v) * qt.lumped_dx(V) - p * ufl.div(v) * dx, (ufl.div(u) - 2) * q * dx]
    return F, [u, p], [condition(V, size=0.01)]


@pytest.mark.parametrize(("n", "r"), [(2, 2), (3, 1)])
def test_forchheimer_flow_converges_quadratically(n, r):
    mesh, norms = scrambled_mesh(n, 3, smooth), []
    F, fields, bcs = forchheimer(mesh, r)
    newton = {"snes_rtol": 1e-12}
    problem = qt.NonlinearProblem(F, fields, bcs=bcs, petsc_options=newton, jit_options=plain.JIT)
    problem.solver.setMonitor(lambda _, step, norm: norms.append(norm))
    found = [each.copy() for each in problem.solve()]
    last = np.array([norm for norm in norms if norm > 1e-12 * norms[0]][-3:])
    assert np.log(last[2] / last[1]) / np.log(last[1] / last[0]) > 1.7
    for each in fields:
        each.x.array[:] = 0
    stock = {**STOCK, "petsc_options": STOCK["petsc_options"] | newton}
    assert gap(found, petsc.NonlinearProblem(F, fields, bcs=bcs, **stock).solve()) < 1e-8


@pytest.mark.slow
def test_loose_steps_save_iterations_and_cost_no_accuracy():
    mesh, runs = scrambled_mesh(2, 12, smooth), []
    for linear in {}, {"ksp_rtol": 1e-7}:
        options = {"snes_linesearch_type": "none", "qtilde_method": "block_multigrid", **linear}
        problem = qt.NonlinearProblem(*richards(mesh), petsc_options=options, jit_options=plain.JIT)
        runs.append((problem.solve(), problem.solver.its, problem.iterations))
        assert problem.solver.getKSP().rtol == 1e-7
    (found, steps, iterations), (expected, exact_steps, exact_iterations) = runs
    assert gap(found, expected) < 1e-8
    assert steps == exact_steps and iterations < 0.8 * exact_iterations


def test_a_mixed_element():
    mesh = scrambled_mesh(2, 3, smooth)
    V, Q = spaces(mesh, 2, 1)
    W = fem.functionspace(mesh, basix.ufl.mixed_element([V.ufl_element(), Q.ufl_element()]))
    w = fem.Function(W)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    F = (
        ufl.exp(-p) * ufl.dot(u, v) * qt.lumped_dx(V)
        + ((ufl.div(u) + p**3 - 5) * q - p * ufl.div(v)) * ufl.dx
    )
    found = qt.NonlinearProblem(F, w, jit_options=plain.JIT).solve().copy()
    w.x.array[:] = 0
    assert gap(found, petsc.NonlinearProblem(F, w, **STOCK).solve()) < 1e-7


def test_a_failure_raises_and_keeps_the_first_guess():
    F, fields, bcs = forchheimer(scrambled_mesh(2, 3, smooth), 2)
    fields[1].x.array[:] = 0.25
    problem = qt.NonlinearProblem(
        F, fields, bcs=bcs, petsc_options={"snes_max_it": 2}, jit_options=plain.JIT
    )
    with pytest.raises(qt.ConvergenceError, match="DIVERGED_MAX_IT after 2 steps"):
        problem.solve()
    assert (fields[1].x.array == 0.25).all()
    problem.solver.setTolerances(max_it=50)
    problem.solve()
    assert plain.residual(F[1]) < 1e-8


def test_a_singular_jacobian_names_its_node():
    V, Q = spaces(scrambled_mesh(2, 2), 2, 1)
    u, p, (v, q) = fem.Function(V), fem.Function(Q), arguments(V, Q)[1]
    F = [
        ufl.dot(u, u) * ufl.dot(u, v) * qt.lumped_dx(V) - p * ufl.div(v) * ufl.dx,
        (ufl.div(u) - 1) * q * ufl.dx,
    ]
    with pytest.raises(
        ValueError, match=r"In step 1 of Newton's method: Block \(0, 0\) is singular at the node"
    ):
        qt.NonlinearProblem(F, [u, p], jit_options=plain.JIT).solve()
