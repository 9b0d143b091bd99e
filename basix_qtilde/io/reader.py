"""Mesh files as distributed DOLFINx meshes with their tags."""

import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.graph
import dolfinx.mesh
import numpy as np
from dolfinx.io import distribute_entity_data
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import GhostMode

from basix_qtilde.io.checked_mesh import CheckedMesh, checked_mesh
from basix_qtilde.io.contents import Contents
from basix_qtilde.io.errors import DamagedError, UnusableMeshError, summary
from basix_qtilde.io.formats.abaqus.deck import read_inp
from basix_qtilde.io.formats.exodus import read_exodus
from basix_qtilde.io.formats.gmsh.msh_files import read_gmsh
from basix_qtilde.io.formats.med import read_med
from basix_qtilde.io.formats.ucd import read_ucd
from basix_qtilde.io.formats.vtk.vtk_files import read_vtk
from basix_qtilde.io.formats.xdmf.grids import read_xdmf
from basix_qtilde.io.node_order import degree_of, geometry_element
from basix_qtilde.parallel.collective import together

_READERS_WITH_ARRAYS = {
    **dict.fromkeys((".vtk", ".vtu", ".vts", ".vtr", ".vti", ".vtp"), read_vtk),
    **dict.fromkeys((".pvtu", ".pvts", ".pvtr", ".pvti"), read_vtk),
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
}
_READERS_WITH_GROUPS = {
    **dict.fromkeys((".msh", ".msh2", ".msh22", ".msh4", ".msh40", ".msh41"), read_gmsh),
    **dict.fromkeys((".exo", ".e", ".ex2", ".exii", ".g", ".gen"), read_exodus),
    **dict.fromkeys((".med", ".rmed", ".mmed"), read_med),
    **dict.fromkeys((".ucd", ".avs"), read_ucd),
    ".inp": read_inp,
}


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    ghost_mode: GhostMode = GhostMode.shared_facet,
    tag_array: str | None = None,
    merge_points: bool | None = None,
) -> MeshData:
    """Read a mesh of quadrilaterals or hexahedra, with its tags and group names. Collective.

    Args:
        path: A Gmsh, Abaqus, Exodus, MED, AVS UCD, VTK or XDMF file, which rank 0 reads.
        comm: The ranks to spread the mesh over.
        ghost_mode: Whether a rank also holds the cells next to its own.
        tag_array: The cell array that holds the tags of a VTK or XDMF file, where it has several.
        merge_points: True joins points that coincide. False keeps the walls between cells that
            touch without sharing their points. By default they are kept, with a warning.

    Returns:
        The mesh, its tags (None for a dimension that has none) and its named groups.

    Raises:
        OSError: The file cannot be opened.
        ValueError: It is damaged, too large, or holds another kind of mesh.
        ImportError: It needs vtk, h5py or gmsh, and that is missing.
    """
    path = Path(path).expanduser()
    whole = None
    notes: list[str] = []
    with together(comm):
        if comm.rank == 0:
            whole, notes = _load(path, tag_array, merge_points)
    # Warned on every rank, since a filter may turn a warning into an error.
    for note in comm.bcast(notes):
        warnings.warn(f"{path}: {note}.", stacklevel=2)
    return _distribute(whole, comm, ghost_mode)


def _load(
    path: Path, tag_array: str | None, merge_points: bool | None
) -> tuple[CheckedMesh, list[str]]:
    """The mesh and the warnings about it, or an error that names the file."""
    with path.open("rb") as stream:
        if not stream.read(1):
            raise ValueError(f"Cannot read {path}: it is empty.")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", UserWarning)
            mesh = checked_mesh(_contents(path, tag_array), merge_points)
    except ImportError as error:
        raise ImportError(f"Cannot read {path}: {error}.") from error
    except Exception as error:
        raise ValueError(f"Cannot read {path}: {_cause(error)}.") from error
    causes: dict[tuple[str, int], dict[str, None]] = {}
    for each in caught:
        causes.setdefault((each.filename, each.lineno), {})[str(each.message)] = None
    return mesh, [_listed([*messages]) for messages in causes.values()]


def _listed(messages: list[str], most: int = 5) -> str:
    more = len(messages) - most
    return "; ".join(messages[:most]) + f"; and {more} more of this kind" * (more > 0)


def _cause(error: Exception) -> str:
    """Our own explanation, or what a library tripped over."""
    if isinstance(error, UnusableMeshError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "it needs more memory than there is"
    return str(DamagedError(summary(error)))


def _contents(path: Path, tag_array: str | None) -> Contents:
    suffix = path.suffix.lower()
    with tempfile.TemporaryDirectory() as scratch:
        if suffix in _READERS_WITH_ARRAYS:
            return _READERS_WITH_ARRAYS[suffix](path, Path(scratch), tag_array)
        if suffix in _READERS_WITH_GROUPS:
            if tag_array is not None:
                raise UnusableMeshError("tag_array applies to VTK and XDMF files only")
            return _READERS_WITH_GROUPS[suffix](path, Path(scratch))
    if suffix == ".geo":
        raise UnusableMeshError(f"it is a Gmsh script; mesh it first, with `gmsh -3 {path.name}`")
    raise UnusableMeshError(
        "its name must end in .msh, .inp, .exo, .med, .ucd, .xdmf, .vtk, .vtu, .pvtu, .vts, .vtr"
        " or .vti"
    )


def _graph_partitioner(mesh: CheckedMesh) -> Any:
    """DOLFINx's default, unless that may be ParMETIS and hang for want of an edge."""
    graph: Any = dolfinx.graph
    if mesh.has_inner_facet:
        return graph.partitioner()

    def deal_out(comm: MPI.Comm, parts: int, cells: Any, _: bool) -> Any:
        return dolfinx.cpp.graph.AdjacencyList_int32(
            np.arange(cells.num_nodes, dtype=np.int32) % parts
        )

    return deal_out


def _distribute(whole: CheckedMesh | None, comm: MPI.Comm, ghost_mode: GhostMode) -> MeshData:
    # The other ranks contribute arrays of the same widths, with no rows.
    empty = whole and CheckedMesh(
        whole.points[:0],
        whole.cells[:0],
        {dim: (vertices[:0], values[:0]) for dim, (vertices, values) in whole.tags.items()},
        whole.names,
        whole.has_inner_facet,
    )
    empty = comm.bcast(empty)
    local = whole or empty
    assert local is not None

    n = local.points.shape[1]
    partitioner = dolfinx.mesh.create_cell_partitioner(_graph_partitioner(local), ghost_mode, 2)
    mesh = dolfinx.mesh.create_mesh(
        comm,
        local.cells,
        geometry_element(n, degree_of(n, local.cells.shape[1])),
        local.points,
        partitioner if comm.size > 1 else None,
    )
    tags: list[dolfinx.mesh.MeshTags | None] = [None] * 4
    for dim, (vertices, values) in local.tags.items():
        mesh.topology.create_connectivity(dim, n)
        entities, local_values = distribute_entity_data(mesh, dim, vertices, values)
        meshtags = dolfinx.mesh.meshtags_from_entities(
            mesh, dim, dolfinx.graph.adjacencylist(entities), local_values.astype(np.int32)
        )
        meshtags.name = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")[n - dim]
        tags[n - dim] = meshtags
    groups = {name: PhysicalGroup(*group) for name, group in local.names.items()}
    return MeshData(mesh, tags[0], tags[1], tags[2], tags[3], groups)
