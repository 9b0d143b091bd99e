"""Arrays with a row for each cell, in a VTKHDF file that any number of ranks can read back.

Only rank 0 opens the file, and the rows pass through it a slab at a time. HDF5's checksums cover
all of it. A cell is known by its nodes, since its number may depend on the partition.
"""

import contextlib
import io
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from basix_qtilde.domain.lining import ROUNDING
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.parallel.collective import anywhere, together

_SLAB, _CHUNK = 2**21, 2**14  # numbers in one message, and under one checksum
_VTK_CELLS = {2: (9, [0, 1, 3, 2]), 3: (12, [0, 1, 3, 2, 4, 5, 7, 6])}  # type, and vertex order


def _h5py() -> Any:
    try:
        import h5py
    except ImportError as error:
        raise ImportError(
            f'A checkpoint needs h5py ({error}): pip install "basix-qtilde[checkpoints]"'
        ) from None
    return h5py


class _Scratch(io.FileIO):
    """Keeps a failed write from HDF5, which on a full disk may drop the error and later crash."""

    _failure: tuple | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while len(rest) and not self._failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error.args
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error.args
            return 0

    def check(self) -> None:
        if self._failure:
            raise OSError(*self._failure, self.name)


def _create(group: Any, name: str, shape: tuple[int, ...], dtype: Any = float) -> Any:
    rows = min(max(_CHUNK // math.prod(shape[1:]), 1), shape[0])
    return group.create_dataset(name, shape, dtype, chunks=(rows, *shape[1:]), fletcher32=True)


def _nodes(domain: Domain, cells: np.ndarray) -> np.ndarray:
    return np.moveaxis(domain.coordinates(cells), 0, -1)


def write_cells(
    path: Path,
    domain: Domain,
    cells: np.ndarray,
    arrays: Mapping[str, np.ndarray],
    header: Mapping[str, ArrayLike],
) -> None:
    """Replace the file, or if that fails leave it as it was. Collective.

    Args:
        cells: All of this rank's, in the order of the rows.
        arrays: Shape (cells, ...). One may end early, and its missing rows take no room.
        header: Numbers for the whole mesh.
    """
    comm, arrays = domain.comm, {**arrays, "nodes": _nodes(domain, cells)}
    widths = {name: math.prod(array.shape[1:]) for name, array in arrays.items()}
    counts, step = comm.allgather(len(cells)), max(_SLAB // sum(widths.values()), 1)
    file = scratch = None
    with contextlib.ExitStack() as cleanup:
        with together(comm):
            if comm.rank == 0:
                h5py, path = _h5py(), path.resolve()
                path.parent.mkdir(parents=True, exist_ok=True)
                unfinished = path.with_name(path.name + ".unfinished")
                scratch = cleanup.enter_context(_Scratch(unfinished, "w+"))
                cleanup.callback(unfinished.unlink, missing_ok=True)
                # The layout of HDF5 1.10 is the first with checksums on all its own records.
                file = cleanup.enter_context(h5py.File(scratch, "w", libver=("v110", "v110")))
                _lay_out(file, domain.n, sum(counts), widths, header)
        for source, count in enumerate(counts):
            for start in range(0, count, step):
                slab = {name: array[start : start + step] for name, array in arrays.items()}
                slabs = comm.gather(slab if comm.rank == source else None)
                with together(comm):
                    if file is not None and scratch is not None:
                        scratch.check()
                        _add(file["VTKHDF"], sum(counts[:source]) + start, slabs[source])
        with together(comm):
            if file is not None and scratch is not None:
                file.close()
                scratch.check()
                os.fsync(scratch.fileno())  # or a power cut could take both files
                scratch.close()
                unfinished.replace(path)


def _lay_out(
    file: Any, n: int, count: int, widths: Mapping[str, int], header: Mapping[str, ArrayLike]
) -> None:
    grid, points = file.create_group("VTKHDF"), count * 2**n
    grid.attrs["Version"], grid.attrs["Type"] = (2, 0), np.bytes_("UnstructuredGrid")
    sizes = {"NumberOfCells": count, "NumberOfPoints": points, "NumberOfConnectivityIds": points}
    for name, value in (sizes | {f"FieldData/{key}": v for key, v in header.items()}).items():
        values = np.ravel(value)
        _create(grid, name, values.shape, np.int64 if name in sizes else float)[:] = values
    _create(grid, "Points", (points, 3))
    _create(grid, "Connectivity", (points,), np.int64)
    _create(grid, "Offsets", (count + 1,), np.int64)
    _create(grid, "Types", (count,), np.uint8)
    for name, width in widths.items():
        _create(grid, f"CellData/{name}", (count, width))


def _add(grid: Any, start: int, slab: Mapping[str, np.ndarray]) -> None:
    """Each cell has corners of its own, so no rank needs another's numbers."""
    for name, rows in slab.items():
        if len(rows):
            grid["CellData"][name][start : start + len(rows)] = rows.reshape(len(rows), -1)
    count, _, n = slab["nodes"].shape
    (kind, corners), end = _VTK_CELLS[n], start + count
    points, x = slice(start * 2**n, end * 2**n), slab["nodes"][:, corners].reshape(-1, n)
    grid["Points"][points] = np.pad(x, [(0, 0), (0, 3 - n)])
    grid["Connectivity"][points] = np.arange(points.start, points.stop)
    grid["Offsets"][start : end + 1] = np.arange(start, end + 1) * 2**n
    grid["Types"][start:end] = kind


@contextlib.contextmanager
def _reading(path: Path, comm: MPI.Comm) -> Iterator[Any]:
    """The file's grid on rank 0, and None elsewhere. The body must not communicate."""
    with together(comm):
        if comm.rank > 0:
            yield None
            return
        path.open("rb").close()  # for the system's own words on a missing file
        try:
            with _h5py().File(path, "r", locking=False) as file:
                yield file["VTKHDF"]
        except (OSError, KeyError, RuntimeError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"{path} is damaged, or is not a checkpoint: {error}") from None


def read_header(path: Path, comm: MPI.Comm, names: list[str]) -> dict[str, np.ndarray]:
    """Read the named entries of the header from `write_cells`, as flat arrays. Collective."""
    with _reading(path, comm) as grid:
        header = grid and {name: grid["FieldData"][name][:].astype(float) for name in names}
    return comm.bcast(header)


def read_cells(
    path: Path, domain: Domain, wanted: Mapping[str, tuple[np.ndarray, tuple[int, ...]]]
) -> dict[str, np.ndarray]:
    """Each named array on some of this rank's cells, with rows of some shape. Collective."""
    comm, nodes = domain.comm, _nodes(domain, np.arange(domain.count))
    count = comm.allreduce(domain.count)
    shapes = {"nodes": nodes.shape[1:]} | {name: shape for name, (_, shape) in wanted.items()}
    with _reading(path, comm) as grid:
        stored = grid and {name: grid["CellData"][name].shape for name in shapes}
    stored = comm.bcast(stored)
    for name, shape in shapes.items():
        if stored[name] != (expected := (count, math.prod(shape))):
            raise ValueError(
                f"{path} is from another {'mesh' if name == 'nodes' else 'set-up'}: it has"
                f" {name} of shape {stored[name]}, by cell, where this run has {expected}."
            )

    found = {name: np.empty((len(cells), *shape)) for name, (cells, shape) in wanted.items()}
    places = {name: np.full(domain.count, -1) for name in wanted}
    for name, (cells, _) in wanted.items():
        places[name][cells] = np.arange(len(cells))
    tree, is_found = KDTree(nodes.mean(axis=1)), np.zeros(domain.count, bool)
    slack, reach = ROUNDING * np.ptp(nodes, axis=1).max(axis=1), ROUNDING * domain.diameter
    step = max(_SLAB // sum(map(math.prod, shapes.values())), 1)
    for start in range(0, count, step):
        with _reading(path, comm) as grid:
            slab = grid and {name: grid["CellData"][name][start : start + step] for name in shapes}
            if slab and not all(np.isfinite(rows).all() for rows in slab.values()):
                raise ValueError("it has NaN or infinite values")
        slab = {name: rows.reshape(-1, *shapes[name]) for name, rows in comm.bcast(slab).items()}
        cells = tree.query(slab["nodes"].mean(axis=1), distance_upper_bound=reach)[1]
        rows = np.flatnonzero(cells < domain.count)
        gaps = np.abs(slab["nodes"][rows] - nodes[cells[rows]]).max(axis=(1, 2))
        rows = rows[gaps <= slack[cells[rows]]]
        is_found[cells[rows]] = True
        for name, place in places.items():
            kept = rows[place[cells[rows]] >= 0]
            found[name][place[cells[kept]]] = slab[name][kept]
    if anywhere(comm, ~is_found):
        with together(comm):
            for cell in np.flatnonzero(~is_found)[:1]:
                raise ValueError(
                    f"{path} is from another mesh: it has no cell with the nodes of"
                    f" {domain.describe(cell)}, in their order."
                )
    return found
