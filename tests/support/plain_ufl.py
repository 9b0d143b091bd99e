"""The calculus of forms in plain UFL, and norms: what the fast route is checked against."""

import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc

# The checks are small, so the time that counts is the C compiler's.
JIT = {"cffi_extra_compile_args": ["-O0", "-g0"]}


def d(u, n, k, proxy="hcurl"):
    """The exterior derivative of the proxy of a k-form. `proxy` is that of 1-forms in 2D."""
    if k == 0:
        return ufl.as_vector([u.dx(1), -u.dx(0)]) if (n, proxy) == (2, "hdiv") else ufl.grad(u)
    return ufl.div(u) if k == 2 or (n, proxy) == (2, "hdiv") else ufl.curl(u)


def delta(u, n, k, proxy="hcurl"):
    """The formal adjoint of d, on a k-form."""
    if k == n:
        return ufl.as_vector([u.dx(1), -u.dx(0)]) if (n, proxy) == (2, "hcurl") else -ufl.grad(u)
    return ufl.curl(u) if k == 2 or (n, proxy) == (2, "hdiv") else -ufl.div(u)


def form(expression):
    return fem.form(expression, jit_options=JIT)


def matrix(expression, jit=JIT):
    A = petsc.assemble_matrix(fem.form(expression, jit_options=jit))
    A.assemble()
    return A


def integral(mesh, expression):
    return mesh.comm.allreduce(fem.assemble_scalar(form(expression)))


def dx(mesh, points):
    """The Gauss rule with so many points a direction."""
    return ufl.dx(domain=mesh, degree=2 * points - 1)


def norm(mesh, expression, points=4):
    return math.sqrt(integral(mesh, ufl.inner(expression, expression) * dx(mesh, points)))


def distance(u, v):
    """The relative distance between the coefficients of two Functions in one space."""
    comm = u.function_space.mesh.comm
    gap, size = (np.abs(x).max(initial=0) for x in (u.x.array - v.x.array, v.x.array))
    return max(comm.allgather(gap)) / max(comm.allgather(size))


def random_function(V, seed=0):
    u = fem.Function(V)
    u.x.array[:] = np.random.default_rng([seed, V.mesh.comm.rank]).standard_normal(len(u.x.array))
    u.x.scatter_forward()
    return u


def tensor(x, n, m=None):
    """A smooth, full, positive definite coefficient for m components. x is UFL's or NumPy's."""
    if m == 1:
        return 2 + x[0] * x[1]
    a, b = 0.5 * x[0] * x[1], 0.3 + 0.2 * x[0]
    rows = [[2 + x[1] ** 2, a, b], [a, 1 + x[0], -a], [b, -a, 3 - x[n - 1]]]
    rows = [row[:n] for row in rows[:n]]
    return np.array(rows) if isinstance(x, np.ndarray) else ufl.as_matrix(rows)


def norms(mesh, expressions, points):
    """Several L2 norms from one compiled form. `points` may also be a measure."""
    measure = dx(mesh, points) if isinstance(points, int) else points
    pick = fem.Constant(mesh, np.zeros(len(expressions)))
    squares = sum(pick[i] * ufl.inner(e, e) for i, e in enumerate(expressions))
    compiled, result = form(squares * measure), []
    for pick.value[:] in np.eye(len(expressions)):
        result.append(math.sqrt(mesh.comm.allreduce(fem.assemble_scalar(compiled))))
    return np.array(result)


def residual(expression):
    """The largest entry of an assembled linear form."""
    vector = fem.assemble_vector(form(expression))
    vector.scatter_reverse(la.InsertMode.add)
    owned = vector.array[: vector.index_map.size_local]
    return max(vector.index_map.comm.allgather(np.abs(owned).max(initial=0)))


def box_mode(x, n, k):
    """A k-form that meets the natural conditions on the unit box, and is not harmonic."""
    if k in (0, n):
        return math.prod((ufl.sin if k else ufl.cos)(np.pi * x[i]) for i in range(n))
    own, other = (ufl.sin, ufl.cos) if k == 1 else (ufl.cos, ufl.sin)
    factors = [[(own if i == c else other)(np.pi * x[i]) for i in range(n)] for c in range(n)]
    return ufl.as_vector([(c + 1) * math.prod(row) for c, row in enumerate(factors)])


def generic_form(x, n, k):
    """A k-form that meets no boundary condition."""
    parts = [ufl.sin(1 + c + (c + 1) * x[0] + x[1] - 0.5 * (n - 2) * x[n - 1]) for c in range(n)]
    return parts[0] if k in (0, n) else ufl.as_vector(parts)


def largest(mesh, values):
    return mesh.comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)
