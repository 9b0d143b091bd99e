"""Our side of the open-space problems. Each first runs for a few steps, which compiles."""

import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dmesh

import basix_qtilde as qt
from benchmarks.problems import error, size
from benchmarks.worker import Stopwatch, serve
from demos import ring as resonator
from demos import ring_mesh

COMM = MPI.COMM_WORLD


def ring(r, cells, layer, layer_cells, duration, interval):
    """On the upper half, as Meep's mirror symmetry has it."""
    for length in (1.0, duration):
        mesh, medium = ring_mesh.create(COMM, resonator, cells, layer, layer_cells, upper_half=True)
        with Stopwatch(COMM) as watch:
            solver = qt.MaxwellSolver(
                mesh,
                r,
                permeability=medium,
                pml={"x": layer, "y+": layer},
                dipoles=[((1.2, 0.0), (0.0, 1.0))],
                waveform=resonator.pulse,
            )
            dt = solver.stable_dt
            solver.step(dt, int(resonator.PULSE / dt) + 1)
            probe = solver.probe(resonator.PROBES)
            solver.step(dt, int(length / dt))
    stride = int(interval / dt)
    counts = {"steps": round(solver.t / dt), "unknowns": size(solver.E) + size(solver.B)}
    return {**watch.result, "record": probe.B[::stride].tolist(), "dt": stride * dt, **counts}


def cavity(r, cells, sides):
    k = (np.pi / np.array(sides)).tolist()
    omega = math.hypot(*k)
    for count in (1, cells):
        mesh = dmesh.create_box(COMM, [(0, 0, 0), sides], [count] * 3, dmesh.CellType.hexahedron)
        s, c = (
            [f(k[a] * ufl.SpatialCoordinate(mesh)[a]) for a in range(3)] for f in (ufl.sin, ufl.cos)
        )
        mode = ufl.as_vector([k[1] * c[0] * s[1] * s[2], -k[0] * s[0] * c[1] * s[2], 0])
        with Stopwatch(COMM) as watch:
            solver = qt.MaxwellSolver(mesh, r, E=mode, order=4)
            steps = math.ceil(20 * np.pi / omega / solver.stable_dt)
            solver.step(20 * np.pi / omega / steps, steps)
    gap = math.hypot(error(mesh, solver.E, mode, r), error(mesh, solver.B, 0 * mode, r))
    counts = {"steps": steps, "unknowns": size(solver.E) + size(solver.B)}
    return {**watch.result, "error": gap / error(mesh, mode, 0 * mode, r), **counts}


if __name__ == "__main__":
    serve(globals(), COMM.rank)
