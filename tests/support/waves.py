"""Meshes, pulses and records for the tests of Maxwell's equations in time."""

import math

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

import basix_qtilde as qt
from meshes import scrambled_mesh


def box(*counts, low=None, move=None, comm=MPI.COMM_WORLD):
    """Unit cells, turned and mirrored, around the origin or from ``low`` on."""
    low = -np.array(counts) / 2 if low is None else np.array(low)
    return scrambled_mesh(
        len(counts), counts, lambda x: low + (move(x) if move else x) * counts, comm=comm
    )


def bump(centre, width):
    return lambda x: np.exp(-((x[: len(centre)].T - centre) ** 2).sum(axis=1) / width**2)


def record(mesh, r, points, dt, steps, **arguments):
    solver = qt.MaxwellSolver(mesh, r, **arguments)
    probe = solver.probe(points)
    solver.step(dt, steps)
    return np.concatenate([probe.E.reshape(steps, -1), probe.B.reshape(steps, -1)], axis=1)


def packet(t):
    return -2 * (t - 3.5) * math.exp(-((t - 3.5) ** 2))


def tagged(mesh, markers):
    dim = mesh.topology.dim - 1
    values = {
        f: tag for tag, marker in markers.items() for f in dmesh.locate_entities(mesh, dim, marker)
    }
    facets = np.array(sorted(values), np.int32)
    return dmesh.meshtags(mesh, dim, facets, np.array([values[f] for f in facets], np.int32))
