"""Darcy flow in a user's own forms, with our element and with stock Raviart–Thomas."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

import basix_qtilde as qt
from benchmarks import problems, sub_cells
from benchmarks.problems import cube, error, size
from benchmarks.stock_solvers import JIT, SCHUR, krylov, lobatto, nest, pruned, solution
from benchmarks.worker import TOLERANCE, Stopwatch, serve

OURS = {"ksp_rtol": TOLERANCE}
FORCING = 1e-4  # the tolerance of each Newton step
REACTION, WIND, INERTIA, SOURCE = 10.0, (12.0, 6.0, 3.0), 0.2, 100.0


class PrunedSolve:
    """The peer's whole solve, as a PC. DOLFINx stores zeros, which would fill the complement."""

    def __init__(self, tolerance):
        self.options, self.iterations = SCHUR | {"ksp_rtol": tolerance}, 0

    def setUp(self, pc):
        def block(i, j):
            stored = pc.getOperators()[0].getNestSubMatrix(i, j)
            if not stored:
                return None
            return pruned(sp.csr_matrix(stored.getValuesCSR()[::-1], shape=stored.size))

        self.ksp = krylov(self.options, nest([[block(i, j) for j in (0, 1)] for i in (0, 1)]))

    def apply(self, _, b, x):
        x.array[:] = solution(self.ksp, b.array_r.copy())
        self.iterations += self.ksp.its


def _result(mesh, r, watch, pressure, iterations):
    found = error(mesh, pressure, 0, r)
    return {**watch.result, "unknowns": size(pressure), "iterations": iterations, "norm": found}


def ready_made(r, cells):
    for mesh in map(cube, (2, cells)):
        K, u, p = problems.darcy(mesh)
        with Stopwatch() as watch:
            source = ufl.div(u) + REACTION * p
            problem = qt.DarcyProblem(
                mesh, r, K, source=source, storage=REACTION, pressure=0.0, petsc_options=OURS
            )
            pressure = problem.solve()[1]
    return _result(mesh, r, watch, pressure, problem.iterations)


def _problem(mesh, r, case, peer):
    """The same forms for both routes. The peer has its own elements and solver."""
    K, flux, pressure = problems.darcy(mesh)
    if peer:
        elements = sub_cells.element(2, r), sub_cells.pressure_element(r)
        module, options, keywords = petsc, {"ksp_type": "preonly"}, {"kind": "nest"}
    else:
        elements = qt.element("hexahedron", 2, r), qt.trimmed_element("hexahedron", 3, r)
        module, options, keywords = qt, dict(OURS), {}
    keywords |= {"petsc_options_prefix": "own_", "jit_options": JIT}
    V, Q = (fem.functionspace(mesh, element) for element in elements)
    v, q = ufl.TestFunction(V), ufl.TestFunction(Q)
    dx, mass = ufl.dx(degree=2 * r + 1), lobatto(r + 1) if peer else qt.lumped_dx(V)
    fields = [fem.Function(V, name="u"), fem.Function(Q, name="p")]
    if case == "Forchheimer":
        u, p = fields
        drag = (1 + INERTIA * ufl.sqrt(u**2 + 1e-12)) * ufl.inv(K)
        F = [ufl.dot(drag * u, v) * mass - p * ufl.div(v) * dx, (SOURCE - ufl.div(u)) * q * dx]
        options |= {"snes_rtol": TOLERANCE, "snes_linesearch_type": "none", "ksp_rtol": FORCING}
        return module.NonlinearProblem(F, fields, petsc_options=options, **keywords)
    u, p = ufl.TrialFunction(V), ufl.TrialFunction(Q)
    # K⁻¹ u is minus the gradient, so this is convection with no integrals over facets.
    wind = ufl.inv(K) * ufl.as_vector(WIND)
    coupling = ufl.div(u) - ufl.dot(wind, u) if case == "convection" else ufl.div(u)
    a = [
        [ufl.dot(ufl.inv(K) * u, v) * mass, -p * ufl.div(v) * dx],
        [-coupling * q * dx, -REACTION * p * q * dx],
    ]
    L = [ufl.ZeroBaseForm((v,)), -(ufl.replace(coupling, {u: flux}) + REACTION * pressure) * q * dx]
    return module.LinearProblem(a, L, u=fields, petsc_options=options, **keywords)


def own(r, cells, case, peer=False):
    nonlinear = case == "Forchheimer"
    for mesh in map(cube, (2, cells)):
        with Stopwatch() as watch:
            counter = problem = _problem(mesh, r, case, peer)
            if peer:
                counter = PrunedSolve(FORCING if nonlinear else TOLERANCE)
                pc = (problem.solver.getKSP() if nonlinear else problem.solver).getPC()
                pc.setType("python")
                pc.setPythonContext(counter)
            pressure = problem.solve()[1]
    if problem.solver.getConvergedReason() <= 0:
        raise RuntimeError("The solver did not converge.")
    return _result(mesh, r, watch, pressure, counter.iterations)


def repeated(r, cells):
    """A new problem and a solve; then after a change of 10%, an update and a solve; a gradient."""
    for mesh in map(cube, (2, cells)):
        random, control = np.random.default_rng(0), fem.Function(fem.functionspace(mesh, ("DG", 0)))
        K = ufl.exp(control) * ufl.as_matrix(problems.EPSILON)
        watches = [Stopwatch() for _ in range(4)]
        with watches[0]:
            problem = qt.DarcyProblem(mesh, r, K, source=1.0, pressure=0.0, petsc_options=OURS)
            with watches[1]:
                problem.solve()
        control.x.array[:] = random.uniform(-0.1, 0.1, len(control.x.array))
        with watches[2]:
            problem.update()
            pressure = problem.solve()[1]
        with watches[3]:
            problem.gradient(pressure**2 * ufl.dx(degree=2 * r - 1), control)
    names = ("seconds", "solve", "update", "gradient")
    return {name: watch.result["seconds"] for name, watch in zip(names, watches, strict=True)}


if __name__ == "__main__":
    serve(globals(), MPI.COMM_WORLD.rank)
