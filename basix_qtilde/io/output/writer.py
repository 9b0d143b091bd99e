"""`write`: its arguments checked, and the ranks kept in step."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem
from dolfinx.mesh import Mesh

from basix_qtilde.io.node_order import CELL_TYPES
from basix_qtilde.io.output.pieces import Piece
from basix_qtilde.io.output.series import Series
from basix_qtilde.io.output.vtu import VtuFile, unfinished
from basix_qtilde.parallel.collective import together


def write(
    path: str | os.PathLike[str],
    *functions: fem.Function | None,
    time: float | None = None,
    compact: bool = False,
) -> Path:
    """Write functions for ParaView, at their full degree and with their jumps. Collective.

    Args:
        path: A ``.vtu`` file holds everything, gathered on rank 0. A ``.pvd`` file lists the pieces
            that each rank writes into a folder beside it. With neither suffix, ``.pvd`` is added.
        functions: Functions on one mesh, each stored under its ``name``. None is skipped.
        time: Add a step to the series in a ``.pvd`` file. The steps that it already has at this
            time or later are dropped, so running a program again replaces its series.
        compact: Write only the mesh's vertices, and each function's mean over each cell.

    Returns:
        The file to open in ParaView.

    Raises:
        ValueError: The suffix is another, or a function is in a mixed space or on another mesh.
        OSError: The file cannot be written.
    """
    path = Path(path)
    if path.suffix.lower() in (".bp", ".h5", ".pvtu", ".vtk", ".vtkhdf", ".xdmf", ".xmf"):
        raise ValueError(f"Cannot write {path}: use the suffix .pvd or .vtu.")
    if path.suffix.lower() not in (".pvd", ".vtu"):
        path = path.with_name(path.name + ".pvd")
    single_file = path.suffix.lower() == ".vtu"
    if time is not None and single_file:
        raise ValueError(f"Cannot write a time series to {path}: use the suffix .pvd.")
    if time is not None and not math.isfinite(time):
        raise ValueError(f"The time must be finite, not {time}.")

    fields = [function for function in functions if function is not None]
    mesh = _common_mesh(fields)
    piece = Piece(mesh, fields, compact)
    with together(mesh.comm):
        path.parent.mkdir(parents=True, exist_ok=True)
    if single_file:
        _write_gathered(path, piece, mesh.comm)
    else:
        _write_step(path, piece, mesh.comm, time)
    return path


def _common_mesh(functions: list[fem.Function]) -> Mesh:
    if not functions:
        raise ValueError("There is no function to write.")
    for function in functions:
        if not isinstance(function, fem.Function):
            raise TypeError(f"Expected a dolfinx.fem.Function, not {type(function).__name__}.")
        if function.ufl_element().is_mixed:
            raise ValueError(f"'{function.name}' is in a mixed space: write its split() parts.")
    mesh = functions[0].function_space.mesh
    if not all(_same_cells(function.function_space.mesh, mesh) for function in functions):
        raise ValueError("The functions of one file must be on the same mesh.")
    if mesh.topology.cell_type not in CELL_TYPES[2:]:
        cell = mesh.topology.cell_type.name
        raise ValueError(
            f"Only quadrilateral and hexahedral meshes are written, not a {cell} mesh."
        )
    return max((f.function_space.mesh for f in functions), key=lambda each: each.geometry.dim)


def _same_cells(mesh: Mesh, other: Mesh) -> bool:
    """A flat mesh with three coordinates counts as its copy with two."""
    return mesh is other or (
        mesh.topology.index_map(0) is other.topology.index_map(0)
        and mesh.geometry.dim != other.geometry.dim
    )


@contextlib.contextmanager
def _scratch_file(
    path: Path | None, piece: Piece, counts: tuple[int, int], comm: MPI.Comm
) -> Iterator[VtuFile | None]:
    """A file beside `path`, on the ranks that have one. It is gone afterwards, unless renamed."""
    file = None
    try:
        with together(comm):
            if path is not None:
                file = VtuFile(unfinished(path), piece, *counts)
        yield file
    finally:
        if file is not None and path is not None:
            with contextlib.suppress(OSError):
                file.close()
            unfinished(path).unlink(missing_ok=True)


def _write_gathered(path: Path, piece: Piece, comm: MPI.Comm) -> None:
    """Rank 0 takes one batch at a time, from one rank after another."""
    points, cells, rounds = zip(
        *comm.allgather((piece.point_count, piece.cell_count, piece.batch_count)), strict=True
    )
    batches = piece.batches()
    target = path if comm.rank == 0 else None
    with _scratch_file(target, piece, (sum(points), sum(cells)), comm) as file:
        for source in [rank for rank, count in enumerate(rounds) for _ in range(count)]:
            with together(comm):
                batch = next(batches) if comm.rank == source else None
            gathered: list = comm.gather(batch) if source else [batch]
            with together(comm):
                if file is not None:
                    file.add(gathered[source], sum(points[:source]))
        with together(comm):
            if file is not None:
                file.finish()
                unfinished(path).replace(path)


def _write_step(path: Path, piece: Piece, comm: MPI.Comm, time: float | None) -> None:
    """Write a .vtu for each rank, a .pvtu that joins them, and the .pvd that lists the steps."""
    with together(comm):
        series = Series(path, time) if comm.rank == 0 else None
    folder, step = comm.bcast(series and (series.folder, series.step))
    with together(comm):
        folder.mkdir(exist_ok=True)
    target = folder / f"{step}_rank{comm.rank}.vtu" if piece.cell_count else None

    with _scratch_file(target, piece, (piece.point_count, piece.cell_count), comm) as file:
        with together(comm):
            if file is not None:
                for batch in piece.batches():
                    file.add(batch)
                file.finish()
        with together(comm):
            if series is not None:
                series.drop_later_steps()
        with together(comm):
            if target is not None:
                unfinished(target).replace(target)
    sources = comm.gather(target and target.name)
    with together(comm):
        if series is not None:
            series.add(piece, list(filter(None, sources)))
