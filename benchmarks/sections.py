"""The comparisons. Each takes the folder of public data, or None, and returns its Markdown."""

import itertools
import math
import tempfile

from matplotlib.figure import Figure

from benchmarks import releases
from benchmarks.hard_problems import hard
from benchmarks.launch import ROOT, fastest, launch
from benchmarks.open_space import open_space
from benchmarks.tables import table
from benchmarks.user_forms_tables import forms

DARCY_CELLS = {1: 63, 2: 32, 3: 21, 4: 16}  # about 250,000 pressure unknowns
SCHUR = ["MINRES, Schur complement under GAMG", "GMRES, Schur complement under GAMG"]
FACTORED = ["MUMPS", "MINRES, Riesz maps under MUMPS"]
BDDC = ["BDDC", "BDDC, AMG on its coarse space"]


def note(claim):
    return f"- {claim}.\n"


def _race(cases, first, second, count="Iterations"):
    """A table of {case: {route: result}}. In place of a result, the limit that it ran into."""
    rows = []
    for case, routes in cases.items():
        for name, result in routes.items():
            if isinstance(result, int):
                rows.append([case, name, "", f"over {result}", "", "", "", ""])
                continue
            cost = [
                f"{result['unknowns']:,}",
                f"{result['seconds']:.2f}",
                f"{result['bytes'] / 1e9:.2f}",
            ]
            rows.append(
                [case, name, *cost, result["iterations"], *(f"{e:.3e}" for e in result["errors"])]
            )
    header = ["Case", "Route", "Unknowns", "Seconds", "Peak GB", count]
    return table([*header, f"Error in {first}", f"Error in {second}"], rows)


def _seconds(result):
    return result if isinstance(result, int) else result["seconds"]


def _best_peer(routes):
    return min(
        (result for name, result in routes.items() if not name.startswith("ours")), key=_seconds
    )


