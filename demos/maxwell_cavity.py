"""The lowest modes of the L-shaped cavity: curl curl E = ω² E, with conducting walls.

The domain is (-1, 1)² less one quadrant. The first mode is singular at the re-entrant corner, which
limits its accuracy. The reference values are M. Dauge's benchmark.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import common
from common import say

COMM = MPI.COMM_WORLD

REFERENCE = [1.47562182, 3.53403137, 9.86960440, 9.86960440, 11.38947940]


def l_shape(cells):
    corners, cell = [(-1, -1), (1, 1)], dmesh.CellType.quadrilateral
    square = dmesh.create_rectangle(COMM, corners, (2 * cells, 2 * cells), cell)
    kept = dmesh.locate_entities(square, 2, lambda x: (x[0] < 1e-9) | (x[1] > -1e-9))
    return dmesh.create_submesh(square, 2, kept)[0]


def main():
    parser = common.parser(__doc__)
    parser.add_argument("-r", "--r", type=int, default=3, help="the polynomial degree")
    parser.add_argument("--cells", type=int, default=16, help="1 / h")
    parser.add_argument("--mesh", help="a file of quadrilaterals or hexahedra, for another cavity")
    args = parser.parse_args()
    mesh = qt.read_mesh(args.mesh, COMM).mesh if args.mesh else l_shape(args.cells)

    values, modes = qt.maxwell_eigenmodes(mesh, args.r, 5)

    say("mode           ω²" + ("" if args.mesh else "    reference  relative error"))
    for i, (value, known) in enumerate(zip(values, REFERENCE, strict=True)):
        comparison = "" if args.mesh else f"{known:13.8f}{abs(value / known - 1):16.1e}"
        say(f"{i + 1:4d}{value:13.8f}{comparison}")
    say(f"Wrote {qt.write(args.output / 'maxwell_cavity.pvd', *modes)}, for ParaView")

    samples = [common.sample(mesh, mode) for mode in modes if mesh.topology.dim == 2]
    if samples and COMM.rank == 0:
        figure, plots = common.panels(5, 2.3, 2.6)
        for axes, mode, value in zip(plots, samples, values, strict=True):
            top = 1.3 * np.percentile(np.linalg.norm(mode[2], axis=1), 98)
            common.paint(axes, mode, f"ω² = {value:.5g}", 12, cmap="YlGnBu", vmin=0, vmax=top)
        common.save(figure, args.output / "maxwell_cavity.png")


if __name__ == "__main__":
    common.run(main)
