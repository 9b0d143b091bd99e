"""Problems that are hard for a solver: their meshes and coefficients, at any size."""

import warnings

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_qtilde as qt
from benchmarks.worker import Stopwatch, serve


def box(comm, counts):
    """The unit square or cube."""
    ghosts = dmesh.GhostMode.none
    if len(counts) == 2:
        return dmesh.create_unit_square(
            comm, *counts, dmesh.CellType.quadrilateral, ghost_mode=ghosts
        )
    return dmesh.create_unit_cube(comm, *counts, dmesh.CellType.hexahedron, ghost_mode=ghosts)


# Maps of the unit box. Each takes and returns points of shape (count, n).


def _turned(x):
    axes = np.linalg.qr([[1.0, 0.4, 0.2], [0.3, 1.0, 0.5], [0.6, 0.1, 1.0]])[0]
    return x @ axes[: x.shape[1], : x.shape[1]]


def _plate(x):
    return x * np.append(np.ones(x.shape[1] - 1), 0.01)


def _needle(x):
    return x * np.append(1, np.full(x.shape[1] - 1, 0.01))


def _boundary_layer(x):
    """Cells that thin out by a factor of over 100 towards one wall."""
    return np.column_stack([x[:, :-1], np.expm1(6.5 * x[:, -1]) / np.expm1(6.5)])


def _shell(x):
    """A plate bent into a quarter of a cylinder."""
    radius, angle = (1 + np.pi / 200 * x[:, -1:]) * 2 / np.pi, np.pi / 2 * x[:, :1]
    return np.hstack([radius * np.cos(angle), x[:, 1:-1], radius * np.sin(angle)])


def _kershaw(x, squeeze=0.1):
    """Kershaw's z-mesh, as in FVCA5 and FVCA6: layers along x that zigzag across it."""

    def low(y):
        return np.interp(y, [0, 0.5, 1], [0, squeeze / 2, 1])

    weight = np.interp(x[:, :1], [0, 1 / 6, 1 / 3, 2 / 3, 5 / 6, 1], [0, 0, 1, 0, 1, 1])
    across = (1 - weight) * low(x[:, 1:]) + weight * (1 - low(1 - x[:, 1:]))
    return np.hstack([x[:, :1], across])


SHAPES = {
    "cube": lambda x: x,
    "plate": _plate,
    "turned plate": lambda x: _turned(_plate(x)),
    "needle": _needle,
    "boundary layer": _boundary_layer,
    "shell": _shell,
    "Kershaw": _kershaw,
    "mild Kershaw": lambda x: _kershaw(x, 0.3),
}

# Where a coefficient jumps, from the cells' midpoints in the unit box, of shape (n, cells).
REGIONS = {
    "everywhere": lambda x: np.ones(x.shape[1], bool),
    "block": lambda x: np.abs(x - 0.5).max(axis=0) < 0.25,
    "ring": lambda x: (
        (np.abs(np.abs(x[:2] - 0.5).max(axis=0) - 0.25) < 0.1)
        & (np.abs(x[2:] - 0.5) < 0.2).all(axis=0)
    ),
    "half": lambda x: x[0] + 0.3 * x[1] < 0.6,
    "checkerboard": lambda x: np.floor(4 * x).sum(axis=0) % 2 == 0,
}


def cellwise(mesh, jump):
    """None or a number as it is. For (region, value), that value there and one elsewhere."""
    if not isinstance(jump, list | tuple):
        return jump
    region, value = jump
    field = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    field.interpolate(lambda x: np.where(REGIONS[region](x[: mesh.topology.dim]), value, 1.0))
    return field


def _wavy(components):
    def f(x):
        x, y, z = x
        return np.array([np.sin(3 * x + y), x + np.cos(2 * y - z), x * y + np.sin(2 * z)])[
            :components
        ]

    return f


def reshape(mesh, shape):
    points = mesh.geometry.x[:, : mesh.topology.dim]
    points[:] = SHAPES[shape](points)


def hodge(mesh, k, r, shape="cube", a=None, b=None, c=None, reaction=None, **arguments):
    """A function that sets the problem up. The mesh is the unit box, and is moved."""
    a, b, c, reaction = (cellwise(mesh, jump) for jump in (a, b, c, reaction))
    reshape(mesh, shape)
    f = _wavy(mesh.topology.dim if 0 < k < mesh.topology.dim else 1)
    return lambda: qt.HodgeLaplaceProblem(
        mesh, k, r, f, coefficients=(a, b, c), reaction=reaction, **arguments
    )


def darcy(
    mesh, r, shape="cube", ratio=2.0, axis=(0.766, 0.643, 0), plane=False, jump=None, **arguments
):
    """The same, with K ``ratio`` times as large along the axis, or in the ``plane`` across it."""
    n = mesh.topology.dim
    along = np.outer(axis[:n], axis[:n]) / np.dot(axis[:n], axis[:n])
    K = np.eye(n) + (ratio - 1) * (np.eye(n) - along if plane else along)
    if jump:
        scalar, tensor = cellwise(mesh, jump), K
        K = fem.Function(fem.functionspace(mesh, ("DG", 0, (n, n))))
        K.x.array[:] = np.kron(scalar.x.array, tensor.ravel())
    reshape(mesh, shape)
    return lambda: qt.DarcyProblem(mesh, r, K, source=_wavy(1), pressure=0.0, **arguments)


def measure(kind, n, cells, **arguments):
    """Time the set-up and a solve with default options, after a small one that compiles."""
    comm = MPI.COMM_WORLD
    warnings.filterwarnings("ignore", "The mesh is rough")
    warnings.filterwarnings("error", ".*(factored|accurate only)")
    for count in (6, cells):
        set_up = globals()[kind](box(comm, [count] * n), **arguments)
        with Stopwatch(comm) as watch:
            problem = set_up()
            u = problem.solve()[1]
    unknowns = u.function_space.dofmap.index_map.size_global
    return {**watch.result, "unknowns": unknowns, "iterations": problem.iterations}


if __name__ == "__main__":
    serve(globals(), MPI.COMM_WORLD.rank)
