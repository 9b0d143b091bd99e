"""The comparisons. Each takes the folder of public data, or None, and returns its Markdown."""

import itertools
import math
import tempfile

from benchmarks import releases
from benchmarks.hard_problems import hard
from benchmarks.launch import fastest, in_turns, launch
from benchmarks.open_space import open_space
from benchmarks.tables import table
from benchmarks.user_forms_tables import forms
from benchmarks.work_precision import precision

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


def darcy(data):
    cases, notes = {}, ""
    for r in (1, 2, 3):
        size = {"r": r, "cells": DARCY_CELLS[r]}
        jobs = {"ours": ("ours.darcy", size)}
        for solver in SCHUR if r == 1 else []:
            jobs[f"DOLFINx, {solver}"] = "stock.darcy", size | {"solver": solver}
        for solver in BDDC if r > 1 else []:  # at r = 1 it is far behind DOLFINx
            jobs[f"NGSolve, {solver}"] = "hybridised.darcy", size | {"solver": solver}
        results = in_turns(*jobs.values(), rounds=5 if r == 1 else 3)
        cases[f"r = {r}"] = routes = dict(zip(jobs, results, strict=True))
        ours, peer = routes["ours"], _best_peer(routes)
        ratio = _seconds(peer) / ours["seconds"]
        memory = ours["bytes"] / peer["bytes"]
        notes += note(
            f"r = {r}: {ratio:.1f} times as fast as the best peer, in {memory:.2f} of its memory"
        )
    return _race(cases, "flux", "pressure") + notes


def hodge(data):
    cases, notes = {}, ""
    for k in (1, 2):
        size = {"k": k, "r": 2, "cells": 12}
        cases[f"k = {k}"] = routes = {"ours": fastest("ours.hodge", **size)}
        for solver in FACTORED:
            routes[f"DOLFINx, {solver}"] = launch("stock.hodge", solver=solver, **size)
        ratio = _best_peer(routes)["seconds"] / routes["ours"]["seconds"]
        notes += note(f"k = {k}: {ratio:.0f} times as fast as the best peer")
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
        shown = [name for name, x in routes.items() if x is ours or x is peer]
        cases[f"r = {r}"] = {name: routes[name] for name in shown}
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
    peer, ours = in_turns(
        ("stock.spe10", {"path": path}), ("ours.spe10", {"path": path, "r": 1}), rounds=4
    )
    routes = {
        "two-point matrix, PyAMG": peer,
        "ours, r = 1": ours,
        "ours, r = 1, two ranks, along y, in SI": launch(
            "ours.spe10", ranks=2, path=path, r=1, axis=1, si=True
        ),
        "ours, r = 2, two ranks": launch("ours.spe10", ranks=2, path=path, r=2),
        "the same, first release": launch(
            "ours.spe10", ranks=2, package=releases.first(), path=path, r=2
        ),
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
    return table(["Route", "Unknowns", "Seconds", "Peak GB", "Iterations", "Effective mD"], rows)


def _both_releases(route, first_only=None, **arguments):
    earlier = {"package": releases.first(), **(first_only or {})}
    return in_turns((route, arguments), (route, arguments | earlier))


def operator(data):
    # On a shared machine it varies threefold between processes.
    stream = in_turns(("ours.streaming", {}), rounds=10)[0]
    rows, bandwidth = [], stream["moved"] / stream["seconds"]
    for r, cells in DARCY_CELLS.items():
        x, first = _both_releases("ours.application", {"sizes": False}, r=r, cells=cells)
        speed, share = x["unknowns"] / x["seconds"], x["held"] / x["seconds"] / bandwidth
        rows.append(
            [
                r,
                f"{speed / 1e6:.1f}",
                round(x["held"] / x["unknowns"]),
                f"{share:.2f}",
                f"{first['seconds'] / x['seconds']:.1f}",
            ]
        )
    header = ["r", "Million unknowns a second", "Bytes held", "Share of streaming speed"]
    return table([*header, "Over the first release"], rows) + note(
        f"Streaming speed: {bandwidth / 1e9:.0f} GB/s"
    )


def gains(data):
    cases = {
        f"Hodge Laplace, k = {k}, r = 2": ("ours.hodge", {"k": k, "r": 2, "cells": 20})
        for k in (1, 2)
    }
    for r, cells in (2, 24), (3, 16), (4, 12):
        cases[f"One Maxwell step with a full tensor, r = {r}"] = (
            "ours.step",
            {"r": r, "cells": cells},
        )
    rows = []
    for name, (route, arguments) in cases.items():
        x, first = _both_releases(route, **arguments)
        rows.append(
            [
                name,
                f"{x['unknowns']:,}",
                f"{x['seconds']:.3g}",
                f"{first['seconds'] / x['seconds']:.1f}",
            ]
        )
    return table(["Case", "Unknowns", "Seconds", "Times as fast as the first release"], rows)


def scaling(data):
    sizes = ((23, 1), (50, 1), (50, 2))
    *results, halves = in_turns(
        *(("ours.darcy", {"ranks": n, "r": 2, "cells": c, "errors": False}) for c, n in sizes),
        ("ours.halves", {"ranks": 2, "r": 2, "cells": 50}),
    )
    small, large, shared = results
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
    gain, best = (large["seconds"] / x["seconds"] for x in (shared, halves))
    per_unknown = (large["bytes"] - small["bytes"]) / (large["unknowns"] - small["unknowns"])
    return (
        table(["Unknowns", "Ranks", "Seconds", "Peak GB", "Iterations"], rows)
        + note(
            f"Two ranks are {gain:.2f} times as fast as one. Two separate halves, side by side,"
            f" are {best:.2f} times as fast"
        )
        + note(f"Each further unknown adds {per_unknown:,.0f} bytes to the peak, mesh included")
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
    precision,
    darcy,
    hodge,
    maxwell,
    open_space,
    mass,
    spe10,
    operator,
    scaling,
    gains,
    writing,
    start,
    iterations,
    unstructured,
    hard,
    forms,
    static,
]
NEED_DATA = [spe10, unstructured]
