"""One small problem for each kind of solver that a problem class can hold."""

import numpy as np
import ufl
from dolfinx import fem

import basix_qtilde as qt
import plain_ufl as plain
from meshes import scrambled_mesh
from systems import arguments, spaces


def _load(x):
    return np.array([np.sin(3 * x[1]), x[0] ** 2])


def _darcy(r, K):
    return lambda mesh, **o: qt.DarcyProblem(mesh, r, K, source=1.0, pressure=0.0, **o)


def _hodge(c):
    return lambda mesh, **o: qt.HodgeLaplaceProblem(mesh, 1, 2, _load, coefficients=(1, 1, c), **o)


def _forms(drift, fields=1):
    """Darcy flow. A drift makes the Laplacian only a part of it, and a third field hides it."""

    def make(mesh, **options):
        V, Q = spaces(mesh, 2, 2)
        (u, p, s), (v, q, t) = arguments(V, Q, Q.clone())
        advection = drift * u[0] * q * ufl.dx if drift else 0
        a = [
            [ufl.dot(u, v) * qt.lumped_dx(V), -p * ufl.div(v) * ufl.dx, None],
            [ufl.div(u) * q * ufl.dx + advection, None, s * q * ufl.dx],
            [None, p * t * ufl.dx, -s * t * ufl.dx],
        ]
        L = [ufl.ZeroBaseForm((v,)), q * ufl.dx, t * ufl.dx][: fields + 1]
        a = [row[: fields + 1] for row in a[: fields + 1]]
        return qt.LinearProblem(a, L, jit_options=plain.JIT, **options)

    return make


def _newton(mesh, **options):
    V, Q = spaces(mesh, 2, 2)
    u, p, v, q = fem.Function(V), fem.Function(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    F = [
        ufl.dot(u, v) * qt.lumped_dx(V) - p * ufl.div(v) * ufl.dx,
        (ufl.div(u) + p + p**3 - 10) * q * ufl.dx,
    ]
    return qt.NonlinearProblem(F, [u, p], jit_options=plain.JIT, **options)


PROBLEMS = {
    "darcy-1": _darcy(1, [[2, 0.7], [0.7, 1]]),
    "darcy-2": _darcy(2, 1.0),
    "darcy-skew": _darcy(2, [[587.0, 492], [492, 414]]),
    "hodge": _hodge(1.0),
    "saddle": _hodge(40.0),
    "forms": _forms(0),
    "forms-drift": _forms(0.5),
    "forms-coupled": _forms(0, fields=2),
    "newton": _newton,
}


def ring():
    """It has a harmonic 1-form."""
    return scrambled_mesh(2, 12, keep=lambda x: np.abs(x - 0.5).max(0) > 0.2)


def ksp_of(problem):
    return problem.solver.getKSP() if isinstance(problem, qt.NonlinearProblem) else problem.solver


def answer(problem):
    """A copy of the second field, solved for from zero."""
    if isinstance(problem, qt.NonlinearProblem):
        for field in problem.u:
            field.x.array[:] = 0
    return problem.solve()[1].copy()
