"""The effective permeability tensor of a periodic cell. It needs scifem, which glues the sides.

A unit force along each axis in turn stands for the mean gradient of the pressure, and the mean flux
is a column of the tensor. A laminate has the harmonic mean across its layers, and the arithmetic
mean along them. A checkerboard has the geometric mean.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scifem.periodic import create_periodic_mesh

import basix_qtilde as qt
import common

PATTERNS = {
    "laminate": lambda x: abs(x[0] - 0.5) < 0.25,
    "checkerboard": lambda x: (abs(x[0] - 0.5) < 0.25) == (abs(x[1] - 0.5) < 0.25),
}


def main():
    args = common.parser(__doc__).parse_args()
    ghosts = dmesh.GhostMode.shared_facet
    square = dmesh.create_unit_square(
        MPI.COMM_WORLD, 48, 48, dmesh.CellType.quadrilateral, ghost_mode=ghosts
    )
    mesh, *_ = create_periodic_mesh(
        square, lambda x: np.isclose(x, 1).any(axis=0), lambda x: x - np.isclose(x, 1)
    )
    K = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    force = fem.Constant(mesh, [0.0, 0.0])
    figure, plots = common.panels(2, 4.2, 3.6)
    for (name, pattern), axes in zip(PATTERNS.items(), plots, strict=True):
        K.interpolate(lambda x, pattern=pattern: np.where(pattern(x), 4.0, 1.0))
        problem = qt.DarcyProblem(mesh, 3, K, gravity=force)
        tensor = []
        for direction in np.eye(2):
            force.value = direction
            flux, _ = problem.solve()
            tensor += [mesh.comm.allreduce(fem.assemble_scalar(fem.form(x * ufl.dx))) for x in flux]
        common.say(f"{name}:", *(f"{each:.8f}" for each in tensor))
        samples = common.sample(mesh, flux)
        if mesh.comm.rank == 0:
            title = f"flux in a {name}"
            common.paint(axes, samples, title, arrows=16, bar=True, vmin=0, vmax=5, cmap="YlGnBu")
    if mesh.comm.rank == 0:
        common.save(figure, args.output / "periodic_cell.png")


if __name__ == "__main__":
    common.run(main)
