"""Coupled problems with no options, against `DarcyProblem` with as many unknowns as they leave."""

from mpi4py import MPI

import basix_qtilde as qt
from benchmarks.coupled_forms import FORMS
from benchmarks.launch import in_turns, launch
from benchmarks.problems import cube
from benchmarks.tables import table
from benchmarks.worker import TOLERANCE, Stopwatch, serve

# Each has its name in `FORMS`, its degree, and its cells a direction.
ROWS = {
    "Darcy in a closed box, one pressure fixed": ("closed_box", 2, 24),
    "Elasticity with weak symmetry": ("elasticity", 1, 36),
    "Biot, Q₂ displacement": ("biot", 1, 18),
    "Biot in five fields": ("five_field_biot", 1, 33),
    "Eddy currents": ("eddy_currents", 2, 17),
    "Brinkman flow": ("brinkman", 2, 15),
}


def ours(name, r, cells, **rock):
    for mesh in map(cube, (3, cells)):
        # On so few cells the default would be a factorisation, and warm nothing up.
        options = {"qtilde_method": "block_multigrid"} if mesh.geometry.x.size < 200 else {}
        with Stopwatch() as watch:
            a, L, bcs = FORMS[name](mesh, r, **rock)
            problem = qt.LinearProblem(
                a, L, bcs=bcs, petsc_options={"ksp_rtol": TOLERANCE, **options}
            )
            problem.solve()
    left = problem.solver.getOperators()[0].size[0]
    return {**watch.result, "unknowns": left, "iterations": problem.iterations}


def coupled(data):
    rows = []
    for label, (name, r, cells) in ROWS.items():
        own = {"name": name, "r": r}
        small = launch("coupled.ours", **own, cells=cells // 2)
        left = launch("coupled.ours", **own, cells=cells)["unknowns"]
        unit = "ours.darcy", {"r": r, "cells": round(left ** (1 / 3) / r)}
        found, darcy = in_turns(("coupled.ours", own | {"cells": cells}), unit, rounds=2)
        times = found["seconds"], found["seconds"] / darcy["seconds"]
        counts = f"{small['iterations']}, {found['iterations']}"
        figures = *(f"{each:.1f}" for each in times), f"{found['bytes'] / 1e9:.2f}"
        rows.append([label, r, f"{left:,}", *figures, counts])
    header = ["Problem", "r", "Unknowns left", "Seconds", "Over `DarcyProblem`", "Peak GB"]
    return table([*header, "Iterations at 1/8 the size, and in full"], rows)


if __name__ == "__main__":
    serve(globals(), MPI.COMM_WORLD.rank)
