"""The comparisons. Each takes the folder of public data, or None, and returns its Markdown."""

import itertools
import math
import tempfile

from benchmarks.coupled import coupled, coupled_rock, coupled_scaling
from benchmarks.environments import available
from benchmarks.hard_problems import hard
from benchmarks.launch import fastest, in_turns, launch
from benchmarks.open_space import open_space
from benchmarks.tables import table
from benchmarks.user_forms_tables import forms
from benchmarks.work_precision import precision

DARCY_CELLS = {1: 63, 2: 32, 3: 21, 4: 16}  # about 250,000 pressure unknowns
HODGE_CELLS = {1: 40, 2: 20}  # about 200,000 unknowns in u
LAGRANGE = "DOLFINx, Lagrange"
DARCY_PEERS = {
    "DOLFINx, Raviart–Thomas": ("stock_hypre.raviart_thomas", {}),
    "MFEM, hybridised": ("mfem_darcy.darcy", {"hybridised": True}),
    "MFEM, matrix-free": ("mfem_darcy.darcy", {"hybridised": False}),
    LAGRANGE: ("stock_hypre.lagrange", {}),
}


def note(claim):
    return f"- {claim}.\n"


def _race(cases, first, second, count="Iterations"):
    """A table of {case: {route: result}}."""
    rows = []
    for case, routes in cases.items():
        for name, result in routes.items():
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


def _best_peer(routes):
    peers = (result for name, result in routes.items() if name != "ours")
    return min(peers, key=lambda result: result["seconds"])


def _contest(jobs, size):
    """The best of three launches of each route that can run, by name."""
    jobs = {name: (route, size | own) for name, (route, own) in jobs.items() if available(route)}
    return dict(zip(jobs, in_turns(*jobs.values(), rounds=3), strict=True))


def _verdicts(cases):
    """A table of ours against the fastest peer of each case."""
    rows = []
    for case, routes in cases.items():
        ours, peer = routes["ours"], _best_peer(routes)
        name = next(name for name, result in routes.items() if result is peer)
        seconds = ours["seconds"], peer["seconds"]
        ratios = f"{seconds[1] / seconds[0]:.1f}", f"{ours['bytes'] / peer['bytes']:.2f}"
        rows.append([case, name, *(f"{each:.2f}" for each in seconds), *ratios])
    header = ["Case", "Fastest peer", "Our seconds", "Its seconds", "Times as fast"]
    return table([*header, "Our memory over its"], rows)


def darcy(data):
    missing = [name for name, (route, _) in DARCY_PEERS.items() if not available(route)]
    if len(missing) == len(DARCY_PEERS):
        return None
    cases, compared = {}, {}
    for r in (1, 2, 3):
        jobs = {"ours": ("ours.darcy", {}), **DARCY_PEERS}
        routes = _contest(jobs, {"r": r, "cells": DARCY_CELLS[r]})
        cases[f"r = {r}"] = compared[f"r = {r}"] = routes
        if _best_peer(routes) is routes.get(LAGRANGE):
            mixed = {name: result for name, result in routes.items() if name != LAGRANGE}
            compared[f"r = {r}, mixed methods only"] = mixed
    notes = "".join(note(f"{name}: could not be set up, and is left out") for name in missing)
    return _verdicts(compared) + _race(cases, "flux", "pressure") + notes


def hodge(data):
    if not available("stock_hypre.hodge"):
        return None
    cases = {}
    for (r, cells), k in itertools.product(HODGE_CELLS.items(), (1, 2)):
        jobs = {"ours": ("ours.hodge", {})}
        for rule in ("Lobatto", "Gauss") if r == 1 else ("Lobatto",):  # Gauss's then falls behind
            jobs[f"DOLFINx, {rule}'s rule"] = "stock_hypre.hodge", {"rule": rule}
        cases[f"k = {k}, r = {r}"] = _contest(jobs, {"k": k, "r": r, "cells": cells})
    return _verdicts(cases) + _race(cases, "σ", "u")


def _fastest_leapfrog(solvers, **arguments):
    """The name and result of the peer's best mass solver. One that falls behind is cut short."""
    results, limit = {}, 0
    for solver in solvers:
        if result := launch("stock.maxwell", limit=limit, solver=solver, **arguments):
            results[solver], limit = result, math.ceil(result["seconds"])
    return min(results.items(), key=lambda item: item[1]["seconds"])


