"""The grid and permeability of SPE10 model 2 (Christie and Blunt, 2001), in feet and millidarcy."""

import lzma

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.ndimage import gaussian_filter

SHAPE, CELL = (60, 220, 85), np.array([20.0, 10.0, 2.0])


def read(path):
    """spe_perm.dat, plain or as .xz; returns shape (3, 60, 220, 85) for kx, ky and kz."""
    try:
        with (lzma.open if str(path).endswith(".xz") else open)(path, "rt") as file:
            values = np.fromstring(file.read(), sep=" ")
    except (ValueError, EOFError, lzma.LZMAError) as error:
        raise ValueError(f"{path} is not a text file of permeabilities: {error}") from error
    if values.size != 3 * np.prod(SHAPE):
        raise ValueError(f"{path} holds {values.size} numbers, and SPE10 has {3 * np.prod(SHAPE)}.")
    return values.reshape(3, *SHAPE[::-1]).transpose(0, 3, 2, 1)


def synthetic(seed=0):
    """A log-normal field of the same shape."""
    noise = gaussian_filter(np.random.default_rng(seed).standard_normal(SHAPE), (2, 7, 1))
    return np.multiply.outer([1, 1, 0.1], 20 * np.exp(2.5 * noise / noise.std()))


def cell_indices(mesh):
    """The grid index of each local cell, ghosts included; shape (n, cells)."""
    n = mesh.topology.dim
    middles = mesh.geometry.x[mesh.geometry.dofmaps[0][:, [0, -1]]].mean(axis=1)
    return (middles[:, :n] // CELL[:n]).astype(int).T


def create(comm, field):
    """The mesh and the diagonal permeability, for a field of shape (n, *cells)."""
    n, counts = len(field), field.shape[1:]
    corners, ghosts = [np.zeros(n), CELL[:n] * counts], dmesh.GhostMode.none
    if n == 2:
        mesh = dmesh.create_rectangle(
            comm, corners, counts, dmesh.CellType.quadrilateral, ghost_mode=ghosts
        )
    else:
        mesh = dmesh.create_box(comm, corners, counts, dmesh.CellType.hexahedron, ghost_mode=ghosts)
    K = fem.Function(fem.functionspace(mesh, ("DG", 0, (n,))), name="permeability")
    K.x.array.reshape(-1, n)[K.function_space.dofmap.list[:, 0]] = field[:, *cell_indices(mesh)].T
    return mesh, K
