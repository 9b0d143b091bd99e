"""Darcy–Forchheimer flow around a tight lens, in plain UFL, by Newton's method.

Solves (1 + β |u|) u = -K grad p and div u = 0, with p = 1 - x on the left and right of a channel.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import common


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--beta", type=float, default=20.0, help="the strength of inertia")
    parser.add_argument("--lens", type=float, default=0.01, help="K in the lens; it is 1 outside")
    args = parser.parse_args()
    mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 40, 40, dmesh.CellType.quadrilateral)
    V = fem.functionspace(mesh, qt.element("quadrilateral", 1, 2, proxy="hdiv"))
    Q = fem.functionspace(mesh, ("DG", 1))
    u, p = fem.Function(V), fem.Function(Q)
    v, q = ufl.TestFunction(V), ufl.TestFunction(Q)
    beta = fem.Constant(mesh, 0.0)
    K = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    K.interpolate(
        lambda x: np.where((abs(x[0] - 0.5) < 0.1) & (abs(x[1] - 0.5) < 0.3), args.lens, 1)
    )

    x, normal = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    drag = (1 + beta * ufl.sqrt(ufl.dot(u, u) + 1e-12)) / K
    F = [
        drag * ufl.dot(u, v) * qt.lumped_dx(V)
        - p * ufl.div(v) * ufl.dx
        + (1 - x[0]) * ufl.dot(v, normal) * ufl.ds,
        ufl.div(u) * q * ufl.dx,
    ]
    walls = dmesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
    closed = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, walls))
    problem = qt.NonlinearProblem(
        F, [u, p], bcs=[closed], petsc_options={"snes_linesearch_type": "none"}
    )

    figure, plots = common.panels(2, 4.2, 3.6)
    for inertia, axes in zip((0.0, args.beta), plots, strict=True):
        beta.value = inertia
        problem.solve()
        flow = mesh.comm.allreduce(fem.assemble_scalar(fem.form(u[0] * ufl.dx)))
        common.say(f"β = {beta.value:g}, flow rate: {flow:.8f}, in {problem.solver.its} steps")
        samples = common.sample(mesh, u / flow)
        if mesh.comm.rank == 0:
            title = f"flux over its mean, β = {beta.value:g}"
            common.paint(axes, samples, title, arrows=16, bar=True, vmin=0, vmax=3, cmap="YlGnBu")
    if mesh.comm.rank == 0:
        common.save(figure, args.output / "forchheimer.png")


if __name__ == "__main__":
    common.run(main)
