"""Iteration counts, and the static error of a current in Maxwell's equations. Nothing is timed."""

from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt
from basix_qtilde.problems.maxwell.currents import Currents
from benchmarks.problems import cube, error
from benchmarks.worker import TOLERANCE, serve

COMM = MPI.COMM_WORLD


def _square(cells):
    return dmesh.create_unit_square(COMM, cells, cells, dmesh.CellType.quadrilateral)


def _mesh(name, cells):
    if name not in ("square", "L-shape", "cube", "Fichera"):
        return qt.read_mesh(name, COMM).mesh
    mesh = _square(cells) if name in ("square", "L-shape") else cube(cells)
    if name in ("square", "cube"):
        return mesh
    n = mesh.topology.dim
    own = np.arange(mesh.topology.index_map(n).size_local, dtype=np.int32)
    kept = dmesh.compute_midpoints(mesh, n, own)[:, :n].min(axis=1) < 0.5
    return dmesh.create_submesh(mesh, n, own[kept])[0]


def _wavy(mesh, components):
    size = max(COMM.allgather(np.abs(mesh.geometry.x).max()))

    def f(x):
        x, y, z = x / size
        return np.array([np.sin(3 * x + y), x + np.cos(2 * y - z), x * y])[:components]

    return f


def hodge(name, cells=0):
    """For each k, the counts at r = 1 to 4."""
    mesh = _mesh(name, cells)
    n = mesh.topology.dim

    def count(k, r):
        f = _wavy(mesh, n if 0 < k < n else 1)
        problem = qt.HodgeLaplaceProblem(mesh, k, r, f, petsc_options={"ksp_rtol": TOLERANCE})
        problem.solve()
        return problem.iterations

    return {"counts": [[count(k, r) for r in (1, 2, 3, 4)] for k in range(n + 1)]}


def static_error(r, charged, test):
    """The error in E that a steady current has left after a long time.

    Without charge, B starts in balance with J and E stays zero. With charge, J = ε grad φ, so that
    E = -t grad φ, and the error is divided by t. The package tests J against Πτ. For comparison,
    ``test`` puts τ in its place, under an accurate rule or under the lumped one.
    """
    mesh, duration = _square(8), 100
    x, y = ufl.SpatialCoordinate(mesh)
    B = ufl.cos(3 * x + y) * ufl.exp(x * y)
    slope = ufl.grad(ufl.sin(np.pi * x) * ufl.sin(np.pi * y))
    epsilon = ufl.as_matrix([[2, 0.7], [0.7, 1]])
    J = epsilon * slope if charged else ufl.as_vector([B.dx(1), -B.dx(0)])

    def other_load(currents, *_):
        V = currents._blocks.space.V
        dx = qt.lumped_dx(V) if test == "lumped" else ufl.dx(degree=2 * r + 3)
        load = fem.assemble_vector(fem.form(ufl.inner(J, ufl.TestFunction(V)) * dx))
        return currents._blocks.vector(load.array)

    with mock.patch.object(Currents, "load", Currents.load if test == "trimmed" else other_load):
        solver = qt.MaxwellSolver(
            mesh,
            r,
            permittivity=epsilon,
            B=None if charged else B,
            current=J,
            waveform=lambda t: 1.0,
        )
    steps = int(np.ceil(duration / solver.stable_dt))
    solver.step(duration / steps, steps)
    return {"error": error(mesh, solver.E / (duration if charged else 1), -slope * int(charged), r)}


if __name__ == "__main__":
    serve(globals(), COMM.rank)
