"""Subsidence above a producing reservoir, by Biot's equations in 3D and in SI units.

A well drains a square reservoir for a year, and a quarter of the field is meshed. The ground sinks
as Geertsma's nuclei of strain predict for a half-space. Run it with `mpiexec -n 2`.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import common

WIDTH, DEPTH, THICKNESS = 1000.0, 1000.0, 200.0  # the reservoir's half-width, centre and height
RATE = 0.005  # m³/s, which is a quarter of the well's
STEP = 86400 * 365 / 4
YOUNG, POISSON = 5e9, 0.25
LAM, MU = YOUNG * POISSON / (1 + POISSON) / (1 - 2 * POISSON), YOUNG / (2 + 2 * POISSON)


def graded_mesh():
    """Its cells grow away from the reservoir, out to 12 km."""
    across = np.append(np.linspace(0, 1500, 7), 1500 * 8 ** np.linspace(0.2, 1, 5))
    down = np.concatenate([np.linspace(0, 900, 4), [1000], 1100 * 11 ** np.linspace(0, 1, 7)])
    axes = across, across, -down[::-1]
    counts = [len(each) - 1 for each in axes]
    mesh = dmesh.create_unit_cube(MPI.COMM_WORLD, *counts, dmesh.CellType.hexahedron)
    for x, nodes in zip(mesh.geometry.x.T, axes, strict=True):
        x[:] = np.interp(x, np.linspace(0, 1, len(nodes)), nodes)
    return mesh


def geertsma(x, depletion):
    """The sinking of the ground at these x, for a uniform fall in pressure."""
    u, v = (np.indices((200, 200)).reshape(2, -1, 1) + 0.5) * WIDTH / 100 - WIDTH
    nuclei = DEPTH / ((u - x) ** 2 + v**2 + DEPTH**2) ** 1.5 * (WIDTH / 100) ** 2 * THICKNESS
    return (1 - POISSON) / (np.pi * (LAM + 2 * MU)) * depletion * nuclei.sum(axis=0)


def main():
    args = common.parser(__doc__).parse_args()
    mesh = graded_mesh()
    U = fem.functionspace(mesh, ("Q", 2, (3,)))  # the displacement
    V = fem.functionspace(mesh, qt.element("hexahedron", 2, 1))  # the flux
    Q = fem.functionspace(mesh, ("DG", 0))  # the pressure
    W = ufl.MixedFunctionSpace(U, V, Q)
    (u, z, p), (v, w, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    u_old, _, p_old = fields = [fem.Function(space) for space in (U, V, Q)]
    sand, well = fem.Function(Q), fem.Function(Q)
    for region, size in (sand, WIDTH), (well, 250):
        region.interpolate(
            lambda x, a=size: (x[:2].max(0) < a) & (abs(x[2] + DEPTH) < THICKNESS / 2)
        )

    # The rock around the reservoir is tight, and its fluid carries no load.
    mobility, storage = (1e-12 * sand + 1e-21) / 1e-3, 1e-10
    dx = ufl.dx(degree=5)
    stress = 2 * MU * ufl.sym(ufl.grad(u)) + (LAM * ufl.div(u) - sand * p) * ufl.Identity(3)
    a = ufl.inner(stress, ufl.grad(v)) * dx + ufl.dot(z, w) / mobility * qt.lumped_dx(V)
    a += ((storage * p + sand * ufl.div(u) + STEP * ufl.div(z)) * q - p * ufl.div(w)) * dx
    produced = STEP * RATE * well / (250**2 * THICKNESS)
    L = (storage * p_old + sand * ufl.div(u_old) - produced) * q * dx

    def dofs(space, marker):
        facets = dmesh.locate_entities_boundary(mesh, 2, marker)
        return fem.locate_dofs_topological(space, 2, facets)

    bcs = [fem.dirichletbc(fem.Function(V), dofs(V, lambda x: x[2] < 1))]
    bcs.append(fem.dirichletbc(np.zeros(3), dofs(U, lambda x: abs(x).max(axis=0) > 11999), U))
    for i in 0, 1:
        bcs.append(fem.dirichletbc(0.0, dofs(U.sub(i), lambda x, i=i: x[i] < 1), U.sub(i)))
    problem = qt.LinearProblem(a, L, bcs=bcs, u=fields, petsc_options={"ksp_rtol": 1e-7})
    mean = fem.form(-p_old * sand / (WIDTH**2 * THICKNESS) * dx)
    x = np.linspace(0, 4000, 33)
    figure, (axes,) = common.panels(1, 5.5, 3.6)
    for months in 3, 6, 9, 12:
        problem.solve()
        depletion = mesh.comm.allreduce(fem.assemble_scalar(mean))
        sunk = -common.values_at(u_old, np.column_stack([x, 0 * x, 0 * x]))[:, 2]
        common.say(
            f"{months} months: {depletion / 1e6:.2f} MPa, in {problem.iterations} iterations"
        )
        axes.plot(x, -1e3 * geertsma(x, depletion), "k", linewidth=0.8)
        axes.plot(x, -1e3 * sunk, "o", markersize=4, label=f"{months} months")
    common.say(f"subsidence: {sunk[0]:.5f} m, Geertsma: {geertsma(x, depletion)[0]:.5f} m")
    axes.set(xlabel="distance from the well, m", ylabel="height of the ground, mm")
    axes.legend(title="lines: Geertsma")
    if mesh.comm.rank == 0:
        common.save(figure, args.output / "subsidence.png")


if __name__ == "__main__":
    common.run(main)
