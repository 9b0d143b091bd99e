"""Against Meep: each side is refined until it reaches the accuracy, and then timed."""

import itertools
import math

import numpy as np

from benchmarks.environments import available
from benchmarks.launch import fastest, launch
from benchmarks.tables import table
from demos import ring

RECORD = {"duration": 100.0, "interval": 0.85}
SIDES = (1.0, 0.8, 0.6)


def _error(result):
    if "error" not in result:
        found = np.array(
            [0, *(f for f, _ in ring.modes_of(np.array(result["record"]), result["dt"]))]
        )
        result["error"] = max(np.abs(found / ring.exact_mode(m)[0] - 1).min() for m in ring.GUESSES)
    return result["error"]


def _ours(route, tolerance, ladder, **arguments):
    for r, cells in ladder:
        if _error(launch(route, r=r, cells=cells, **arguments)) <= tolerance:
            return f"ours, r = {r}", fastest(route, 8, r=r, cells=cells, **arguments)
    raise RuntimeError(f"{route} did not reach {tolerance}.")


def _meep(route, tolerance, coarse, step, **arguments):
    """Its order is two, so the error on a coarse grid tells nearly how fine a grid it needs."""
    factor = math.sqrt(_error(launch(route, resolution=coarse, **arguments)) / tolerance)
    first = step * int(min(factor, 4) * coarse / step)
    for resolution in range(first, first + 8 * step, step):
        if _error(launch(route, resolution=resolution, **arguments)) <= tolerance:
            return f"Meep, resolution {resolution}", fastest(
                route, 8, resolution=resolution, **arguments
            )
    raise RuntimeError(f"{route} did not reach {tolerance}.")


def open_space(data):
    if not available("fdtd.ring"):
        return None
    # A smaller box spoils Meep's frequencies, and a larger one does not improve them.
    layout = {"half_width": 2.0, "layer": 0.5, "probes": ring.PROBES, "pulse": ring.PULSE}
    cases = {
        "Ring, to 1e-4": (
            _ours("waves.ring", 1e-4, [(4, 4), (5, 4), (5, 6)], layer=2.0, layer_cells=2, **RECORD),
            _meep("fdtd.ring", 1e-4, 20, 2, **RECORD, **layout),
        ),
        "Cavity, to 1e-3": (
            _ours("waves.cavity", 1e-3, zip(itertools.repeat(4), range(2, 6)), sides=SIDES),
            _meep("fdtd.cavity", 1e-3, 40, 10, sides=SIDES),
        ),
    }
    rows = [
        [
            case,
            name,
            f"{x['unknowns']:,}",
            f"{x['steps']:,}",
            f"{_error(x):.1e}",
            f"{x['seconds']:.2f}",
            f"{x['seconds'] / routes[0][1]['seconds']:.1f}",
        ]
        for case, routes in cases.items()
        for name, x in routes
    ]
    return table(["Case", "Route", "Unknowns", "Steps", "Error", "Seconds", "Over ours"], rows)
