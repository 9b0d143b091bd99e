"""A quarter five-spot: a closed reservoir, with an injector and a producer in opposite corners.

Solves u = -K grad p and div u = wells, with unit rate and viscosity. K is one layer of SPE10
model 2, or all 85, read from your copy of spe_perm.dat. Without a file it is a synthetic field.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import common
import spe10
from common import say

COMM = MPI.COMM_WORLD


def vertical_well(field, column, rate):
    """One point in each layer, with the rate shared in proportion to the permeability."""
    xy = (np.array(column) + 0.5) * spe10.CELL[:2]
    if len(field) == 2:
        return [(xy, rate)]
    shares = field[0, *column] / field[0, *column].sum()
    return [((*xy, (i + 0.5) * spe10.CELL[2]), rate * share) for i, share in enumerate(shares)]


def top_layer(mesh, *fields):
    """The fields at the cell centres of the first layer; each of shape (60, 220, components)."""
    n, indices = mesh.topology.dim, spe10.cell_indices(mesh)
    cells = np.flatnonzero((indices[2:] == 0).all(axis=0)).astype(np.int32)
    centres = dmesh.compute_midpoints(mesh, n, cells)
    for field in fields:
        image = np.zeros((*spe10.SHAPE[:2], field.function_space.value_size))
        image[*indices[:2, cells]] = field.eval(centres, cells)
        yield COMM.allreduce(image)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--spe10", help="the path of spe_perm.dat, plain or as .xz")
    layers = [*map(str, range(1, 86)), "all"]
    parser.add_argument("--layer", choices=layers, default="85", metavar="{1..85,all}")
    parser.add_argument("-r", "--r", type=int, help="2 for a layer and 1 for all, by default")
    args = parser.parse_args()
    if args.spe10 is None:
        say("No --spe10 file was given, so this is a synthetic field (seed 0), not SPE10.")
    field = spe10.read(args.spe10) if args.spe10 else spe10.synthetic()
    if args.layer != "all":
        field = field[:2, :, :, int(args.layer) - 1]
    mesh, K = spe10.create(COMM, field)
    r = (1 if args.layer == "all" else 2) if args.r is None else args.r

    wells = vertical_well(field, (0, 0), 1.0) + vertical_well(field, (59, 219), -1.0)
    problem = qt.DarcyProblem(mesh, r, K, wells=wells)
    flux, pressure = problem.solve()

    n, signs = mesh.topology.dim, problem.facet_signs()
    facets = mesh.topology.connectivity(n, n - 1).array.reshape(-1, 2 * n)
    outflow = (signs * problem.facet_fluxes()[facets]).sum(axis=1)
    x, y = spe10.cell_indices(mesh)[:2]
    injector, producer = (x == 0) & (y == 0), (x == 59) & (y == 219)
    say(f"pressure unknowns: {pressure.function_space.dofmap.index_map.size_global}")
    say(f"iterations: {problem.iterations}")
    say(f"flow out of the injector's cells: {COMM.allreduce(outflow[injector].sum()):.9f}")
    worst = np.abs(outflow[~injector & ~producer]).max(initial=0)
    say(f"largest imbalance of another cell: {max(COMM.allgather(worst)):.1e}")
    written = qt.write(args.output / "five_spot.pvd", K, flux, pressure, compact=n == 3)
    say(f"Wrote {written}, for ParaView")

    k, p, u = top_layer(mesh, K, pressure, flux)
    if COMM.rank == 0:
        figure, plots = common.panels(3, 2.9, 4.0)
        speed = np.log10(np.linalg.norm(u, axis=2))
        low, high = np.percentile(p, [10, 98])  # the wells would take up the whole scale
        images = {
            "log₁₀ permeability (mD)": (np.log10(k[..., 0]), {"cmap": "cividis"}),
            "pressure, clipped": (p[..., 0], {"cmap": "viridis", "vmin": low, "vmax": high}),
            "log₁₀ |flux|": (speed, {"cmap": "magma", "vmin": speed.max() - 4}),
        }
        for axes, (title, (image, style)) in zip(plots, images.items(), strict=True):
            shown = axes.imshow(image.T, origin="lower", extent=(0, 1200, 0, 2200), **style)
            figure.colorbar(shown, ax=axes, shrink=0.8)
            axes.set(title=title, xticks=[], yticks=[])
        common.save(figure, args.output / "five_spot.png")


if __name__ == "__main__":
    common.run(main)