def maxwell(data):
    cases, notes = {}, ""
    rules = {"Gauss": ("MUMPS", "CG, ICC"), "Lobatto": ("CG, Jacobi", "CG, ICC")}
    for (r, cells), (rule, solvers) in itertools.product(((2, 12), (3, 8)), rules.items()):
        size, case = {"r": r, "duration": 4.0}, f"r = {r}, {rule}'s rule"
        solver, peer = _fastest_leapfrog(solvers, cells=cells, rule=rule, **size)
        for finer in itertools.count(cells):  # until neither of our errors is much larger
            ours = launch("ours.maxwell", cells=finer, **size)
            if all(a <= 1.25 * b for a, b in zip(ours["errors"], peer["errors"], strict=True)):
                break
        ours = fastest("ours.maxwell", cells=finer, **size)
        cases[case] = {f"DOLFINx, {cells}³, {solver}": peer, f"ours, {finer}³": ours}
        ratio = peer["seconds"] / ours["seconds"]
        notes += note(f"{case}: {ratio:.1f} times as fast, with both errors within 25%")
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
    jobs = {
        "two-point matrix, BoomerAMG": ("stock_hypre.spe10", {}),
        "ours, r = 1": ("ours.spe10", {"r": 1}),
    }
    routes = {
        **_contest(jobs, {"path": path}),
        "ours, r = 1, two ranks, along y, in SI": launch(
            "ours.spe10", ranks=2, path=path, r=1, axis=1, si=True
        ),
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
    return table(["Route", "Unknowns", "Seconds", "Peak GB", "Iterations", "Effective mD"], rows)


def operator(data):
    # On a shared machine it varies threefold between processes.
    stream = in_turns(("ours.streaming", {}), rounds=10)[0]
    rows, bandwidth = [], stream["moved"] / stream["seconds"]
    for r, cells in DARCY_CELLS.items():
        x = fastest("ours.application", r=r, cells=cells)
        speed, share = x["unknowns"] / x["seconds"], x["least"] / x["seconds"] / bandwidth
        rows.append([r, f"{speed / 1e6:.1f}", round(x["least"] / x["unknowns"]), f"{share:.2f}"])
    header = ["r", "Million unknowns a second", "Bytes an unknown", "Share of streaming speed"]
    return table(header, rows) + note(f"Streaming speed: {bandwidth / 1e9:.0f} GB/s")


def step(data):
    rows = []
    for r, cells in (2, 24), (3, 16), (4, 12):
        x = fastest("ours.step", r=r, cells=cells)
        speed = x["unknowns"] / x["seconds"]
        rows.append([r, f"{x['unknowns']:,}", f"{1e3 * x['seconds']:.1f}", f"{speed / 1e6:.0f}"])
    return table(["r", "Unknowns in E", "Milliseconds", "Million unknowns a second"], rows)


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


def ranks(data):
    path = str(next((data / "spe10").glob("spe_perm.dat*")))
    jobs = {
        "SPE10, layers 31 to 45, r = 1": ("ours.spe10", {"path": path, "r": 1, "layers": (30, 45)}),
        "SPE10, layers 34 to 38, r = 2": ("ours.spe10", {"path": path, "r": 2, "layers": (33, 38)}),
    }
    for (r, cells), k in itertools.product(HODGE_CELLS.items(), (1, 2)):
        jobs[f"Hodge Laplace, k = {k}, r = {r}"] = "ours.hodge", {"k": k, "r": r, "cells": cells}
    rows = []
    for name, (route, arguments) in jobs.items():
        one, many = (launch(route, ranks=count, **arguments) for count in (1, 16))
        counts = one["iterations"], many["iterations"]
        rows.append([name, f"{one['unknowns']:,}", *counts, f"{counts[1] / counts[0]:.2f}"])
    return table(["Problem", "Unknowns", "One rank", "16 ranks", "Ratio"], rows)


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
        full, compact = (
            fastest("ours.written", 8, r=r, cells=cells, compact=c) for c in (False, True)
        )
        row, solve = [r, f"{full['unknowns']:,}"], min(full["solve"], compact["solve"])
        for x in full, compact:
            row += [f"{x['seconds'] / solve:.2f}", round(x["stored"] / x["unknowns"])]
        rows.append([*row, f"{max(x['bytes'] / x['before'] for x in (full, compact)):.2f}"])
    header = ["r", "Unknowns", "Time", "Bytes an unknown", "Compact: time", "Bytes an unknown"]
    return table([*header, "Peak memory, over the solve's"], rows)


def start(data):
    with tempfile.TemporaryDirectory() as cache:
        environment = {"XDG_CACHE_HOME": cache, "BASIX_QTILDE_CACHE": cache}
        environment["PYTHONDONTWRITEBYTECODE"] = ""  # or no process would be warm
        cold, warm = (
            launch("first_solve.darcy", environment=environment, r=3)["process"] for _ in range(2)
        )
    bare = launch("first_solve.mesh_alone")["process"]
    times = {
        "With empty caches": cold,
        "The next process": warm,
        "DOLFINx and the mesh alone": bare,
    }
    return "".join(note(f"{name}: {seconds:.1f} s") for name, seconds in times.items())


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
    step,
    writing,
    start,
    iterations,
    ranks,
    unstructured,
    hard,
    forms,
    coupled,
    coupled_scaling,
    coupled_rock,
    static,
]
NEED_DATA = [spe10, ranks, unstructured]
