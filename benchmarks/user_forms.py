"""Darcy flow in a user's own forms, with our element and with stock Raviart–Thomas."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

import basix_qtilde as qt
from benchmarks import problems, stock
from benchmarks.problems import cube, error, size
from benchmarks.worker import TOLERANCE, Stopwatch, serve

OURS = {"ksp_rtol": TOLERANCE}
REACTION, WIND, INERTIA, SOURCE = 10.0, (12.0, 6.0, 3.0), 0.2, 100.0
PEERS = {
    "GMRES, Schur complement under GAMG": stock.SADDLE_SOLVERS[
        "GMRES, Schur complement under GAMG"
    ],
    "MUMPS": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
}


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
    """One script for both routes. They differ in the element, a measure and the import."""
    K, flux, pressure = problems.darcy(mesh)
    V = fem.functionspace(mesh, (qt.trimmed_element if peer else qt.element)("hexahedron", 2, r))
    Q, dx = (
        fem.functionspace(mesh, qt.trimmed_element("hexahedron", 3, r)),
        ufl.dx(degree=2 * r + 1),
    )
    v, q, mass = ufl.TestFunction(V), ufl.TestFunction(Q), dx if peer else qt.lumped_dx(V)
    module, keywords = (
        petsc if peer else qt,
        {"petsc_options_prefix": "own_", "jit_options": stock.JIT},
    )
    options = dict(PEERS[peer] if peer else OURS)
    if peer and peer != "MUMPS":  # DOLFINx names the splits after the Functions
        keywords["kind"] = "nest"
        options = {
            key.replace("fieldsplit_0", "fieldsplit_u_0").replace(
                "fieldsplit_1", "fieldsplit_p_1"
            ): value
            for key, value in options.items()
        }
    fields = [fem.Function(V, name="u"), fem.Function(Q, name="p")]
    if case == "Forchheimer":
        u, p = fields
        drag = (1 + INERTIA * ufl.sqrt(u**2 + 1e-12)) * ufl.inv(K)
        F = [ufl.dot(drag * u, v) * mass - p * ufl.div(v) * dx, (SOURCE - ufl.div(u)) * q * dx]
        options |= {"snes_rtol": TOLERANCE, "snes_linesearch_type": "none", "ksp_rtol": 1e-4}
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


def own(r, cells, case, peer=None):
    for mesh in map(cube, (2, cells)):
        with Stopwatch() as watch:
            problem = _problem(mesh, r, case, peer)
            pressure = problem.solve()[1]
    solver = problem.solver
    if solver.getConvergedReason() <= 0:
        raise RuntimeError("The solver did not converge.")
    if not peer:
        return _result(mesh, r, watch, pressure, problem.iterations)
    count = solver.getLinearSolveIterations() if case == "Forchheimer" else solver.its
    return _result(mesh, r, watch, pressure, count)


def repeated(r, cells):
    """A new problem and a solve; then after a change of 10%, an update and a solve; a gradient."""
    for mesh in map(cube, (2, cells)):
        random, control = np.random.default_rng(0), fem.Function(fem.functionspace(mesh, ("DG", 0)))
        K, watches = (
            ufl.exp(control) * ufl.as_matrix(problems.EPSILON),
            [Stopwatch() for _ in range(4)],
        )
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
