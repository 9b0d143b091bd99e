"""The Hodge decomposition of a vector field on a domain with holes.

f = grad φ + curl ψ + h, in three L2-orthogonal parts. The harmonic part h has neither divergence
nor curl and runs along the boundary. It is the circulation around the holes, one dimension each.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import common
from common import norm, say

COMM = MPI.COMM_WORLD


def plate_with_two_holes():
    whole = dmesh.create_rectangle(
        COMM, [(-1.5, -1), (1.5, 1)], (36, 24), dmesh.CellType.quadrilateral
    )
    cells = np.arange(whole.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = dmesh.compute_midpoints(whole, 2, cells).T
    return dmesh.create_submesh(whole, 2, cells[np.maximum(abs(abs(x) - 0.667), abs(y)) > 0.25])[0]


def main():
    parser = common.parser(__doc__)
    parser.add_argument("-r", "--r", type=int, default=2, help="the polynomial degree")
    parser.add_argument("--mesh", help="a file of quadrilaterals or hexahedra")
    args = parser.parse_args()
    mesh = qt.read_mesh(args.mesh, COMM).mesh if args.mesh else plate_with_two_holes()
    n, size = mesh.topology.dim, max(COMM.allgather(np.abs(mesh.geometry.x).max(initial=0)))

    def f(x):
        x, y, z = 1.5 * x / size
        return np.array([0.6 * np.sin(2 * x) - np.sin(2.5 * y), 0.5 * y + 0.8 * np.sin(x), z])[:n]

    parts = qt.hodge_decomposition(mesh, 1, args.r, f)
    fields = {"f": sum(parts), **parts._asdict()}
    say(f"harmonic forms: {len(qt.harmonic_forms(mesh, 1, args.r))}")
    squares = {name: norm(mesh, field, 2 * args.r + 3) ** 2 for name, field in fields.items()}
    for name, square in squares.items():
        say(f"squared norm of {name}: {square:.8f}")
    say(f"sum over the parts: {sum(squares.values()) - squares['f']:.8f}")
    say(f"Wrote {qt.write(args.output / 'hodge_decomposition.pvd', *parts)}, for ParaView")

    samples = {name: common.sample(mesh, field) for name, field in fields.items() if n == 2}
    if samples and COMM.rank == 0:
        figure, plots = common.panels(4, 3.0, 2.4)
        for axes, (name, values) in zip(plots, samples.items(), strict=True):
            common.paint(axes, values, name, arrows=16, cmap="YlGnBu", vmin=0, vmax=1.8)
        common.save(figure, args.output / "hodge_decomposition.png")


if __name__ == "__main__":
    common.run(main)
