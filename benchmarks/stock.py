"""Maxwell's equations and the lumped mass in stock DOLFINx."""

import math

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import basix_qtilde as qt
from benchmarks import problems, sub_cells
from benchmarks.problems import cube, size
from benchmarks.stock_solvers import JIT, aij, boundary_dofs, gauss, krylov, lobatto, matrix
from benchmarks.worker import Stopwatch, serve

WARM = {"ksp_initial_guess_nonzero": True}
MASS_SOLVERS = {
    "CG, Jacobi": {"ksp_type": "cg", "pc_type": "jacobi", **WARM},
    "CG, ICC": {"ksp_type": "cg", "pc_type": "icc", **WARM},
    "MUMPS": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
}


def _highest_eigenvalue(A, M, solve):
    """Of A x = λ M x, with a margin of 2%, by 25 Lanczos steps inside CG."""

    class Inverse:
        def apply(self, _, b, x):
            x.set(0)
            solve(b, x)

    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setOperators(A, M)
    ksp.setType("cg")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Inverse())
    ksp.setTolerances(max_it=25, divtol=1e100)
    ksp.setComputeSingularValues(True)
    x = A.createVecRight()
    x.setRandom()
    ksp.solve(A @ x, x)
    return 1.02 * ksp.computeExtremeSingularValues()[0]


def maxwell(r, cells, duration, solver, rule):
    """Leapfrog on Nédélec's element. B is minus the curl of the time integral of E."""
    if rule == "Lobatto":  # whose mass is nearly diagonal in this basis
        element, dx = sub_cells.element(1, r), lobatto(r + 1)
    else:
        element, dx = qt.trimmed_element("hexahedron", 1, r), gauss(r + 1)
    for mesh in map(cube, (2, cells)):
        e, j = problems.maxwell(mesh)
        with Stopwatch() as watch:
            V = fem.functionspace(mesh, element)
            u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
            walls, epsilon = boundary_dofs(V), ufl.as_matrix(problems.EPSILON)
            M, A = (
                aij(matrix(a * dx, [fem.dirichletbc(fem.Function(V), walls)]))
                for a in (ufl.inner(epsilon * u, v), ufl.inner(ufl.curl(u), ufl.curl(v)))
            )
            start, current = (
                petsc.assemble_vector(fem.form(ufl.inner(f, v) * dx, jit_options=JIT))
                for f in (epsilon * e, j)
            )
            start.array[walls] = current.array[walls] = 0
            ksp = krylov(MASS_SOLVERS[solver], M)
            steps = math.ceil(duration * math.sqrt(_highest_eigenvalue(A, M, ksp.solve)) / 2)
            E, potential, dt = fem.Function(V), fem.Function(V), duration / steps
            field, integral, (rate, load) = E.x.petsc_vec, potential.x.petsc_vec, M.createVecs()
            ksp.solve(start, field)
            for step in range(steps):
                integral.axpy(dt / 2, field)
                A.mult(integral, load)
                load.axpy(math.sin(problems.OMEGA * (step + 0.5) * dt), current)
                ksp.solve(load, rate)
                field.axpy(-dt, rate)
                integral.axpy(dt / 2, field)
    found = problems.maxwell_errors(mesh, r, E, -ufl.curl(potential), duration)
    return {**watch.result, "unknowns": size(E), "iterations": steps, "errors": found}


def lumped_mass(r, cells):
    for mesh in map(cube, (2, cells)):
        V = fem.functionspace(mesh, qt.element("hexahedron", 2, r))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        with Stopwatch() as watch:
            a = fem.form(
                ufl.inner(problems.darcy(mesh)[0] * u, v) * qt.lumped_dx(V), jit_options=JIT
            )
            M = petsc.assemble_matrix(a)
            M.assemble()
    return {**watch.result, "norm": M.norm(), "stored": M.getInfo()["nz_used"]}


if __name__ == "__main__":
    serve(globals())
