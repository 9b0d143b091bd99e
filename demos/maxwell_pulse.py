"""A pulse splits in a birefringent crystal whose optic axis is turned against the mesh.

The crystal is uniaxial, with ε = n_o² I + (n_e² - n_o²) a aᵀ. Its axis a lies in the y-z plane, 35°
from y. A short beam, polarised along y, sets off along x. Its part along a travels at 1 / n_e and
the rest at 1 / n_o, so the two drift apart. All walls absorb. The beam starts with a little
charge, whose static field stays behind.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from tqdm import tqdm

import basix_qtilde as qt
import common
from common import say

COMM = MPI.COMM_WORLD

ORDINARY, EXTRAORDINARY, ANGLE = 1.0, 1.5, np.radians(35)
AXIS = np.array([0, np.cos(ANGLE), np.sin(ANGLE)])
ACROSS = np.cross([1, 0, 0], AXIS)
START, DURATION, FRAMES = 0.7, 2.7, 12


def initial(direction, x):
    """A wave packet about x = START, times a constant vector."""
    envelope = np.exp(-(((x[0] - START) / 0.25) ** 2) - (x[1] ** 2 + x[2] ** 2) / 0.8**2)
    return np.outer(direction, envelope * np.cos(4 * np.pi * (x[0] - START)))


def on_axial_plane(E):
    """E on the plane z = 0, as seen from the cells above it; shape (x, y, 3)."""
    mesh = E.function_space.mesh
    cells = np.arange(mesh.topology.index_map(3).size_local, dtype=np.int32)
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    low, size = corners.min(axis=1), np.ptp(corners, axis=1)
    above = np.abs(low[:, 2]) < 1e-9
    offsets = np.array([[(i + 0.5) / 4, (j + 0.5) / 8, 0] for i in range(4) for j in range(8)])
    points = (low[above, None] + size[above, None] * offsets).reshape(-1, 3)
    values = E.eval(points, np.repeat(cells[above], len(offsets))).reshape(-1, 3)
    rows = np.concatenate(COMM.allgather(np.hstack([points.round(9), values])))
    rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
    x = np.unique(rows[:, 0])
    return x, rows[:, 3:].reshape(len(x), -1, 3)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("-r", "--r", type=int, default=3, help="the polynomial degree")
    args = parser.parse_args()
    mesh = dmesh.create_box(
        COMM, [(0, -1.5, -1.5), (4, 1.5, 1.5)], (40, 6, 6), dmesh.CellType.hexahedron
    )
    epsilon = ORDINARY**2 * np.eye(3) + (EXTRAORDINARY**2 - ORDINARY**2) * np.outer(AXIS, AXIS)

    # Each wave has B = n e_x × E, so that it travels one way.
    weighted = EXTRAORDINARY * AXIS[1] * AXIS + ORDINARY * ACROSS[1] * ACROSS
    solver = qt.MaxwellSolver(
        mesh,
        args.r,
        permittivity=epsilon,
        E=lambda x: initial([0, 1, 0], x),
        B=lambda x: initial(np.cross([1, 0, 0], weighted), x),
        absorbing="all",
    )
    steps = int(np.ceil(DURATION / FRAMES / solver.stable_dt))
    path, pictures = args.output / "maxwell_pulse.pvd", {0.0: on_axial_plane(solver.E)}
    qt.write(path, solver.E, time=solver.t)
    for frame in tqdm(range(1, FRAMES + 1), unit="frame", disable=COMM.rank > 0):
        solver.step(DURATION / FRAMES / steps, steps)
        qt.write(path, solver.E, time=solver.t)
        if frame in (FRAMES // 2, FRAMES):
            pictures[solver.t] = on_axial_plane(solver.E)

    x, E = pictures[solver.t]
    for name, direction, index in (
        ("ordinary", ACROSS, ORDINARY),
        ("extraordinary", AXIS, EXTRAORDINARY),
    ):
        intensity = (E[:, E.shape[1] // 2] @ direction) ** 2
        speed = (x @ intensity / intensity.sum() - START) / solver.t
        say(f"speed of the {name} pulse: {speed:.3f}, and of a plane wave: {1 / index:.3f}")
    say(f"Wrote {path}, for ParaView")
    if COMM.rank == 0:
        figure, plots = common.panels(3, 3.6, 3.0)
        for axes, (t, (_, E)) in zip(plots, pictures.items(), strict=True):
            style = {"cmap": "RdBu_r", "vmin": -0.7, "vmax": 0.7, "interpolation": "bilinear"}
            shown = axes.imshow(E[..., 1].T, origin="lower", extent=(0, 4, -1.5, 1.5), **style)
            axes.set(title=f"t = {t:.2f}", xlabel="x")
        plots[0].set_ylabel("y")
        figure.colorbar(shown, ax=plots, shrink=0.8, label="$E_y$ on z = 0")
        common.save(figure, args.output / "maxwell_pulse.png")


if __name__ == "__main__":
    common.run(main)
