"""Coupled problems on the unit box, as users would write them. Each gives (a, L, bcs)."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt

TENSOR = {n: ufl.as_matrix((np.eye(n) + 0.3).tolist()) for n in (2, 3)}


def nodal(mesh, k, r):
    proxy = {"proxy": "hdiv"} if (mesh.topology.dim, k) == (2, 1) else {}
    return fem.functionspace(mesh, qt.element(mesh.basix_cell(), k, r, **proxy))


def trimmed(mesh, k, r, **proxy):
    return fem.functionspace(mesh, qt.trimmed_element(mesh.basix_cell(), k, r, **proxy))


def by_cell(mesh, values):
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    function.interpolate(values)
    return function


def in_layer(mesh, inside, outside):
    """A number on the middle third of the last axis, and another elsewhere."""
    n = mesh.topology.dim
    return by_cell(mesh, lambda x: np.where(abs(x[n - 1] - 0.5) < 1 / 6, inside, outside))


def held(V, where=lambda x: x[0] < np.inf):
    """Zero on a part of the boundary."""
    dim = V.mesh.topology.dim - 1
    facets = dmesh.locate_entities_boundary(V.mesh, dim, where)
    return fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, dim, facets))


def arguments(*spaces):
    W = ufl.MixedFunctionSpace(*spaces)
    return ufl.TrialFunctions(W), ufl.TestFunctions(W)


def is_top(n):
    return lambda x: x[n - 1] > 1 - 1e-9


def is_sealed(n):
    return lambda x: x[n - 1] < 1 - 1e-9


def is_wall(n):
    return lambda x: abs(x[1:n] - 0.5).max(axis=0) > 0.5 - 1e-9


def closed_box(mesh, r):
    """Darcy flow from a source to a sink, with one pressure fixed."""
    n, x = mesh.topology.dim, ufl.SpatialCoordinate(mesh)
    V, Q = nodal(mesh, n - 1, r), trimmed(mesh, n, r)
    (u, p), (v, q), dx = *arguments(V, Q), ufl.dx(degree=2 * r - 1)
    a = ufl.dot(ufl.inv(TENSOR[n]) * u, v) * qt.lumped_dx(V)
    a += (ufl.div(u) * q - p * ufl.div(v)) * dx
    first = np.flatnonzero(np.asarray(mesh.topology.original_cell_index) == 0)
    return a, (x[0] - 0.5) * q * dx, [held(V), fem.dirichletbc(0.0, Q.dofmap.list[first, 0], Q)]


def lame(young, poisson):
    return young * poisson / ((1 + poisson) * (1 - 2 * poisson)), young / (2 * (1 + poisson))


def stress_spaces(mesh, r):
    """Those of each row of the stress, of the displacement, and of the rotation."""
    n, cell = mesh.topology.dim, mesh.basix_cell()
    rows = [row := nodal(mesh, n - 1, r), *(row.clone() for _ in range(n - 1))]
    displacement = basix.ufl.element("DG", cell, r - 1, shape=(n,))
    rotation = basix.ufl.element("Q", cell, r, shape=(3,) if n == 3 else None)
    return [*rows, *(fem.functionspace(mesh, each) for each in (displacement, rotation))]


def axial(s):
    """The skew part of a tensor, as a rotation has it."""
    parts = [s[j, i] - s[i, j] for i, j in ((1, 2), (2, 0), (0, 1)) if max(i, j) < len(s[0, :])]
    return ufl.as_vector(parts) if len(parts) > 1 else parts[0]


def compliance(s, lam, mu):
    n = len(s[0, :])
    return (s - lam / (2 * mu + n * lam) * ufl.tr(s) * ufl.Identity(n)) / (2 * mu)


def weak_symmetry(trials, tests, lam, mu, r):
    """The multipoint stress method, on the arguments of `stress_spaces`."""
    (*rows, u, g), (*test_rows, v, h) = trials, tests
    s, t = ufl.as_tensor(rows), ufl.as_tensor(test_rows)
    at_nodes = (
        ufl.inner(compliance(s, lam, mu), t) + ufl.inner(g, axial(t)) + ufl.inner(axial(s), h)
    )
    balance = sum(
        u[i] * ufl.div(test_rows[i]) + ufl.div(row) * v[i] for i, row in enumerate(rows)
    ) * ufl.dx(degree=2 * r - 1)
    return at_nodes * qt.lumped_dx(rows[0].ufl_function_space()) + balance


def moduli(mesh, poisson=0.3):
    return lame(in_layer(mesh, 100.0, 1.0), poisson)


def elasticity(mesh, r=1, poisson=0.3):
    """A stiff layer in a body under its own weight, clamped but for its top."""
    n, spaces = mesh.topology.dim, stress_spaces(mesh, r)
    trials, tests = arguments(*spaces)
    a = weak_symmetry(trials, tests, *moduli(mesh, poisson), r)
    return a, tests[n][n - 1] * ufl.dx(degree=r), [held(V, is_top(n)) for V in spaces[:n]]


def rock(mesh, permeability=1e-13, poisson=0.25):
    """In SI units: λ, μ, the mobility times a step, and the storage."""
    mobility = in_layer(mesh, 1e-6, 1.0) * fem.Constant(mesh, permeability / 1e-3)
    young = in_layer(mesh, 5e9, 1e9)
    return *lame(young, fem.Constant(mesh, poisson)), mobility, fem.Constant(mesh, 1e-11)


def _flow(z, p, w, q, mobility, storage, r):
    """One step of a second, on a box of a metre."""
    dx = ufl.dx(degree=2 * r - 1)
    drag = ufl.dot(z, w) / mobility * qt.lumped_dx(z.ufl_function_space())
    return drag + (ufl.div(z) * q - p * ufl.div(w) + storage * p * q) * dx


def biot(mesh, r=1, permeability=1e-13, poisson=0.25):
    """Consolidation with a tight layer and a Lagrange displacement. Only the top drains."""
    n, (lam, mu, *fluid) = mesh.topology.dim, rock(mesh, permeability, poisson)
    U = fem.functionspace(mesh, ("Q", r + 1, (n,)))
    V = nodal(mesh, n - 1, r)
    Q = trimmed(mesh, n, r)
    (u, z, p), (v, w, q), dx = *arguments(U, V, Q), ufl.dx(degree=2 * r + 3)
    stress = 2 * mu * ufl.sym(ufl.grad(u)) + (lam * ufl.div(u) - p) * ufl.Identity(n)
    a = (ufl.inner(stress, ufl.grad(v)) + ufl.div(u) * q) * dx + _flow(z, p, w, q, *fluid, r)
    bcs = [held(U, lambda x: x[n - 1] < 1e-9), held(V, is_sealed(n))]
    return a, -2e4 * v[n - 1] * ufl.dx(degree=r + 1), bcs


def five_fields(trials, tests, lam, mu, mobility, storage, r):
    """One step of Biot's equations, on the arguments of `stress_spaces`, a flux and a pressure."""
    n, (z, p), (w, q) = len(trials) - 4, trials[-2:], tests[-2:]
    s, t, one = ufl.as_tensor(trials[:n]), ufl.as_tensor(tests[:n]), ufl.Identity(n)
    swelling = (
        ufl.inner(compliance(p * one, lam, mu), t) + ufl.tr(compliance(s + p * one, lam, mu)) * q
    )
    solid = weak_symmetry(trials[:-2], tests[:-2], lam, mu, r)
    return (
        solid
        + swelling * qt.lumped_dx(z.ufl_function_space())
        + _flow(z, p, w, q, mobility, storage, r)
    )


