"""A spot of dye that turns with a vortex and spreads, in plain UFL, by BDF2 with upwinding.

Solves ∂c/∂t + div(w c + u) = 0 with u = -D grad c. The exact solution is a moving Gaussian.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import common

DIFFUSIVITY, STEPS = 5e-4, 300


def main():
    args = common.parser(__doc__).parse_args()
    mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 24, 24, dmesh.CellType.quadrilateral)
    V = fem.functionspace(mesh, qt.element("quadrilateral", 1, 3, proxy="hdiv"))
    Q = fem.functionspace(mesh, ("DG", 2))
    W = ufl.MixedFunctionSpace(V, Q)
    (u, c), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x = ufl.SpatialCoordinate(mesh) - ufl.as_vector([0.5, 0.5])
    wind = ufl.as_vector([-x[1], x[0]])
    time, dt = fem.Constant(mesh, 0.0), np.pi / STEPS
    width = 0.004 + 4 * DIFFUSIVITY * time
    centre = 0.22 * ufl.as_vector([ufl.cos(time), ufl.sin(time)])
    exact = ufl.exp(-((x - centre) ** 2) / width) * 0.004 / width

    older, old = fem.Function(Q), fem.Function(Q)
    for t, start in (-dt, older), (0.0, old):
        time.value = t
        start.interpolate(fem.Expression(exact, Q.element.interpolation_points))
    outflow = ufl.max_value(ufl.dot(wind, ufl.FacetNormal(mesh)), 0) * c
    a = ufl.dot(u, v) / DIFFUSIVITY * qt.lumped_dx(V) - c * ufl.div(v) * ufl.dx
    a += (1.5 / dt * c * q + ufl.div(u) * q - c * ufl.dot(wind, ufl.grad(q))) * ufl.dx
    a += ufl.jump(outflow) * ufl.jump(q) * ufl.dS + outflow * q * ufl.ds
    L = (2 * old - older / 2) / dt * q * ufl.dx
    # The matrix never changes, so one factorisation of the Schur complement serves all steps.
    problem = qt.LinearProblem(a, L, petsc_options={"pc_type": "lu"})

    figure, plots = common.panels(3, 3.0, 3.2)
    for step in range(STEPS + 1):
        if step:
            _, new = problem.solve()
            older.x.array[:] = old.x.array
            old.x.array[:] = new.x.array
        if step % (STEPS // 2) == 0:
            samples, axes = common.sample(mesh, old), plots[2 * step // STEPS]
            if mesh.comm.rank == 0:
                common.paint(axes, samples, f"t = {step * dt:.2f}", vmin=0, vmax=1, cmap="magma")
    time.value = np.pi
    error = common.norm(mesh, old - exact, 6) / common.norm(mesh, exact, 6)
    common.say(f"relative error: {error:.2e}")
    if mesh.comm.rank == 0:
        common.save(figure, args.output / "advection_diffusion.png")


if __name__ == "__main__":
    common.run(main)
