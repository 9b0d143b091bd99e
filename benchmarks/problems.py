"""The meshes and exact solutions that every DOLFINx route shares."""

import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from benchmarks.worker import roughened

COMM = MPI.COMM_WORLD
EPSILON = np.array([[2.0, 0.7, 0.3], [0.7, 1.0, -0.2], [0.3, -0.2, 1.5]])
OMEGA = 5.0


def cube(cells, rough=False):
    hexahedron, ghosts = dmesh.CellType.hexahedron, dmesh.GhostMode.none
    mesh = dmesh.create_unit_cube(COMM, cells, cells, cells, hexahedron, ghost_mode=ghosts)
    if rough:
        mesh.geometry.x[:] = [roughened(*x, cells) for x in mesh.geometry.x.tolist()]
    return mesh


def error(mesh, found, exact, r):
    gap = found - exact
    square = fem.form(ufl.inner(gap, gap) * ufl.dx(domain=mesh, degree=2 * r + 3))
    return math.sqrt(COMM.allreduce(fem.assemble_scalar(square)))


def size(function):
    return function.function_space.dofmap.index_map.size_global


def darcy(mesh):
    """K, the flux and the pressure, which is zero on the boundary."""
    x, y, z = ufl.SpatialCoordinate(mesh)
    c, s = ufl.cos(x * y), ufl.sin(x * y)
    K = ufl.as_matrix([[x**2 + (y + 2) ** 2, 0, c], [0, z**2 + 2, s], [c, s, (y + 1) ** 2]])
    p = ufl.sin(np.pi * x) * ufl.sin(np.pi * y) * ufl.sin(np.pi * z) * ufl.exp(x + y)
    return K, -K * ufl.grad(p), p


def _box_field(mesh, own, other, waves):
    x = np.pi * ufl.SpatialCoordinate(mesh)
    factors = [[(own if i == c else other)(waves[i] * x[i]) for i in range(3)] for c in range(3)]
    return ufl.as_vector([(c + 1) * math.prod(row) for c, row in enumerate(factors)])


def hodge(mesh, k):
    """σ, u and f under natural conditions. u has two modes, so it is no eigenvector."""
    trig = (ufl.sin, ufl.cos) if k == 1 else (ufl.cos, ufl.sin)
    low, high = (_box_field(mesh, *trig, waves) for waves in ((1, 1, 1), (2, 1, 3)))
    u = low + high / 4
    return -ufl.div(u) if k == 1 else ufl.curl(u), u, np.pi**2 * (3 * low + 14 * high / 4)


def maxwell(mesh):
    """e and j, for E = e cos ωt driven by J = j sin ωt in a conducting cube with ε = EPSILON."""
    e = _box_field(mesh, ufl.cos, ufl.sin, (1, 1, 1))
    return e, OMEGA * ufl.as_matrix(EPSILON) * e - ufl.curl(ufl.curl(e)) / OMEGA


def maxwell_errors(mesh, r, E, B, t):
    e, phase = maxwell(mesh)[0], fem.Constant(mesh, OMEGA * t)
    exact = ufl.cos(phase) * e, -ufl.sin(phase) / OMEGA * ufl.curl(e)
    return [error(mesh, found, wanted, r) for found, wanted in zip((E, B), exact, strict=True)]
