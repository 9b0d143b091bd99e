"""The time to a given error in the Darcy flux, for each method and degree."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.environments import ROOT, available
from benchmarks.launch import launch
from benchmarks.tables import table

# The route, its colour and arguments, and the cells a direction at each degree.
METHODS = {
    "ours": (
        "ours.darcy_sizes",
        "#d55e00",
        {},
        {1: (16, 32, 48), 2: (5, 9, 18, 32), 3: (3, 6, 12, 22), 4: (2, 4, 8, 14)},
    ),
    "Lagrange": (
        "stock_hypre.lagrange_sizes",
        "#009e73",
        {},
        {1: (16, 32, 48), 2: (5, 9, 16, 24), 3: (3, 6, 12, 16), 4: (2, 4, 7)},
    ),
    "MFEM, matrix-free": (
        "mfem_darcy.darcy_sizes",
        "#0072b2",
        {"hybridised": False},
        {1: (16, 32, 48), 2: (5, 9, 18, 32), 3: (3, 6, 12, 22), 4: (2, 4, 8, 14)},
    ),
}
MARKERS = {1: "o", 2: "s", 3: "^", 4: "D"}
LEVELS = 1e-1, 1e-2, 1e-3


def _curve(route, r, sizes, rough, **arguments):
    """Errors and seconds, each the better of two runs."""
    if route.startswith("ours") and rough and r == 1:
        arguments["rule"] = "nonsymmetric"
    runs = launch(route, sizes=sizes * 2, r=r, rough=rough, **arguments)["runs"]
    return (
        np.array([(run["errors"][0], run["seconds"]) for run in runs])
        .reshape(2, -1, 2)
        .min(axis=0)
        .T
    )


def _time_to(level, curves):
    """At the best degree whose runs lie on both sides of it."""
    times = [
        np.exp(np.interp(-np.log(level), -np.log(errors), np.log(seconds)))
        for errors, seconds in curves
        if errors.min() <= level <= errors.max()
    ]
    return min(times, default=np.nan)


def precision(data):
    if not all(available(route) for route, *_ in METHODS.values()):
        return None
    figure, rows = Figure(figsize=(9, 4.2), layout="constrained"), []
    for axes, rough in zip(figure.subplots(1, 2, sharey=True), (False, True), strict=True):
        title, found = "Rough mesh" if rough else "Box mesh", []
        for route, colour, arguments, degrees in METHODS.values():
            found.append(
                [_curve(route, r, sizes, rough, **arguments) for r, sizes in degrees.items()]
            )
            for r, curve in zip(degrees, found[-1], strict=True):
                axes.loglog(*curve, color=colour, marker=MARKERS[r], markersize=4, linewidth=1)
        axes.set(title=title, xlabel="L2 error in the flux")
        axes.invert_xaxis()
        axes.grid(alpha=0.3)
        for level in LEVELS:
            ours, *peers = (_time_to(level, curves) for curves in found)
            rows.append(
                [title, f"{level:g}", f"{ours:.3f}", *(f"{each / ours:.1f}" for each in peers)]
            )
    figure.axes[0].set_ylabel("seconds on one core, set-up included")
    keys = [Line2D([], [], color=method[1], label=name) for name, method in METHODS.items()]
    keys += [
        Line2D([], [], color="0.3", marker=m, linewidth=0, label=f"r = {r}")
        for r, m in MARKERS.items()
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.savefig(ROOT / "docs" / "figures" / "work_precision.png", dpi=100)
    header = [
        "Mesh",
        "Error in the flux",
        "Our seconds",
        *(f"{name}, over ours" for name in [*METHODS][1:]),
    ]
    text = table(header, rows).replace("nan", "not measured")
    return f"![Time against the error in the flux](figures/work_precision.png)\n\n{text}"
