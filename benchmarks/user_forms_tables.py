"""Users' own forms against `DarcyProblem` and stock DOLFINx; updates and gradients."""

import math

from benchmarks.launch import fastest, launch
from benchmarks.tables import table

CELLS = {2: 24, 3: 16}
ROUTES = ["GMRES, Schur complement under GAMG", "MUMPS"]


def _row(case, route, result, ours):
    if isinstance(result, int):
        return [case, route, f"over {result}", f"over {result / ours['seconds']:.1f}", "", ""]
    seconds = f"{result['seconds']:.2f}", f"{result['seconds'] / ours['seconds']:.1f}"
    return [case, route, *seconds, result["iterations"], f"{result['norm']:.6f}"]


def forms(data):
    rows, reuse = [], []
    for r, cells in CELLS.items():
        for case in ("reaction", "convection", "Forchheimer"):
            ours, label = (
                fastest("user_forms.own", 5, r=r, cells=cells, case=case),
                f"{case}, r = {r}",
            )
            routes = {"ours": ours}
            if case == "reaction":
                routes["`DarcyProblem`"] = fastest("user_forms.ready_made", r=r, cells=cells)
            limit = math.ceil(5.5 * ours["seconds"])
            for peer in ROUTES if case != "reaction" else ():
                arguments = {"r": r, "case": case, "peer": peer}
                launch("user_forms.own", cells=2, **arguments)  # compiles, with no limit
                routes[f"DOLFINx, {peer}"] = (
                    launch("user_forms.own", limit=limit, cells=cells, **arguments) or limit
                )
            rows += [_row(label, route, result, ours) for route, result in routes.items()]
        runs = [launch("user_forms.repeated", r=r, cells=cells) for _ in range(3)]
        new, solve, update, gradient = (
            min(run[key] for run in runs) for key in ("seconds", "solve", "update", "gradient")
        )
        reuse.append([r, f"{solve / new:.2f}", f"{update / new:.2f}", f"{gradient / solve:.1f}"])
    header = ["Case", "Route", "Seconds", "Over ours", "Iterations", "Norm of p"]
    shares = [
        "r",
        "A solve, over a new problem and its solve",
        "`update()` and a solve, over the same",
        "A gradient, over a solve",
    ]
    return table(header, rows) + table(shares, reuse)
