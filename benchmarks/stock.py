"""The same problems in stock DOLFINx, and SPE10 as a bare two-point matrix under PyAMG."""

import math

from mpi4py import MPI

import numpy as np
import pyamg
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import basix_qtilde as qt
from benchmarks import problems
from benchmarks.problems import cube, error, size
from benchmarks.worker import TOLERANCE, Stopwatch, over_sizes, serve
from demos import spe10 as reservoir

COMM = MPI.COMM_WORLD
JIT = {"cffi_extra_compile_args": ["-O3", "-march=native"]}
CHOLESKY = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
MULTIGRID = {
    "pc_type": "gamg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 1,
}


def _split(first, second, **outer):
    options = {"pc_type": "fieldsplit", "ksp_rtol": TOLERANCE, "ksp_max_it": 2000, **outer}
    for block, inner in enumerate((first, second)):
        options |= {
            f"fieldsplit_{block}_{key}": v for key, v in {"ksp_type": "preonly", **inner}.items()
        }
    return options


def _schur(ksp, factorisation):
    schur = {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_precondition": "selfp"}
    outer = {"ksp_type": ksp, "pc_fieldsplit_schur_fact_type": factorisation}
    return _split({"pc_type": "jacobi"}, MULTIGRID, **schur, **outer)


SADDLE_SOLVERS = {
    "MUMPS": {"ksp_type": "preonly", **CHOLESKY},
    "MINRES, Schur complement under GAMG": _schur("minres", "diag"),
    "GMRES, Schur complement under GAMG": _schur("gmres", "upper"),
    "MINRES, Riesz maps under MUMPS": _split(
        CHOLESKY, CHOLESKY, ksp_type="minres", pc_fieldsplit_type="additive"
    ),
}


def _ksp(options, *matrices):
    ksp, database = PETSc.KSP().create(COMM), PETSc.Options("peer_")
    for key, value in {**options, "ksp_error_if_not_converged": True}.items():
        database[key] = value
    ksp.setOptionsPrefix("peer_")
    ksp.setOperators(*matrices)
    return ksp


def _solve_saddle(spaces, a, L, solver, riesz=None):
    def assemble(forms):
        matrix = petsc.assemble_matrix(
            fem.form(forms, jit_options=JIT), bcs=[], kind="mpi" if solver == "MUMPS" else "nest"
        )
        matrix.assemble()
        return matrix

    A = assemble(a)
    ksp = _ksp(SADDLE_SOLVERS[solver], A, assemble(riesz) if "Riesz" in solver else A)
    if solver != "MUMPS":
        ksp.getPC().setType("fieldsplit")
        ksp.getPC().setFieldSplitIS(*zip("01", A.getNestISs()[0], strict=True))
    ksp.setFromOptions()
    fields = [fem.Function(V) for V in spaces]
    load = np.concatenate(
        [fields[0].x.array, fem.assemble_vector(fem.form(L, jit_options=JIT)).array]
    )
    b = PETSc.Vec().createWithArray(load).copy()
    x = b.duplicate()
    ksp.solve(b, x)
    fields[0].x.array[:], fields[1].x.array[:] = np.split(x.array, [size(fields[0])])
    return fields, ksp.its


def _saddle_result(mesh, r, watch, fields, iterations, exact):
    found = [error(mesh, *pair, r) for pair in zip(fields, exact, strict=True)]
    return {**watch.result, "unknowns": size(fields[1]), "iterations": iterations, "errors": found}


def _spaces(mesh, k, r):
    spaces = [fem.functionspace(mesh, qt.trimmed_element("hexahedron", j, r)) for j in (k - 1, k)]
    return spaces, *map(ufl.TrialFunction, spaces), *map(ufl.TestFunction, spaces)


def darcy(r, cells, solver):
    for mesh in map(cube, (2, cells)):
        K, *exact = problems.darcy(mesh)
        with Stopwatch() as watch:
            (spaces, u, p, v, q), dx = _spaces(mesh, 3, r), ufl.dx(degree=2 * r + 1)
            a = [
                [ufl.inner(ufl.inv(K) * u, v) * dx, -p * ufl.div(v) * dx],
                [-ufl.div(u) * q * dx, None],
            ]
            result = _solve_saddle(spaces, a, -ufl.div(exact[0]) * q * dx, solver)
    return _saddle_result(mesh, r, watch, *result, exact)


def lagrange(r, cells, rough=False):
    """Continuous pressures of degree r, whose flux -K grad p does not conserve mass."""
    for mesh in (cube(count, rough) for count in (2, cells)):
        K, flux, _ = problems.darcy(mesh)
        with Stopwatch() as watch:
            V, dx = fem.functionspace(mesh, ("Lagrange", r)), ufl.dx(degree=2 * r + 1)
            p, q = ufl.TrialFunction(V), ufl.TestFunction(V)
            mesh.topology.create_connectivity(2, 3)
            walls = fem.locate_dofs_topological(V, 2, dmesh.exterior_facet_indices(mesh.topology))
            problem = petsc.LinearProblem(
                ufl.inner(K * ufl.grad(p), ufl.grad(q)) * dx,
                ufl.div(flux) * q * dx,
                bcs=[fem.dirichletbc(0.0, walls, V)],
                petsc_options_prefix="lagrange_",
                petsc_options={
                    "ksp_type": "cg",
                    "ksp_rtol": TOLERANCE,
                    "ksp_error_if_not_converged": True,
                    **MULTIGRID,
                },
                jit_options=JIT,
            )
            pressure = problem.solve()
    return {**watch.result, "errors": [error(mesh, -K * ufl.grad(pressure), flux, r)]}


lagrange_sizes = over_sizes(lagrange)


def hodge(k, r, cells, solver):
    lower, upper = (ufl.grad, ufl.curl, ufl.div)[k - 1 : k + 1]
    for mesh in map(cube, (2, cells)):
        *exact, f = problems.hodge(mesh, k)
        with Stopwatch() as watch:
            (spaces, sigma, u, tau, v), dx = _spaces(mesh, k, r), ufl.dx(degree=2 * r + 1)
            mass, stiffness = ufl.inner(sigma, tau) * dx, ufl.inner(upper(u), upper(v)) * dx
            a = [
                [mass, -ufl.inner(u, lower(tau)) * dx],
                [-ufl.inner(lower(sigma), v) * dx, -stiffness],
            ]
            first = mass + ufl.inner(lower(sigma), lower(tau)) * dx
            riesz = [[first, None], [None, stiffness + ufl.inner(u, v) * dx]]
            result = _solve_saddle(spaces, a, -ufl.inner(f, v) * dx, solver, riesz)
    return _saddle_result(mesh, r, watch, *result, exact)


WARM = {"ksp_initial_guess_nonzero": True, "ksp_rtol": TOLERANCE}
MASS_SOLVERS = {
    "CG, Jacobi": {"ksp_type": "cg", "pc_type": "jacobi", **WARM},
    "CG, ICC": {"ksp_type": "cg", "pc_type": "icc", **WARM},
    "MUMPS": {"ksp_type": "preonly", **CHOLESKY},
}


def _highest_eigenvalue(A, M, solve):
    """Of A x = λ M x, with a margin of 2%, by 25 Lanczos steps inside CG."""

    class Inverse:
        def apply(self, _, b, x):
            x.set(0)
            solve(b, x)

    ksp = PETSc.KSP().create(COMM)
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


def maxwell(r, cells, duration, solver):
    """Leapfrog on Nédélec's element. B is minus the curl of the time integral of E."""
    for mesh in map(cube, (2, cells)):
        e, j = problems.maxwell(mesh)
        with Stopwatch() as watch:
            V = fem.functionspace(mesh, qt.trimmed_element("hexahedron", 1, r))
            u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=2 * r + 1)
            mesh.topology.create_connectivity(2, 3)
            walls = fem.locate_dofs_topological(V, 2, dmesh.exterior_facet_indices(mesh.topology))
            bcs, epsilon = (
                [fem.dirichletbc(fem.Function(V), walls)],
                ufl.as_matrix(problems.EPSILON),
            )
            M, A = (
                petsc.assemble_matrix(fem.form(a * dx, jit_options=JIT), bcs, diagonal)
                for a, diagonal in (
                    (ufl.inner(epsilon * u, v), 1.0),
                    (ufl.inner(ufl.curl(u), ufl.curl(v)), 0.0),
                )
            )
            M.assemble()
            A.assemble()
            start, current = (
                petsc.assemble_vector(fem.form(ufl.inner(f, v) * dx, jit_options=JIT))
                for f in (epsilon * e, j)
            )
            start.array[walls] = current.array[walls] = 0
            ksp = _ksp(MASS_SOLVERS[solver], M)
            ksp.setFromOptions()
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
            matrix = petsc.assemble_matrix(a)
            matrix.assemble()
    return {**watch.result, "norm": matrix.norm(), "stored": matrix.getInfo()["nz_used"]}


