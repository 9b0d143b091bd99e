"""What the demos share: the command line, norms, tables and pictures."""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry
from matplotlib.figure import Figure

COMM = MPI.COMM_WORLD


def parser(description):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    return parser


def run(main):
    """Run a demo. The package raises on all ranks together, so one of them reports bad input."""
    try:
        main()
    except (ValueError, OSError, ImportError) as error:
        if COMM.rank == 0:
            print(f"error: {error}", file=sys.stderr)
        sys.exit(1)


def say(*items):
    if COMM.rank == 0:
        print(*items, flush=True)


def norm(mesh, expression, degree):
    square = ufl.inner(expression, expression) * ufl.dx(domain=mesh, degree=degree)
    return np.sqrt(mesh.comm.allreduce(fem.assemble_scalar(fem.form(square))))


def with_rates(errors):
    """The last of the errors on meshes that halve h, each with its observed order."""
    rates = np.log2(np.divide(errors[-2], errors[-1])) if len(errors) > 1 else None
    return "".join(
        f"{error:11.3e}" + ("      " if rates is None else f"{rates[i]:6.2f}")
        for i, error in enumerate(errors[-1])
    )


def sample(mesh, expression, points=4):
    """Triangles that cover a 2D mesh, with values at their corners: (x, triangles, values).

    Rank 0 gets those of all ranks.
    """
    grid = np.indices((points, points)).reshape(2, -1).T.copy() / (points - 1)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    x, values = (
        np.concatenate(mesh.comm.gather(fem.Expression(e, grid).eval(mesh, cells)) or [[]])
        for e in (ufl.SpatialCoordinate(mesh), expression)
    )
    first = np.arange(len(x) * points**2).reshape(-1, points, points)[:, :-1, :-1].reshape(-1, 1)
    triangles = np.vstack([first + np.array([0, i, points + 1]) for i in (1, points)])
    return x.reshape(-1, 2), triangles, values.reshape(-1, *expression.ufl_shape)


def values_at(function, points):
    """A Function at points of shape (count, 3), on every rank."""
    mesh = function.function_space.mesh
    near = geometry.compute_collisions_points(
        geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-3 * np.ptp(points)), points
    )
    cells = geometry.compute_colliding_cells(mesh, near, points)
    found = np.flatnonzero(np.diff(cells.offsets))
    values = np.full((len(points), np.prod(function.ufl_shape, dtype=int)), np.nan)
    values[found] = function.eval(points[found], cells.array[cells.offsets[found]]).reshape(
        len(found), -1
    )
    return np.fmax.reduce(mesh.comm.allgather(values))


def paint(axes, samples, title, arrows=0, bar=False, **style):
    """Colour by a scalar, or by the length of a vector with about `arrows` arrows a row."""
    x, triangles, values = samples
    shade = values if values.ndim == 1 else np.linalg.norm(values, axis=1)
    colours = axes.tripcolor(*x.T, triangles, shade, shading="gouraud", rasterized=True, **style)
    if arrows:
        spacing = np.ptp(x, axis=0).max() / arrows
        boxes = np.floor((x - x.min(axis=0)) / spacing)
        order = np.argsort(np.linalg.norm((x - x.min(axis=0)) / spacing - boxes - 0.5, axis=1))
        chosen = order[np.unique(boxes[order], axis=0, return_index=True)[1]]
        chosen = chosen[((x[chosen] - x.min(axis=0)) / spacing % 1 > 0.2).all(axis=1)]
        longest = style.get("vmax", shade[chosen].max())
        lengths = values[chosen] / np.maximum(shade[chosen], longest)[:, None] * 1.2 * spacing
        axes.quiver(*x[chosen].T, *lengths.T, scale=1, scale_units="xy", pivot="mid", width=0.005)
    if bar:
        axes.figure.colorbar(colours, ax=axes, shrink=0.8)
    axes.set(title=title, aspect="equal")
    axes.set_axis_off()


def panels(count, width, height):
    figure = Figure(figsize=(count * width, height), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def save(figure, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}", flush=True)
