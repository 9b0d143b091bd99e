"""A spherical iron shield in a uniform magnetic field, in SI units.

The vector potential A is a 1-form with curl(μ⁻¹ curl A) = 0 and div A = 0: the Hodge Laplace
problem with c = 1/μ. Far away, n × H is that of the applied field. Inside a shell of relative
permeability m and radii a < b, the field is uniform, and weaker by the factor

    9 m / ((2 m + 1)(m + 2) - 2 (a/b)³ (m - 1)²).

With --mesh, that mesh stands in the same field, with a permeability for each cell tag.
"""

import itertools

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import common
from common import say

COMM = MPI.COMM_WORLD
MU_0, APPLIED = 4e-7 * np.pi, 50e-6  # in H/m, and in T along the last axis
INNER, OUTER, FAR = 0.08, 0.1, 1.2  # radii, in m
CAVITY, IRON, AIR = 1, 2, 3


def ball(cells):
    """A cube with spherical layers around it, in quadratic cells, and their tags."""
    radii = [0.6 * INNER, 0.8 * INNER, INNER, (INNER + OUTER) / 2, *np.geomspace(OUTER, FAR, 9)]
    element = basix.ufl.element("Lagrange", "hexahedron", 2, shape=(3,))
    nodes, ticks = element.basix_element.points, np.indices((cells,) * 3).reshape(3, -1).T
    parts = [2 * (ticks[:, None] + nodes).reshape(-1, 3) / cells - 1]  # on the cube [-1, 1]³
    levels = [np.zeros(len(parts[0]))]
    for axis, side, layer in itertools.product(range(3), (-1, 1), range(len(radii) - 1)):
        x = (ticks[ticks[:, 2] == 0][:, None] * [1, 1, 0] + nodes).reshape(-1, 3)
        parts.append(np.insert(2 * x[:, :2] / cells - 1, axis, side, axis=1))
        levels.append(layer + x[:, 2])
    points, topology = np.unique(
        np.column_stack([np.vstack(parts), np.hstack(levels)]).round(9), axis=0, return_inverse=True
    )
    cube, level = points[:, :3], points[:, 3:]
    roundness, length = np.minimum(level / 2, 1), np.linalg.norm(cube, axis=1, keepdims=True)
    x = (
        np.interp(level, range(len(radii)), radii)
        * cube
        / ((1 - roundness) * 1.6 + roundness * length)
    )
    count = None if COMM.rank == 0 else 0
    mesh = dmesh.create_mesh(
        COMM, topology.reshape(-1, len(nodes))[:count], ufl.Mesh(element), x[:count]
    )
    radius = np.linalg.norm(mesh.geometry.x, axis=1)[mesh.geometry.dofmaps[0]].mean(axis=1)
    tags = (CAVITY + np.searchsorted([INNER, OUTER], radius)).astype(np.int32)
    return mesh, dmesh.meshtags(mesh, 3, np.arange(len(tags), dtype=np.int32), tags)


def flux_density(mesh, tags, permeabilities, r):
    """B, for relative permeabilities by cell tag. The other cells are air."""
    n = mesh.topology.dim
    present = sorted(set().union(*COMM.allgather(tags.values.tolist())))
    mu = {tag: MU_0 * m for tag, m in (dict.fromkeys(present, 1) | permeabilities).items()}
    reluctivity = {tag: 1 / value for tag, value in mu.items()}
    H = APPLIED / MU_0 * (np.eye(3)[2] if n == 3 else 1)
    applied = {tag: value * H for tag, value in mu.items()}  # the natural datum is B = μ H
    problem = qt.HodgeLaplaceProblem(
        mesh,
        1,
        r,
        0.0,
        natural={"all": {"du": applied}},
        coefficients=(None, None, reluctivity),
        cell_tags=tags,
    )
    B = qt.derivative(problem.solve()[1])
    B.name = "B"
    say(f"unknowns: {problem.solver.getOperators()[0].size[0]}, iterations: {problem.iterations}")
    dx = ufl.dx(domain=mesh, subdomain_data=tags, degree=2 * r + 2)
    means = {}
    for tag in present:
        volume, total = (
            COMM.allreduce(fem.assemble_scalar(fem.form(f * dx(tag)))) for f in (1, ufl.sqrt(B**2))
        )
        means[tag] = total / volume
        say(f"mean |B| in tag {tag}: {means[tag]:.5e} T")
    return B, means


def draw(B, path):
    """|B| and the field lines in the plane y = 0."""
    x, z = np.meshgrid(*[np.linspace(-2.5 * OUTER, 2.5 * OUTER, 300)] * 2)
    values = common.values_at(B, np.column_stack([x.ravel(), 1e-4 + 0 * x.ravel(), z.ravel()]))
    if COMM.rank == 0:
        figure, (axes,) = common.panels(1, 6, 4.8)
        B_x, _, B_z = 1e6 * values.T.reshape(3, *x.shape)
        colours = axes.pcolormesh(x, z, np.hypot(B_x, B_z), norm="log", cmap="magma")
        starts = np.column_stack([np.linspace(-0.24, 0.24, 20), np.full(20, -0.245)])
        axes.streamplot(
            x, z, B_x, B_z, color="w", linewidth=0.6, start_points=starts, broken_streamlines=False
        )
        figure.colorbar(colours, label="|B| in µT")
        axes.set(xlabel="x in m", ylabel="z in m", aspect="equal")
        common.save(figure, path)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("-r", "--r", type=int, default=2, help="the polynomial degree")
    parser.add_argument("--cells", type=int, default=6, help="along an edge of the central cube")
    parser.add_argument("--mu", type=float, default=2000.0, help="relative, of the shield")
    parser.add_argument("--mesh", help="a file of hexahedra with cell tags")
    parser.add_argument(
        "--permeability",
        nargs="+",
        default=[],
        metavar="TAG=MU",
        help="relative, by tag or group name",
    )
    args = parser.parse_args()
    if args.mesh:
        data = qt.read_mesh(args.mesh, COMM)
        if data.cell_tags is None:
            raise ValueError(f"{args.mesh} has no cell tags to give permeabilities to.")
        groups, given = data.physical_groups, [pair.rpartition("=") for pair in args.permeability]
        by_tag = {groups[tag].tag if tag in groups else int(tag): float(m) for tag, _, m in given}
        B, _ = flux_density(data.mesh, data.cell_tags, by_tag, args.r)
    else:
        m = args.mu
        B, means = flux_density(*ball(args.cells), {IRON: m}, args.r)
        exact = 9 * m / ((2 * m + 1) * (m + 2) - 2 * (INNER / OUTER) ** 3 * (m - 1) ** 2)
        say(f"shielding factor: {means[CAVITY] / APPLIED:.5e}, exact: {exact:.5e}")
        draw(B, args.output / "magnetostatics.png")
    say(f"Wrote {qt.write(args.output / 'magnetostatics.pvd', B)}, for ParaView")


if __name__ == "__main__":
    common.run(main)
