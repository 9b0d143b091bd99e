"""Usage: sweep.py COUNT. Repeats each public call, and prints what the repeats still hold.

Over a few repeats the garbage collector is off, so that any cycle that holds a communicator shows.
Over many it is on, since UFL and FFCx leave small cycles of their own.
"""

import ctypes
import gc
import json
import sys
import tempfile
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, graph, has_ptscotch
from dolfinx import mesh as dmesh

import basix_qtilde as qt
from benchmarks.coupled_forms import brinkman

COMM = MPI.COMM_WORLD
LU = {"ksp_type": "preonly", "pc_type": "lu"}


def square(comm=COMM, cells=4):
    """Not under ParMETIS, with which DOLFINx itself loses a communicator for each mesh."""
    divide = graph.partitioner_scotch() if has_ptscotch else graph.partitioner()
    partitioner = dmesh.create_cell_partitioner(divide, dmesh.GhostMode.shared_facet, 2)
    shape = dmesh.CellType.quadrilateral
    return dmesh.create_unit_square(comm, cells, cells, shape, partitioner=partitioner)


def spare_communicators():
    """MPICH allows about 2,000. Open MPI has no such limit, and there only memory tells."""
    held = []
    try:
        while len(held) < 2100:
            held.append(COMM.Dup())
    except MPI.Exception:
        pass
    for comm in held:
        comm.Free()
    return len(held)


class MallocInfo(ctypes.Structure):
    _fields_ = [
        ("before", 4 * ctypes.c_size_t),
        ("mapped", ctypes.c_size_t),
        ("between", 2 * ctypes.c_size_t),
        ("in_use", ctypes.c_size_t),
        ("after", 2 * ctypes.c_size_t),
    ]


def held_bytes():
    """What malloc has handed out, and Python's small objects at a typical size.

    The resident size would hide a small leak in memory that was freed before.
    """
    read = ctypes.CDLL(None).mallinfo2
    read.restype = MallocInfo
    info = read()
    return info.mapped + info.in_use + 64 * sys.getallocatedblocks()


def failing(call):
    try:
        call()
    except ValueError:
        return
    raise AssertionError("no error")


def own_forms(mesh):
    V = fem.functionspace(mesh, qt.element("quadrilateral", 1, 2, proxy="hdiv"))
    Q = fem.functionspace(mesh, ("DG", 1))
    flux, p, dx = fem.Function(V), fem.Function(Q), ufl.dx(degree=5)
    tests, stirring = [ufl.TestFunction(each) for each in (V, Q)], fem.Constant(mesh, 1.0)
    F = [
        stirring * ufl.dot(flux, tests[0]) * qt.lumped_dx(V) - p * ufl.div(tests[0]) * dx,
        (ufl.div(flux) + stirring * p.dx(0) - 1) * tests[1] * dx,
    ]
    a = [[ufl.derivative(row, each) for each in (flux, p)] for row in F]
    own = qt.LinearProblem(a, F)
    (*flow, walls), split = brinkman(mesh, 1), {"qtilde_method": "block_multigrid"}

    def again():
        stirring.value = 3 - stirring.value
        own.solve()

    return {
        "own forms": lambda: qt.LinearProblem(a, F).solve(),
        "own forms, again": again,
        "own forms, coupled": lambda: qt.LinearProblem(
            *flow, bcs=walls, petsc_options=split
        ).solve(),
        "own forms, nonlinear": lambda: qt.NonlinearProblem(F, [flux, p], J=a).solve(),
    }


def calls(folder):
    mesh, reversed_ranks = square(), COMM.Split(0, -COMM.rank)
    V = fem.functionspace(mesh, qt.element("quadrilateral", 1, 2))
    control = fem.Constant(mesh, 2.0)
    v, K = fem.Function(V), control + ufl.SpatialCoordinate(mesh)[0]
    v.interpolate(lambda x: x[:2] ** 2)
    kept, mass = qt.DarcyProblem(mesh, 2, K, source=K, pressure=0.0), qt.LumpedMass(V)
    hodge, wave = qt.HodgeLaplaceProblem(mesh, 1, 1, v), qt.MaxwellSolver(mesh, 1, current=v)
    path = qt.write(f"{folder}/mesh.vtu", fem.Function(fem.functionspace(mesh, ("DG", 0))))

    def darcy(mesh, **options):
        qt.DarcyProblem(mesh, 1, 2.0, source=1.0, pressure=0.0, petsc_options=options).solve()

    def open_space():
        solver = qt.MaxwellSolver(mesh, 1, pml=0.4, dipoles=[((0.5, 0.5), (1, 0))])
        solver.probe((0.4, 0.4)), solver.flux_probe("all")
        solver.step(solver.stable_dt)

    def inversion():
        kept.update()
        kept.gradient(kept.solve()[1] * ufl.dx, control)

    return {
        **own_forms(mesh),
        "update and gradient": inversion,
        "Darcy": lambda: qt.DarcyProblem(mesh, 2, K, pressure=K, gravity=v).solve(),
        "Darcy, factored": lambda: darcy(mesh, **LU),
        "Darcy, on new meshes": lambda: darcy(square()),
        "Darcy, with multigrid levels": lambda: darcy(square(cells=32)),
        "Darcy, on another communicator": lambda: darcy(square(reversed_ranks)),
        "Darcy, again": lambda: (kept.solve(), kept.flux_map(), kept.postprocessed_pressure()),
        "Darcy, refused": lambda: failing(lambda: qt.DarcyProblem(mesh, 1, lambda x: 0.9 - x[0])),
        "Hodge": lambda: qt.HodgeLaplaceProblem(mesh, 1, 2, v).solve(),
        "Hodge, again": hodge.solve,
        "harmonic forms": lambda: qt.harmonic_forms(mesh, 0, 1),
        "decomposition": lambda: qt.hodge_decomposition(mesh, 1, 1, v),
        "eigenpairs": lambda: qt.hodge_eigenpairs(mesh, 0, 1, 2),
        "cavity": lambda: qt.maxwell_eigenmodes(mesh, 1, 1),
        "Maxwell": lambda: qt.MaxwellSolver(mesh, 1, current=lambda x, t: t * x[:2]).step(0.01),
        "Maxwell, in open space": open_space,
        "Maxwell, again": lambda: (wave.step(0.01), wave.energy()),
        "mass": lambda: qt.LumpedMass(V).inverse(),
        "mass, again": lambda: (mass.matrix(), mass.solve(v.x.petsc_vec)),
        "operators": lambda: (
            qt.coderivative(qt.derivative(v)),
            qt.trim(v),
            qt.derivative_matrix(V),
        ),
        "DOF map": lambda: qt.NodalDofMap(V),
        "files": lambda: (qt.read_mesh(path, COMM), qt.write(f"{folder}/field.pvd", v)),
    }


def main(count):
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        for name, call in calls(COMM.bcast(folder)).items():
            marks = []
            for repeats in (5, count):
                gc.collect()
                (gc.disable if repeats < 10 else gc.enable)()
                for _ in range(repeats):
                    call()
                spare = spare_communicators()
                gc.collect()
                marks.append([-spare, held_bytes()])
            grown = np.max(COMM.allgather(np.diff(marks, axis=0)[0]), axis=0)
            if COMM.rank == 0:
                print("HELD", json.dumps([name, *grown.tolist()]), flush=True)


main(int(sys.argv[1]))
