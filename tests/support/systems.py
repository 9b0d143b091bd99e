"""Users' mixed systems in UFL, and their solution by DOLFINx's own problems under LU."""

import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import basix_qtilde as qt
import plain_ufl as plain

STOCK = {
    "petsc_options_prefix": "stock_",
    "jit_options": plain.JIT,
    "petsc_options": {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 200,
        "ksp_error_if_not_converged": True,
    },
}


def spaces(mesh, k, r):
    """Those of σ and u."""
    cell, n = mesh.basix_cell(), mesh.topology.dim
    proxy = {"proxy": "hdiv"} if n == k == 2 else {}
    elements = qt.element(cell, k - 1, r, **proxy), qt.trimmed_element(cell, k, r)
    return [fem.functionspace(mesh, each) for each in elements]


def arguments(*spaces):
    return [ufl.TrialFunction(V) for V in spaces], [ufl.TestFunction(V) for V in spaces]


def condition(V, where=lambda x: x[0] < 1e-9, size=0.1):
    """Random values on a part of the boundary."""
    dim, values = V.mesh.topology.dim - 1, plain.random_function(V)
    values.x.array[:] *= size
    facets = dmesh.locate_entities_boundary(V.mesh, dim, where)
    return fem.dirichletbc(values, fem.locate_dofs_topological(V, dim, facets))


def gap(found, expected):
    pairs = zip(found, expected, strict=True) if isinstance(found, list) else [(found, expected)]
    return max(plain.distance(*pair) for pair in pairs)


def check(a, L, bcs=(), options=None, **keywords):
    """Returns the problem, and a function that compares again."""
    ours = qt.LinearProblem(a, L, bcs=bcs, petsc_options=options, jit_options=plain.JIT, **keywords)
    stock = petsc.LinearProblem(a, L, bcs=list(bcs), **STOCK, **keywords)

    def compare():
        assert gap(ours.solve(), stock.solve()) < 2e-7

    compare()
    return ours, compare


def darcy(mesh, r, K=1.0):
    V, Q = spaces(mesh, mesh.topology.dim, r)
    (u, p), (v, q) = arguments(V, Q)
    dx = plain.dx(mesh, r + 1)
    a = [[ufl.inner(K * u, v) * qt.lumped_dx(V), -p * ufl.div(v) * dx], [ufl.div(u) * q * dx, None]]
    x = ufl.SpatialCoordinate(mesh)
    return (
        a,
        [x[1] * ufl.dot(v, ufl.FacetNormal(mesh)) * ufl.ds, (1 + x[0]) * q * dx],
        (u, p, v, q, dx),
    )


def view(solver, folder):
    """What `solver.view()` prints."""
    viewer = PETSc.Viewer().createASCII(str(folder / "view.txt"))
    solver.view(viewer)
    viewer.destroy()
    solver.comm.barrier()
    text = (folder / "view.txt").read_text()
    solver.comm.barrier()
    return text
