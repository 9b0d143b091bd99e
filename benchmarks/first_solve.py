"""Nothing but a first small solve and its own imports, for the caller to time the whole process."""

from mpi4py import MPI

import ufl

import basix_qtilde as qt
from benchmarks import problems
from benchmarks.worker import serve


def darcy(r):
    K, u, _ = problems.darcy(mesh := problems.cube(2))
    _, p = qt.DarcyProblem(mesh, r, K, source=ufl.div(u), pressure=0.0).solve()
    return {"unknowns": problems.size(p)}


def mesh_alone():
    return {"unknowns": problems.cube(2).geometry.x.size}


if __name__ == "__main__":
    serve(globals(), MPI.COMM_WORLD.rank)
