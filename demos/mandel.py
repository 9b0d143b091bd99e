"""Mandel's problem in five fields: stress, displacement, rotation, flux and pressure.

A rigid plate squeezes a slab that drains at its sides, and a quarter of the slab is meshed. Stress,
rotation and flux are eliminated at the vertices, which leaves a cell-centred system. The pressure
at the centre first rises, and nothing locks as Poisson's ratio nears 1/2.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.optimize import brentq

import basix_qtilde as qt
import common

CELLS, STEP = 40, 0.002  # the slab's half-width and its time of consolidation are one


def series(poisson, x, t):
    """The pressure over its first value, for incompressible grains and fluid."""
    slope = (1 - poisson) / (0.5 - poisson)
    brackets = np.pi * (np.arange(200)[:, None] + [1e-9, 0.5])
    a = np.array([brentq(lambda a: np.sin(a) - slope * a * np.cos(a), *ends) for ends in brackets])
    weights = 2 * np.sin(a) / (a - np.sin(a) * np.cos(a)) * np.exp(-(a**2) * t)
    return (np.cos(np.outer(x, a)) - np.cos(a)) @ weights


def simulate(mesh, poisson, steps):
    """Yields the pressure after each step."""
    X = fem.functionspace(mesh, qt.element("quadrilateral", 1, 1, proxy="hdiv"))
    Y, Z = X.clone(), X.clone()  # X and Y hold the rows of the stress, and Z the flux
    U = fem.functionspace(mesh, ("DG", 0, (2,)))  # the displacement
    G = fem.functionspace(mesh, ("Q", 1))  # the rotation
    P = fem.functionspace(mesh, ("DG", 0))  # the pressure
    R = fem.functionspace(mesh, basix.ufl.real_element("quadrilateral", ()))  # the plate's sinking
    W = ufl.MixedFunctionSpace(X, Y, Z, U, G, P, R)
    sx, sy, z, u, g, p, plate = ufl.TrialFunctions(W)
    tx, ty, w, v, h, q, m = ufl.TestFunctions(W)
    fields = [fem.Function(space) for space in W.ufl_sub_spaces()]
    sx_old, sy_old, _, _, _, p_old, _ = fields
    nu, one, lumped = fem.Constant(mesh, poisson), ufl.Identity(2), qt.lumped_dx(X)

    def strain(first_row, second_row, pressure):
        """In plane strain, with a shear modulus of one."""
        effective = ufl.as_tensor([first_row, second_row]) + pressure * one
        return (effective - nu * ufl.tr(effective) * one) / 2

    def facets(marker):
        return dmesh.locate_entities_boundary(mesh, 1, marker)

    top = ufl.ds(1, subdomain_data=dmesh.meshtags(mesh, 1, facets(lambda x: x[1] > 0.0999), 1))
    resistance = 2 * (1 - nu) / (1 - 2 * nu)
    a = ufl.inner(strain(sx, sy, p), ufl.as_tensor([tx, ty]) + q * one) * lumped
    a += (g * (tx[1] - ty[0]) + (sx[1] - sy[0]) * h + resistance * ufl.dot(z, w)) * lumped
    a += ufl.dot(u, ufl.as_vector([ufl.div(tx), ufl.div(ty)])) * ufl.dx
    a += ufl.dot(v, ufl.as_vector([ufl.div(sx), ufl.div(sy)])) * ufl.dx
    a += (STEP * ufl.div(z) * q - p * ufl.div(w)) * ufl.dx - (plate * ty[1] + sy[1] * m) * top
    L = ufl.tr(strain(sx_old, sy_old, p_old)) * q * lumped + 2 * m * top

    def along_x(x):
        return abs(x[1] - 0.05) > 0.0499

    def along_y(x):
        return abs(x[0] - 0.5) > 0.4999

    # No shear acts anywhere, no load on the side at x = 1, and only that side drains.
    zero = [(X, along_x), (Y, along_y), (X, lambda x: x[0] > 0.9999)]
    zero += [(Z, along_x), (Z, lambda x: x[0] < 1e-9)]
    fixed = [(V, fem.locate_dofs_topological(V, 1, facets(marker))) for V, marker in zero]
    # Where both shear stresses are given, no equation is left for the rotation.
    fixed.append((G, fem.locate_dofs_geometrical(G, lambda x: along_x(x) & along_y(x))))
    bcs = [fem.dirichletbc(fem.Function(V), dofs) for V, dofs in fixed]
    problem = qt.LinearProblem(a, L, bcs=bcs, u=fields)
    for _ in range(steps):
        problem.solve()
        yield p_old


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--poisson", type=float, nargs="+", default=[0.2, 0.499])
    args = parser.parse_args()
    box = [(0, 0), (1, 0.1)]
    mesh = dmesh.create_rectangle(MPI.COMM_WORLD, box, (CELLS, 4), dmesh.CellType.quadrilateral)
    shown = 25, 50, 125, 250  # steps
    x = (np.arange(CELLS) + 0.5) / CELLS
    points = np.column_stack([x, 0 * x + 0.03, 0 * x])
    figure, plots = common.panels(len(args.poisson), 4.4, 3.4)
    for poisson, axes in zip(args.poisson, plots, strict=True):
        found = [common.values_at(p, points)[:, 0] for p in simulate(mesh, poisson, shown[-1])]
        exact = [series(poisson, x, STEP * step) for step in shown]
        error = np.abs([found[step - 1] for step in shown] - np.array(exact)).max()
        common.say(f"ν = {poisson:g}, peak: {np.max(found):.4f}, largest error: {error:.2e}")
        for step, curve in zip(shown, exact, strict=True):
            axes.plot(x, curve, "k", linewidth=0.8)
            axes.plot(x[::2], found[step - 1][::2], "o", markersize=4, label=f"t = {STEP * step:g}")
        axes.set(title=f"ν = {poisson:g}", xlabel="x", ylabel="pressure over its first value")
        axes.legend(title="lines: the series", loc="lower left", fontsize="small", ncols=2)
    if mesh.comm.rank == 0:
        common.save(figure, args.output / "mandel.png")


if __name__ == "__main__":
    common.run(main)
