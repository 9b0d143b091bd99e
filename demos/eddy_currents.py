"""Eddy currents in a square copper bar, along which a field alternates at 50 Hz.

The unknowns are the vector potential A and the field H, which is eliminated at its nodes. A slice
of a quarter of the bar is meshed, with the air around it. Away from the corners the field decays
into the copper as exp(-(1 + i) d / δ), where δ is the skin depth.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import common

MU, SIGMA, OMEGA = 4e-7 * np.pi, 5.8e7, 100 * np.pi
STEPS = 40  # in a period
SKIN = np.sqrt(2 / (MU * SIGMA * OMEGA))
SIDE = 6 * SKIN  # half the bar's


def main():
    args = common.parser(__doc__).parse_args()
    box = [(0, 0, 0), (8 * SKIN, 8 * SKIN, SKIN)]
    mesh = dmesh.create_box(MPI.COMM_WORLD, box, (16, 16, 1), dmesh.CellType.hexahedron)
    V = fem.functionspace(mesh, qt.element("hexahedron", 2, 2))
    Q = fem.functionspace(mesh, ("N1curl", 2))
    W = ufl.MixedFunctionSpace(V, Q)
    (H, A), (c, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    last, earlier = fem.Function(Q), fem.Function(Q)  # A at the two steps before
    applied = fem.Constant(mesh, 0.0)
    sigma = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    sigma.interpolate(lambda x: np.where(x[:2].max(axis=0) < SIDE, SIGMA, 1e-5 * SIGMA))

    # Backward differences of second order, for σ dA/dt + curl H = 0 and μ H = curl A.
    dx, dt = ufl.dx(degree=5), 2 * np.pi / OMEGA / STEPS
    a = MU * ufl.dot(H, c) * qt.lumped_dx(V) - ufl.dot(ufl.curl(A), c) * dx
    a += (ufl.dot(H, ufl.curl(v)) + 1.5 * sigma / dt * ufl.dot(A, v)) * dx
    L = sigma / dt * ufl.dot(2 * last - 0.5 * earlier, v) * dx
    L += applied * ufl.cross(ufl.FacetNormal(mesh), v)[2] * ufl.ds(degree=2)
    mirrors = dmesh.locate_entities_boundary(mesh, 2, lambda x: x[:2].min(axis=0) < 1e-9)
    bc = fem.dirichletbc(fem.Function(Q), fem.locate_dofs_topological(Q, 2, mirrors))
    problem = qt.LinearProblem(a, L, bcs=[bc], petsc_options={"ksp_rtol": 1e-6})

    x = (np.indices((48, 48)).reshape(2, -1).T + 0.5) * SKIN / 6
    points = np.column_stack([x, np.full(len(x), SKIN / 2)])
    amplitude = np.zeros((48, 48), complex)
    for step in range(1, 4 * STEPS + 1):
        applied.value = np.sin(OMEGA * step * dt)
        field, potential = problem.solve()
        earlier.x.array[:] = last.x.array
        last.x.array[:] = potential.x.array
        if step > 3 * STEPS:  # the last period's Fourier coefficient
            phase = np.exp(-1j * OMEGA * step * dt)
            amplitude += 2j / STEPS * phase * common.values_at(field, points)[:, 2].reshape(48, 48)

    depths = (SIDE - x[::48, 0]) / SKIN
    exact = np.exp(-(1 + 1j) * np.maximum(depths, 0))
    common.say(f"skin depth: {SKIN:.5f} m, largest error: {abs(amplitude[:, 0] - exact).max():.2e}")
    figure, (left, right) = common.panels(2, 4.3, 3.5)
    picture = left.imshow(abs(amplitude), origin="lower", extent=[0, 8, 0, 8], cmap="magma")
    left.set(title="amplitude of H", xlabel="x / δ", ylabel="y / δ")
    figure.colorbar(picture, ax=left)
    for part, label in (np.real, "in phase"), (np.imag, "a quarter period ahead"):
        right.plot(depths, part(exact), "k", linewidth=0.8)
        right.plot(depths, part(amplitude[:, 0]), "o", markersize=3, label=label)
    right.set(title="H along y = 0", xlabel="depth / δ")
    right.legend(title="lines: exp(-(1 + i) d / δ)")
    if mesh.comm.rank == 0:
        common.save(figure, args.output / "eddy_currents.png")


if __name__ == "__main__":
    common.run(main)
