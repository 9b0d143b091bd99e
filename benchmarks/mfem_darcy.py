"""Darcy flow in MFEM, by the program in mfem_driver/."""

import itertools
import json
import subprocess

from benchmarks.environments import MFEM_DRIVER
from benchmarks.worker import TOLERANCE, over_sizes, roughened, serve


def darcy(r, cells, hybridised, rough=False):
    """Raviart–Thomas elements, either hybridised or as a matrix-free saddle point."""
    settings = {
        "r": r,
        "cells": cells,
        "tolerance": TOLERANCE,
        "hybridised": int(hybridised),
        # Each of these is on where it saves time.
        "aggressive_levels": int(hybridised),  # of BoomerAMG's coarsening
        "lobatto": int(r == 1 and not hybridised),  # for the mass, in place of Gauss's rule
    }
    grid = itertools.product([i / cells for i in range(cells + 1)], repeat=3) if rough else ()
    vertices = "\n".join(" ".join(map(str, roughened(x, y, z, cells))) for z, y, x in grid)
    command = [MFEM_DRIVER, *(f"{name}={value}" for name, value in settings.items())]
    return json.loads(subprocess.check_output(command, input=vertices, text=True))


darcy_sizes = over_sizes(darcy)

if __name__ == "__main__":
    serve(globals())
