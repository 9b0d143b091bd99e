"""Our routes, with default options but for the tolerance. Each first warms up on a tiny mesh."""

import math
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.linalg.blas import daxpy

import basix_qtilde as qt
from benchmarks import problems
from benchmarks.problems import cube, error, size
from benchmarks.worker import TOLERANCE, Stopwatch, over_sizes, serve
from demos import spe10 as reservoir

COMM = MPI.COMM_WORLD
OPTIONS = {"ksp_rtol": TOLERANCE}
WARM_UP = 2  # cells a direction


def _darcy_problem(mesh, r, rule="symmetric"):
    K, u, _ = problems.darcy(mesh)
    return qt.DarcyProblem(
        mesh, r, K, source=ufl.div(u), pressure=0.0, rule=rule, petsc_options=OPTIONS
    )


def darcy(r, cells, errors=True, rough=False, rule="symmetric"):
    for mesh in (cube(count, rough) for count in (WARM_UP, cells)):
        with Stopwatch(COMM) as watch:
            problem = _darcy_problem(mesh, r, rule)
            fields = problem.solve()
    pairs = zip(fields, problems.darcy(mesh)[1:], strict=True)
    found = [error(mesh, *pair, r) for pair in pairs if errors]
    return {
        **watch.result,
        "unknowns": size(fields[1]),
        "iterations": problem.iterations,
        "errors": found,
    }


darcy_sizes = over_sizes(darcy)


def halves(r, cells):
    """Each rank solves on half the cube by itself: what two cores can give at best."""
    for count in (WARM_UP, cells):
        corners, counts = [(0, 0, 0), (1, 1, 0.5)], (count, count, count // 2)
        mesh = dmesh.create_box(MPI.COMM_SELF, corners, counts, dmesh.CellType.hexahedron)
        with Stopwatch(COMM) as watch:
            _darcy_problem(mesh, r).solve()
    return watch.result


def written(r, cells, compact):
    """Writing the Darcy problem's fields, and the time and peak memory of its solve."""
    for mesh in map(cube, (2, cells)):
        with Stopwatch(COMM) as solve:
            problem = _darcy_problem(mesh, r)
            fields = problem.solve()
        with tempfile.TemporaryDirectory() as folder:
            with Stopwatch(COMM) as watch:
                qt.write(Path(folder) / "darcy.pvd", *fields, compact=compact)
            stored = sum(file.stat().st_size for file in Path(folder).rglob("*.vtu"))
    return {
        **watch.result,
        "before": solve.result["bytes"],
        "solve": solve.result["seconds"],
        "stored": stored,
        "unknowns": size(fields[1]),
    }


def hodge(k, r, cells):
    for mesh in map(cube, (2, cells)):
        *exact, f = problems.hodge(mesh, k)
        with Stopwatch(COMM) as watch:
            problem = qt.HodgeLaplaceProblem(mesh, k, r, f, petsc_options=OPTIONS)
            fields = problem.solve()[:2]
    found = [error(mesh, *pair, r) for pair in zip(fields, exact, strict=True)]
    return {
        **watch.result,
        "unknowns": size(fields[1]),
        "iterations": problem.iterations,
        "errors": found,
    }


def maxwell(r, cells, duration):
    for mesh in map(cube, (2, cells)):
        e, j = problems.maxwell(mesh)
        with Stopwatch(COMM) as watch:
            solver = qt.MaxwellSolver(
                mesh,
                r,
                permittivity=problems.EPSILON,
                E=e,
                current=j,
                waveform=lambda t: math.sin(problems.OMEGA * t),
            )
            steps = math.ceil(duration / solver.stable_dt)
            solver.step(duration / steps, steps)
    found = problems.maxwell_errors(mesh, r, solver.E, solver.B, duration)
    return {**watch.result, "unknowns": size(solver.E), "iterations": steps, "errors": found}


def step(r, cells):
    solver = qt.MaxwellSolver(cube(cells), r, permittivity=problems.EPSILON, B=[1.0, 2.0, 3.0])
    return {
        "seconds": _fastest(lambda: solver.step(solver.stable_dt, 100), 3) / 100,
        "unknowns": size(solver.E),
    }


def lumped_mass(r, cells):
    for mesh in map(cube, (2, cells)):
        V = fem.functionspace(mesh, qt.element("hexahedron", 2, r))
        with Stopwatch(COMM) as watch:
            with Stopwatch(COMM) as blocks:
                mass = qt.LumpedMass(V, problems.darcy(mesh)[0])
            matrix, _ = mass.matrix(), mass.inverse()
    return {
        **watch.result,
        "blocks": blocks.result["seconds"],
        "norm": matrix.norm(),
        "stored": matrix.getInfo()["nz_used"],
    }


def spe10(path, r, axis=0, si=False, layers=(0, 85)):
    foot, millidarcy = (0.3048, 9.869233e-16) if si else (1, 1)
    whole = reservoir.read(path)[..., slice(*layers)]
    for field in (whole[:, :3, :3, :3], whole):
        mesh, K = reservoir.create(COMM, field)
        mesh.geometry.x[:] *= foot
        K.x.array[:] *= millidarcy
        lengths = foot * reservoir.CELL * field.shape[1:]
        ends = dmesh.locate_entities_boundary(
            mesh, 2, lambda x, half=lengths[axis] / 2: np.abs(x[axis] - half) > half - 0.1
        )
        ends.sort()
        far = dmesh.compute_midpoints(mesh, 2, ends)[:, axis] > 1
        tags = dmesh.meshtags(mesh, 2, ends, 1 + far.astype(np.int32))
        with Stopwatch(COMM) as watch:
            problem = qt.DarcyProblem(
                mesh, r, K, pressure={1: 1.0, 2: 0.0}, facet_tags=tags, petsc_options=OPTIONS
            )
            _, p = problem.solve()
    effective = problem.flow_rate(2) * lengths[axis] ** 2 / lengths.prod() / millidarcy
    return {
        **watch.result,
        "unknowns": size(p),
        "iterations": problem.iterations,
        "effective": effective,
    }


def _fastest(action, repeats=10):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def streaming():
    """y += a x, on arrays far larger than the cache."""
    x, y = np.ones((2, 25_000_000))
    return {"seconds": _fastest(lambda: daxpy(x, y, a=0.5)), "moved": 3 * x.nbytes}


def application(r, cells):
    """One product with S, and the bytes of the two vectors and of one triangle of its matrix.

    That matrix is M⁻¹, or at r = 1 the 27-point stencil.
    """
    mesh = cube(cells)
    S = _darcy_problem(mesh, r).solver.getOperators()[0]
    x, y = S.createVecs()
    x.setRandom()
    seconds = _fastest(lambda: S.mult(x, y), 30)
    entries, rows = (3 * cells - 2) ** 3, x.size
    if r > 1:
        V = fem.functionspace(mesh, qt.element("hexahedron", 2, r))
        inverse = qt.LumpedMass(V, problems.darcy(mesh)[0]).inverse()
        entries, rows = inverse.getInfo()["nz_used"], inverse.size[0]
    numbers = (entries + rows) / 2 + 2 * x.size
    return {"seconds": seconds, "unknowns": x.size, "least": 8 * numbers}


if __name__ == "__main__":
    serve(globals(), COMM.rank)