def spe10(path):
    """Pressure 1 and 0 on the two ends in x. There is no mesh, and no flux field."""
    K = reservoir.read(path)
    with Stopwatch() as watch:
        numbers = np.arange(K[0].size, dtype=np.int32).reshape(K.shape[:0:-1]).T
        half = 2 * K * (reservoir.CELL.prod() / reservoir.CELL**2)[:, None, None, None]
        A = sp.csr_array((numbers.size,) * 2)
        for axis in range(3):
            t, cell = np.moveaxis(half[axis], axis, 0), np.moveaxis(numbers, axis, 0)
            link = (1 / (1 / t[1:] + 1 / t[:-1])).ravel()
            A += sp.csr_array((link, (cell[1:].ravel(), cell[:-1].ravel())), shape=A.shape)
        A, (inlet, outlet) = A + A.T, np.zeros((2, numbers.size))
        inlet[numbers[0]], outlet[numbers[-1]] = half[0, 0], half[0, -1]
        A = sp.csr_array(sp.diags_array(A.sum(axis=1) + inlet + outlet) - A)
        options = {"CF": ("RS", {"second_pass": True}), "strength": ("classical", {"theta": 0.5})}
        residuals = []
        p = pyamg.ruge_stuben_solver(A, **options).solve(
            inlet, tol=TOLERANCE, accel="cg", residuals=residuals
        )
    lengths = reservoir.CELL * K.shape[1:]
    effective = outlet @ p * lengths[0] ** 2 / lengths.prod()
    return {
        **watch.result,
        "unknowns": p.size,
        "iterations": len(residuals) - 1,
        "effective": effective,
    }


if __name__ == "__main__":
    serve(globals())
