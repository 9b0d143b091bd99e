"""The orders of the Darcy solver on box, smoothly mapped and rough meshes.

Solves u = -K grad p and div u = f on the unit box, with a variable full tensor K and p given on the
boundary. A rough mesh has each inner vertex moved at random by up to 0.2 h in each direction.
The table gives L2 errors in the flux, the pressure and the post-processed pressure p*.
"""

import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import common
from common import norm, say

COMM = MPI.COMM_WORLD


def create_mesh(n, cells, kind):
    if n == 2:
        mesh = dmesh.create_unit_square(COMM, cells, cells, dmesh.CellType.quadrilateral)
    else:
        mesh = dmesh.create_unit_cube(COMM, cells, cells, cells, dmesh.CellType.hexahedron)
    x = mesh.geometry.x[:, :n]
    bump = np.prod(np.sin(np.pi * x), axis=1, keepdims=True)
    if kind == "smooth":
        x += 0.08 * bump * np.array([1, -0.7, 0.5][:n])
    elif kind == "rough":
        moves = np.random.default_rng(0).uniform(-0.2, 0.2, ((cells + 1) ** n, n)) / cells
        x += (bump > 1e-12) * moves[mesh.geometry.input_global_indices]
    return mesh


def errors_on(mesh, r, rule):
    n, x = mesh.topology.dim, ufl.SpatialCoordinate(mesh)
    p = ufl.sin(3 * x[0] + x[n - 1]) * ufl.exp(x[0] * x[1])
    direction = ufl.as_vector([1, x[0], 0.5][:n])
    K = (1 + x[1]) * ufl.Identity(n) + 2 * ufl.outer(direction, direction)
    u = -K * ufl.grad(p)
    problem = qt.DarcyProblem(mesh, r, K, source=ufl.div(u), pressure=p, rule=rule)
    u_h, p_h = problem.solve()
    gaps = (u - u_h, p - p_h, p - problem.postprocessed_pressure())
    return [norm(mesh, gap, 2 * r + 3) for gap in gaps]


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--dim", type=int, choices=(2, 3), default=2)
    parser.add_argument("--degrees", type=int, nargs="+", default=[1, 2, 3])
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The mesh is rough")  # it is meant to be
    sizes = np.array([8, 16, 32, 64, 128] if args.dim == 2 else [4, 8, 16, 32])
    figure, plots = common.panels(3, 3.4, 3.4)
    say("mesh    r  rule          1/h       flux  rate   pressure  rate         p*  rate")
    for kind, axes in zip(("box", "smooth", "rough"), plots, strict=True):
        cases = [(r, "symmetric") for r in args.degrees] + [(1, "nonsymmetric")] * (kind == "rough")
        for r, rule in cases:
            errors = [errors_on(create_mesh(args.dim, cells, kind), r, rule) for cells in sizes]
            say(f"{kind:8}{r}  {rule:13}{sizes[-1]:4d}{common.with_rates(errors)}")
            label = f"r = {r}" + ", non-symmetric" * (rule != "symmetric")
            axes.loglog(sizes, np.array(errors)[:, 0], "o-", label=label, markersize=4)
        axes.set(title=f"{kind} mesh", xlabel="1 / h", ylim=(1e-8, 10))
        axes.set_xticks(sizes, map(str, sizes))
        axes.minorticks_off()
        axes.grid(color="0.9")
    plots[0].set_ylabel("L2 error of the flux")
    plots[-1].legend(loc="lower left", frameon=False)
    if COMM.rank == 0:
        common.save(figure, args.output / "darcy_convergence.png")


if __name__ == "__main__":
    common.run(main)
