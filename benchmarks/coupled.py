"""Coupled problems with no options, against `DarcyProblem` and against DOLFINx under hypre."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import basix_qtilde as qt
from benchmarks import coupled_forms as forms
from benchmarks.environments import available
from benchmarks.launch import in_turns, launch
from benchmarks.problems import cube
from benchmarks.tables import table
from benchmarks.worker import TOLERANCE, Stopwatch, serve

# Each has its name in `FORMS`, its degree, its cells a direction, and those of a Darcy
# problem with as many unknowns as it leaves.
ROWS = {
    "Darcy in a closed box, one pressure fixed": ("closed_box", 2, 24, 24),
    "Elasticity with weak symmetry": ("elasticity", 1, 36, 52),
    "Biot, Q₂ displacement": ("biot", 1, 18, 54),
    "Biot in five fields": ("five_field_biot", 1, 33, 52),
    "Eddy currents": ("eddy_currents", 2, 17, 25),
    "Brinkman flow": ("brinkman", 2, 15, 24),
}
PERMEABILITIES, POISSON = (1e-9, 1e-14, 1e-19), (0.2, 0.4, 0.49)


def ours(name, r, cells, **rock):
    for mesh in map(cube, (3, cells)):
        # On so few cells the default would be a factorisation, and warm nothing up.
        options = {"qtilde_method": "block_multigrid"} if mesh.geometry.x.size < 200 else {}
        with Stopwatch() as watch:
            a, L, bcs = forms.FORMS[name](mesh, r, **rock)
            problem = qt.LinearProblem(
                a, L, bcs=bcs, petsc_options={"ksp_rtol": TOLERANCE, **options}
            )
            fields = problem.solve()
    left = problem.solver.getOperators()[0].size[0]
    pairs = zip(problem.L, fields, strict=True)
    work = abs(sum(fem.assemble_vector(form).array @ u.x.array for form, u in pairs))
    return {**watch.result, "unknowns": left, "iterations": problem.iterations, "work": work}


def richards(r, cells):
    for mesh in map(cube, (2, cells)):
        with Stopwatch() as watch:
            options = {"snes_linesearch_type": "none", "snes_rtol": TOLERANCE}
            problem = qt.NonlinearProblem(*forms.richards(mesh, r), petsc_options=options)
            problem.solve()
    return {**watch.result, "steps": problem.solver.its, "iterations": problem.iterations}


def _against(peer, found):
    """Its time over ours, and how far the two differ in the work of the load."""
    gap = abs(peer["work"] / found["work"] - 1)
    return f"{peer['seconds'] / found['seconds']:.1f}", f"{gap:.0e}"


def coupled(data):
    if not available("coupled_peers.run"):
        return None
    rows = []
    for label, (name, r, cells, darcy_cells) in ROWS.items():
        size, unit = {"r": r, "cells": cells}, {"r": r, "cells": darcy_cells, "errors": False}
        peers = [name, *["displacement_alone"] * (name == "elasticity")]
        jobs = [("coupled_peers.run", size | {"name": each}) for each in peers]
        found, darcy, peer, *primal = in_turns(
            ("coupled.ours", size | {"name": name}), ("ours.darcy", unit), *jobs, rounds=2
        )
        times = f"{found['seconds']:.1f}", f"{found['seconds'] / darcy['seconds']:.1f}"
        rows.append([label, r, f"{found['unknowns']:,}", *times, *_against(peer, found)])
        label = "The same, against a Q₁ displacement"
        rows += [[label, r, "", "", "", *_against(each, found)] for each in primal]
    size = {"r": 2, "cells": 24}
    found, darcy = in_turns(("coupled.richards", size), ("ours.darcy", size | {"errors": False}))
    times = f"{found['seconds']:.1f}", f"{found['seconds'] / darcy['seconds']:.1f}"
    label = f"Richards flow, {found['steps']} Newton steps"
    rows.append([label, 2, f"{darcy['unknowns']:,}", *times, "", ""])
    header = ["Problem", "r", "Unknowns left", "Seconds", "Over `DarcyProblem`"]
    return table([*header, "DOLFINx over ours", "Difference in the work"], rows)


def coupled_scaling(data):
    rows = []
    for label, (name, r, cells, _) in ROWS.items():
        cells = round(0.75 * cells)
        small, large = (launch("coupled.ours", name=name, r=r, cells=n) for n in (cells, 2 * cells))
        growth = (f"{large[key] / small[key]:.1f}" for key in ("seconds", "bytes"))
        counts = f"{small['iterations']}, {large['iterations']}"
        rows.append(
            [label, f"{large['unknowns']:,}", f"{large['bytes'] / 1e9:.1f}", counts, *growth]
        )
    header = ["Problem", "Unknowns left", "Peak GB", "Iterations at 1/8 the cells, and in full"]
    return table([*header, "Growth in time", "Growth in memory"], rows)


def sweep(name):
    rocks = [{"permeability": k, "poisson": nu} for k in PERMEABILITIES for nu in POISSON]
    return {"counts": [ours(name, 1, 12, **rock)["iterations"] for rock in rocks]}


def coupled_rock(data):
    counts = [launch("coupled.sweep", name=x)["counts"] for x in ("biot", "five_field_biot")]
    counts = np.reshape(counts, (2, len(PERMEABILITIES), -1)).swapaxes(0, 1)
    rows = [
        [f"{k:.0e}", *(", ".join(map(str, each)) for each in row)]
        for k, row in zip(PERMEABILITIES, counts, strict=True)
    ]
    return table(["Permeability, m²", "Q₂ displacement", "Five fields"], rows)


if __name__ == "__main__":
    serve(globals(), MPI.COMM_WORLD.rank)
