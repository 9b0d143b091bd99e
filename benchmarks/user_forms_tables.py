"""Users' own forms against `DarcyProblem` and stock DOLFINx; updates and gradients."""

from benchmarks.environments import available
from benchmarks.launch import fastest, launch
from benchmarks.tables import table

CELLS = {2: 24, 3: 16}


def _row(case, route, result, ours):
    seconds = f"{result['seconds']:.2f}", f"{result['seconds'] / ours['seconds']:.1f}"
    return [case, route, *seconds, result["iterations"], f"{result['norm']:.6f}"]


def forms(data):
    rows, reuse = [], []
    for r, cells in CELLS.items():
        for case in ("reaction", "convection", "Forchheimer"):
            ours = fastest("user_forms.own", 5, r=r, cells=cells, case=case)
            label = f"{case}, r = {r}"
            routes = {"ours": ours}
            if case == "reaction":
                routes["`DarcyProblem`"] = fastest("user_forms.ready_made", r=r, cells=cells)
            elif available("stock_hypre.raviart_thomas"):
                routes["DOLFINx, Raviart–Thomas, BoomerAMG"] = fastest(
                    "user_forms.own", r=r, cells=cells, case=case, peer=True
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