def _plot(cases, name):
    figure = Figure(figsize=(8, 0.8 + 0.3 * sum(map(len, cases.values()))), layout="constrained")
    axes = figure.subplots()
    bars = {
        f"{case}: {route}": result
        for case, routes in cases.items()
        for route, result in routes.items()
    }
    colours = ["#d55e00" if ": ours" in label else "#0072b2" for label in bars]
    drawn = axes.barh(list(bars), [_seconds(result) for result in bars.values()], color=colours)
    labels = [f"> {r}" if isinstance(r, int) else f"{r['seconds']:.1f}" for r in bars.values()]
    axes.bar_label(drawn, labels, padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.set_xlabel("seconds on one core, set-up included")
    figure.savefig(ROOT / "docs" / "figures" / name, dpi=100)
    return f"![Time of each route](figures/{name})\n\n"


def darcy(data):
    cases, notes = {}, ""
    for r in (1, 2, 3):
        size = {"r": r, "cells": DARCY_CELLS[r]}
        cases[f"r = {r}"] = routes = {"ours": fastest("ours.darcy", **size)}
        for solver in SCHUR if r == 1 else []:
            routes[f"DOLFINx, {solver}"] = fastest("stock.darcy", solver=solver, **size)
        limit = 30 if r == 1 else 0  # it is far behind DOLFINx there
        for solver in BDDC[r == 1 :]:
            routes[f"NGSolve, {solver}"] = (
                fastest("hybridised.darcy", limit=limit, solver=solver, **size) or limit
            )
        ours, peer = routes["ours"], _best_peer(routes)
        ratio = _seconds(peer) / ours["seconds"]
        notes += note(f"r = {r}: {ratio:.1f} times as fast as the best peer")
        if r > 1:
            memory = ours["bytes"] / peer["bytes"]
            worst = max(a / b for a, b in zip(ours["errors"], peer["errors"], strict=True))
            notes += note(f"r = {r}: {memory:.2f} of its memory")
            notes += note(f"r = {r}: at most {worst:.3f} of its error")
    return _plot(cases, "bench_darcy.png") + _race(cases, "flux", "pressure") + notes


def hodge(data):
    cases, notes = {}, ""
    for k, (cells, solvers, limit) in (
        (k, size) for k in (1, 2) for size in ((10, FACTORED + SCHUR, 10), (20, FACTORED, 40))
    ):
        size = {"k": k, "r": 2, "cells": cells}
        cases[f"k = {k}, {cells}³ cells"] = routes = {"ours": fastest("ours.hodge", **size)}
        for solver in solvers:
            routes[f"DOLFINx, {solver}"] = (
                launch("stock.hodge", limit=limit, solver=solver, **size) or limit
            )
        if cells == 20:
            peer = _best_peer(routes)
            ratio, over = (
                _seconds(peer) / routes["ours"]["seconds"],
                "over " * isinstance(peer, int),
            )
            notes += note(f"k = {k}: {over}{math.floor(ratio)} times as fast")
    return _race(cases, "σ", "u") + notes


def maxwell(data):
    cases, notes = {}, ""
    for r, cells in ((2, 12), (3, 8)):
        size = {"r": r, "duration": 4.0}
        cases[f"r = {r}"] = routes = {}
        limit = 60
        for solver in ("MUMPS", "CG, ICC", "CG, Jacobi"):
            result = launch("stock.maxwell", limit=limit, cells=cells, solver=solver, **size)
            routes[f"DOLFINx, {cells}³, {solver}"] = result or limit
            limit = math.ceil(_seconds(_best_peer(routes)))
        peer = _best_peer(routes)
        while True:  # refine ours until neither error is much larger
            routes[f"ours, {cells}³"] = ours = fastest("ours.maxwell", cells=cells, **size)
            if all(a <= 1.25 * b for a, b in zip(ours["errors"], peer["errors"], strict=True)):
                break
            cells += 2
        ratio = peer["seconds"] / ours["seconds"]
        notes += note(f"r = {r}: {ratio:.1f} times as fast, with both errors within 25%")
    return _race(cases, "E", "B", "Steps") + notes


def mass(data):
    ours, peer = (fastest(f"{module}.lumped_mass", r=3, cells=12) for module in ("ours", "stock"))
    if not math.isclose(ours["norm"], peer["norm"], rel_tol=1e-10):
        raise RuntimeError("The two routes gave different matrices.")
    routes = {
        "`LumpedMass`: the blocks of M and M⁻¹": (ours["blocks"], ""),
        "and both as PETSc matrices": (ours["seconds"], f"{ours['stored']:,.0f}"),
        "FFCx under `lumped_dx`: M alone": (peer["seconds"], f"{peer['stored']:,.0f}"),
    }
    rows = [[name, f"{seconds:.3f}", stored] for name, (seconds, stored) in routes.items()]
    text = table(["Route", "Seconds", "Stored entries of M"], rows)
    for name, key in (("The blocks", "blocks"), ("With the PETSc matrices", "seconds")):
        ratio = peer["seconds"] / ours[key]
        text += note(f"{name}: {ratio:.0f} times as fast")
    return text


def spe10(data):
    path = str(next((data / "spe10").glob("spe_perm.dat*")))
    routes = {
        "two-point matrix, PyAMG": launch("stock.spe10", path=path),
        "ours, r = 1": launch("ours.spe10", path=path, r=1),
        "ours, r = 1, two ranks": launch("ours.spe10", ranks=2, path=path, r=1),
        "the same along y, in SI": launch("ours.spe10", ranks=2, path=path, r=1, axis=1, si=True),
        "ours, r = 2, two ranks": launch("ours.spe10", ranks=2, path=path, r=2),
    }
    rows = [
        [
            name,
            f"{x['unknowns']:,}",
            f"{x['seconds']:.1f}",
            f"{x['bytes'] / 1e9:.1f}",
            x["iterations"],
            f"{x['effective']:.6f}",
        ]
        for name, x in routes.items()
    ]
    peer, ours, *_, large = routes.values()
    ratio, most = ours["seconds"] / peer["seconds"], max(row[4] for row in rows[1:])
    return (
        table(["Route", "Unknowns", "Seconds", "Peak GB", "Iterations", "Effective mD"], rows)
        + note(f"r = 1 takes {ratio:.2f} times as long as the bare matrix")
        + note(f"r = 2 needs {large['bytes'] / 1e9:.1f} GB")
        + note(f"At most {most} iterations")
    )


def operator(data):
    rows, fractions = [], []
    for r, cells in DARCY_CELLS.items():
        x = fastest("ours.application", r=r, cells=cells)
        count, streamed = x["unknowns"], x["seconds"] * x["bandwidth"]
        held = x["blocks"] + x["maps"] + x["flux"] + 16 * count
        moved = x["blocks"] + 2 * x["maps"] + 6 * x["flux"] + 64 * count
        fractions.append(held / streamed)
        speed = [f"{count / x['seconds'] / 1e6:.1f}", f"{x['bandwidth'] / 1e9:.0f}"]
        rows.append(
            [
                r,
                *speed,
                round(held / count),
                f"{held / streamed:.2f}",
                round(moved / count),
                f"{moved / streamed:.2f}",
            ]
        )
    header = [
        "r",
        "Million unknowns a second",
        "Bandwidth, GB/s",
        "Bytes held",
        "Speed",
        "Bytes moved",
        "Speed",
    ]
    claim = f"{min(fractions):.2f} to {max(fractions):.2f} of the speed of streaming the bytes held"
    return table(header, rows) + note(claim)


def scaling(data):
    sizes = ((23, 1), (50, 1), (50, 2))
    small, large, shared = results = [
        fastest("ours.darcy", ranks=ranks, r=2, cells=cells, errors=False) for cells, ranks in sizes
    ]
    rows = [
        [
            f"{x['unknowns']:,}",
            ranks,
            f"{x['seconds']:.2f}",
            f"{x['bytes'] / 1e9:.2f}",
            x["iterations"],
        ]
        for (_, ranks), x in zip(sizes, results, strict=True)
    ]
    speedup, growth = large["seconds"] / shared["seconds"], large["unknowns"] / small["unknowns"]
    time, memory = (large[key] / small[key] for key in ("seconds", "bytes"))
    border = launch("ours.border", ranks=2, r=2, cells=20)
    per_facet = 16 * border["ghosts"] / border["facets"]
    per_unknown = (large["bytes"] - small["bytes"]) / (large["unknowns"] - small["unknowns"])
    seconds = shared["seconds"]
    ranks = 2 * 1e9 / large["unknowns"]
    sent = 6 * (50**3 / 2) ** (2 / 3) * per_facet / 2
    return (
        table(["Unknowns", "Ranks", "Seconds", "Peak GB", "Iterations"], rows)
        + note(f"Two ranks are {speedup:.2f} times as fast as one")
        + note(f"{growth:.1f} times the unknowns take {time:.1f} times the time")
        + note(f"and {memory:.1f} times the memory")
        + f"""
Each further unknown adds {per_unknown:,.0f} bytes to the peak, mesh included. A product with S
sends {per_facet:.0f} bytes for each facet between two ranks, both ways together, in two messages
for each pair of neighbouring ranks.

**An estimate, not a measurement:** a billion unknowns at r = 2 would need
{per_unknown / 1e3:.1f} TB. On {ranks:,.0f} ranks, each with as much work as here, a rank would send
{sent / 1e3:.0f} kB in each product, or {2 * sent / large["unknowns"]:.1f} bytes for each unknown,
to some 26 neighbours. Its own work would take the {seconds:.0f} s above. Global sums and the
coarsest levels would add to that, by an amount that two cores cannot show.
"""
    )


def _counts(cases):
    rows = []
    for label, name, cells, ranks in cases:
        counts = launch("iterations.hodge", ranks=ranks, name=name, cells=cells)["counts"]
        rows.append(
            [label, ranks, *(" ".join(map(str, row)) for row in counts), *[""] * (4 - len(counts))]
        )
    return table(["Mesh", "Ranks", *(f"k = {k}" for k in range(4))], rows)


def iterations(data):
    sizes = {"square": (16, 256), "L-shape": (16, 64, 256), "cube": (4, 16), "Fichera": (4, 8, 16)}
    cases = [(name, cells, 2) for name, counts in sizes.items() for cells in counts]
    cases += [("Fichera", 8, ranks) for ranks in (1, 3, 4)]
    return _counts([(f"{name}, 1/h = {cells}", name, cells, ranks) for name, cells, ranks in cases])


def unstructured(data):
    paths = [p for p in sorted((data / "meshes").iterdir()) if p.suffix in (".msh", ".inp", ".vtk")]
    return _counts([(path.name, str(path), 0, 2) for path in paths if "mixed" not in path.name])


def static(data):
    tests = {
        "lumped": "τ, lumped",
        "accurate": "τ, by Gauss's rule",
        "trimmed": "Πτ, by Gauss's rule",
    }
    rows = []
    for charged, r in itertools.product((False, True), (1, 2, 3)):
        results = (
            launch("iterations.static_error", r=r, charged=charged, test=test) for test in tests
        )
        rows.append(
            ["charging" if charged else "no charge", r, *(f"{x['error']:.1e}" for x in results)]
        )
    return table(["Current", "r", *tests.values()], rows)


def writing(data):
    rows = []
    for r, cells in ((1, 48), (1, 63), (2, 24), (2, 32)):
        solve = fastest("ours.darcy", 8, package=releases.first(), r=r, cells=cells, errors=False)
        full, compact = (
            fastest("ours.written", 8, r=r, cells=cells, compact=c) for c in (False, True)
        )
        row = [r, f"{full['unknowns']:,}"]
        for x in full, compact:
            row += [f"{x['seconds'] / solve['seconds']:.2f}", round(x["stored"] / x["unknowns"])]
        rows.append([*row, f"{max(x['bytes'] / x['before'] for x in (full, compact)):.2f}"])
    header = ["r", "Unknowns", "Time", "Bytes an unknown", "Compact: time", "Bytes an unknown"]
    return table([*header, "Peak memory, over the solve's"], rows)


def start(data):
    with tempfile.TemporaryDirectory() as cache:
        environment = {"XDG_CACHE_HOME": cache, "BASIX_QTILDE_CACHE": cache}
        cold, warm = (
            launch("ours.ready", environment=environment, r=3)["process"] for _ in range(2)
        )
    return note(f"With empty caches: {cold:.1f} s") + note(f"The next process: {warm:.1f} s")


SECTIONS = [
    darcy,
    hodge,
    maxwell,
    open_space,
    mass,
    spe10,
    operator,
    scaling,
    writing,
    start,
    iterations,
    unstructured,
    hard,
    forms,
    static,
]
NEED_DATA = [spe10, unstructured]