def five_field_biot(mesh, r=1, permeability=1e-13, poisson=0.25):
    """The same rock, clamped but for its top, with stress, rotation and flux all lumped."""
    n = mesh.topology.dim
    spaces = [*stress_spaces(mesh, r), nodal(mesh, n - 1, r), trimmed(mesh, n, r)]
    trials, tests = arguments(*spaces)
    bcs = [held(V, is_top(n)) for V in spaces[:n]]
    bcs.append(held(spaces[-2], is_sealed(n)))
    a = five_fields(trials, tests, *rock(mesh, permeability, poisson), r)
    return a, 2e4 * tests[n][n - 1] * ufl.dx(degree=r), bcs


def conductivity(mesh):
    n = mesh.topology.dim
    return by_cell(mesh, lambda x: np.where(abs(x[:n] - 0.5).max(axis=0) < 0.25, 1e3, 1e-2))


def coil(mesh, v):
    x = ufl.SpatialCoordinate(mesh)
    return (x[0] - 0.5) * v[1] - (x[1] - 0.5) * v[0]


def eddy_currents(mesh, r=2):
    """A time step for the vector potential, with a conducting block inside a coil."""
    V, Q, sigma = nodal(mesh, 2, r), trimmed(mesh, 1, r), conductivity(mesh)
    (B, A), (c, v), dx = *arguments(V, Q), ufl.dx(degree=2 * r + 1)
    a = (ufl.inner(B, ufl.curl(v)) - ufl.inner(ufl.curl(A), c) + sigma * ufl.dot(A, v)) * dx
    return a + ufl.inner(B, c) * qt.lumped_dx(V), coil(mesh, v) * dx, [held(Q)]


def inflow(mesh, v):
    return (ufl.SpatialCoordinate(mesh)[0] - 1) * ufl.dot(v, ufl.FacetNormal(mesh))


def brinkman(mesh, r=2, drag=1e4):
    """Vorticity, velocity and pressure in a duct with no slip, partly filled by a porous layer."""
    n = mesh.topology.dim
    proxy = {"proxy": "hdiv"} if n == 2 else {}
    spaces = nodal(mesh, n - 2, r), trimmed(mesh, n - 1, r, **proxy), trimmed(mesh, n, r)
    (w, u, p), (t, v, q), dx = *arguments(*spaces), ufl.dx(degree=2 * r + 1)
    viscous = ufl.dot(ufl.curl(w), v) - ufl.dot(u, ufl.curl(t))
    rest = in_layer(mesh, drag, 0.0) * ufl.dot(u, v) - p * ufl.div(v) + ufl.div(u) * q
    a = ufl.inner(w, t) * qt.lumped_dx(spaces[0]) + (viscous + rest) * dx
    return a, inflow(mesh, v) * ufl.ds(degree=2 * r), [held(spaces[1], is_wall(n))]


def richards(mesh, r=2):
    """A step of infiltration into Gardner's soil. It gives the residual and its Functions."""
    n, x = mesh.topology.dim, ufl.SpatialCoordinate(mesh)
    V, Q, dx = nodal(mesh, n - 1, r), trimmed(mesh, n, r), ufl.dx(degree=2 * r - 1)
    u, p, v, q = fem.Function(V), fem.Function(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    darcy = (ufl.dot(u, v) * ufl.exp(-2 * p) + v[n - 1]) * qt.lumped_dx(V) - p * ufl.div(v) * dx
    head = (x[n - 1] - 1) * ufl.dot(v, ufl.FacetNormal(mesh)) * ufl.ds(degree=2 * r - 1)
    return [darcy + head, (ufl.div(u) + 5 * (ufl.exp(p) - 0.6)) * q * dx], [u, p]


FORMS = {
    each.__name__: each
    for each in (closed_box, elasticity, biot, five_field_biot, eddy_currents, brinkman)
}
