"""Hard problems against an easy one of the same size."""

from benchmarks.launch import in_turns, launch
from benchmarks.tables import table

LINE, PLANE = {"ratio": 1000}, {"ratio": 1000, "axis": (1, 0.4, 0.6), "plane": True}
DARCY_CELLS = {(2, 1): 318, (2, 2): 156, (3, 1): 48, (3, 2): 24, (3, 3): 16}

# Each has its cells a direction, and its cases. The first is also run at another size and on ranks.
HODGE = {
    "one coefficient scaled by 1e±6": (20, [{"c": 1e6}, {"a": 1e-6}, {"b": 1e6}, {"b": 1e-6}]),
    "one jumps by 1e±4, on a ring or a block": (
        20,
        [
            {"b": ("ring", 1e4)},
            {"c": ("ring", 1e-4)},
            {"c": ("block", 1e4)},
            {"a": ("block", 1e-4)},
            {"a": ("ring", 1e4)},
        ],
    ),
    "all three jump, or a checkerboard of 1e6": (
        20,
        [
            {"c": ("checkerboard", 1e6)},
            {"a": ("block", 1e4), "b": ("ring", 1e-4), "c": ("half", 1e4)},
        ],
    ),
    "a jump, and a reaction of 1e-6, 1 or 1e6": (
        20,
        [{"c": ("ring", 1e-4), "reaction": size} for size in (1.0, 1e-6, 1e6)],
    ),
    "cells of 100 : 1": (
        16,
        [{"shape": shape} for shape in ("turned plate", "needle", "boundary layer", "shell")],
    ),
}


def _families():
    """The name, what its cases share, and the cases."""
    for name, (cells, cases) in HODGE.items():
        for k in (1, 2):
            yield (
                f"k = {k}: {name}",
                {"kind": "hodge", "n": 3, "k": k, "r": 2, "cells": cells},
                cases,
            )
    for (n, r), cells in DARCY_CELLS.items():
        shared, name = {"kind": "darcy", "n": n, "r": r, "cells": cells}, f"Darcy, {n}D, r = {r}"
        cases = [LINE, PLANE, {"ratio": 1000, "axis": (1, -0.8, 0.5)}]
        yield f"{name}: 1000 : 1", shared, cases + [{**LINE, "rule": "nonsymmetric"}] * (r == 1)
        if r < 3:
            yield f"{name}: Kershaw", shared, [{"shape": "Kershaw"}, {"shape": "mild Kershaw"}]


def _span(values, digits):
    low, high = (f"{value:.{digits}f}" for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def hard(data):
    rows = []
    for name, shared, cases in _families():
        unit, *results = in_turns(
            *(("families.measure", shared | extra) for extra in [{}, *cases]), rounds=2
        )
        fewer = {**shared, "cells": round(shared["cells"] / 8 ** (1 / shared["n"]))}
        small = launch("families.measure", **fewer, **cases[0])
        spread = launch("families.measure", ranks=4, **shared, **cases[0])
        growths = [results[0]["iterations"] / small["iterations"]]
        for case, result in (
            zip(cases[1:], results[1:], strict=True) if shared["kind"] == "darcy" else ()
        ):
            growths.append(
                result["iterations"] / launch("families.measure", **fewer, **case)["iterations"]
            )
        counts = [result["iterations"] for result in (small, results[0], spread)]
        times = [result["seconds"] / unit["seconds"] for result in results]
        iterations = _span([result["iterations"] for result in results], 0)
        rows.append(
            [
                name,
                f"{results[0]['unknowns']:,}",
                _span(times, 1),
                iterations,
                ", ".join(map(str, counts)),
                f"{max(growths):.2f}",
            ]
        )
    header = [
        "Family",
        "Unknowns",
        "Time",
        "Iterations",
        "At 1/8 the size, in full, on four ranks",
        "Growth",
    ]
    return table(header, rows)
