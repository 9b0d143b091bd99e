"""Recover a permeability from pressure readings in a pumping test, with SciPy's L-BFGS.

The readings are synthetic: the pressure in 64 cells, for each of four wells in turn.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.optimize import minimize

import basix_qtilde as qt
import common

COMM = MPI.COMM_WORLD
WELLS = [[((x, y), 1.0)] for x in (0.26, 0.74) for y in (0.26, 0.74)]


def true_field(x):
    high, low = ((x[0] - a) ** 2 + (x[1] - b) ** 2 for a, b in ((0.4, 0.6), (0.65, 0.35)))
    return 1.5 * np.exp(-high / 0.03) - 1.5 * np.exp(-low / 0.02)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--steps", type=int, default=50)
    args = parser.parse_args()
    mesh = dmesh.create_unit_square(COMM, 24, 24, dmesh.CellType.quadrilateral)
    log_k = fem.Function(fem.functionspace(mesh, ("Q", 1)))
    gauges = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    gauges.interpolate(lambda x: (np.floor(24 * x[:2]) % 3 == 1).all(axis=0))
    log_k.interpolate(true_field)
    problem = qt.DarcyProblem(mesh, 1, ufl.exp(log_k), pressure=0.0)
    truth = log_k.copy()
    readings = [problem.solve(wells=well)[1] for well in WELLS]
    first, last = log_k.x.index_map.local_range

    def misfit(values):
        """Every rank runs the optimiser, on all the values."""
        log_k.x.array[: last - first] = values[first:last]
        log_k.x.scatter_forward()
        problem.update()
        total, slopes = 0.0, np.zeros(len(values))
        for well, read in zip(WELLS, readings, strict=True):
            p = problem.solve(wells=well)[1]
            J = (1e4 * gauges * (p - read) ** 2 + 1e-5 * ufl.grad(log_k) ** 2) * ufl.dx
            total += fem.assemble_scalar(fem.form(J))
            slopes[first:last] += problem.gradient(J, log_k).x.array[: last - first]
        return COMM.allreduce(total), COMM.allreduce(slopes)

    start = np.zeros(log_k.x.index_map.size_global)
    before = misfit(start)[0]
    result = minimize(misfit, start, jac=True, method="L-BFGS-B", options={"maxiter": args.steps})
    common.say(f"misfit, over that at the start: {misfit(result.x)[0] / before:.2e}")
    error = common.norm(mesh, log_k - truth, 2) / common.norm(mesh, truth, 2)
    common.say(f"relative error in log K: {error:.3f}")

    samples = [common.sample(mesh, each, 2) for each in (truth, log_k)]
    if COMM.rank == 0:
        figure, plots = common.panels(2, 4.0, 3.4)
        for axes, shown, title in zip(plots, samples, ("true log K", "recovered"), strict=True):
            common.paint(axes, shown, title, bar=True, vmin=-1.5, vmax=1.5, cmap="RdBu_r")
        plots[1].plot(*(np.indices((8, 8)).reshape(2, -1) + 0.5) / 8, "k.", markersize=3)
        plots[1].plot(*np.transpose([well[0][0] for well in WELLS]), "k^")
        common.save(figure, args.output / "inversion.png")


if __name__ == "__main__":
    common.run(main)
