"""Gmsh's MSH files, through meshio where it can read them."""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import meshio
import numpy as np
from meshio.gmsh import _gmsh40, _gmsh41

from basix_qtilde.io.contents import CUBES, Block, Contents, block_from_meshio, plain_text
from basix_qtilde.io.errors import UnusableMeshError
from basix_qtilde.io.formats.gmsh_converter import NO_GMSH, UNGROUPED
from basix_qtilde.io.node_order import degree_of, gmsh_order
from basix_qtilde.parallel.children import child_environment

_FORMAT = re.compile(
    rb"^\$MeshFormat\s+(?P<version>[\d.]+)\s+(?P<binary>[01])\s+(?P<size>\d+)", re.M
)
_ENTITIES = re.compile(rb"^\$Entities\n(?P<body>.*?)\$EndEntities\n", re.M | re.S)


def read_gmsh(path: Path, scratch: Path) -> Contents:
    """Read any version of the format, as text or binary."""
    data = path.read_bytes()
    header = _FORMAT.search(data)
    if header is None or header["binary"] == b"0":
        data = re.sub(r"\n{2,}", "\n", plain_text(data)).encode()
    # Gmsh would run a file that starts in any other way as a script.
    if not data.startswith((b"$MeshFormat", b"$Comments", b"$NOD")):
        raise UnusableMeshError("it is not a Gmsh mesh, which starts with $MeshFormat")
    if not re.search(rb"\$(EndElements|ENDELM)\b", data) or not re.search(
        rb"\$(End|END)\w+\s*\Z", data[-200:]
    ):
        raise UnusableMeshError("it is truncated, or was saved before the geometry was meshed")

    if not data.startswith(b"$NOD") and b"\n$PartitionedEntities\n" not in data:
        try:
            return _read_with_meshio(data, scratch)
        except Exception as error:
            obstacle = f"meshio fails on it with {error!r}"
    else:
        obstacle = "it is partitioned, or in MSH version 1"
    return _read_with_meshio(_convert_with_gmsh(data, scratch, obstacle), scratch)


def _read_with_meshio(data: bytes, scratch: Path) -> Contents:
    header = _FORMAT.search(data)
    if header is None:
        raise UnusableMeshError("its $MeshFormat section is damaged")
    groups, data = _split_off_entities(data, header, scratch)
    if header["version"] == b"4":
        # Gmsh writes version 4.0 as "4", which meshio takes for 4.1.
        data = data[: header.end("version")] + b".0" + data[header.end("version") :]
    copy = scratch / "meshio.msh"
    copy.write_bytes(data)
    mesh = meshio.gmsh.read(copy)
    names = {name: (int(dim), int(tag)) for name, (tag, dim) in mesh.field_data.items()}
    return Contents(mesh.points, list(_blocks(mesh, groups)), names)


def _split_off_entities(
    data: bytes, header: re.Match[bytes], scratch: Path
) -> tuple[list[dict[int, list[int]]] | None, bytes]:
    """The physical tags of each entity of a version 4 file, by dimension, and the other sections.

    Given the whole file, meshio keeps only one group of an entity, and fails if it has none.
    """
    section = _ENTITIES.search(data)
    if section is None:
        return None, data
    copy = scratch / "entities"
    copy.write_bytes(section["body"] + b"$EndEntities\n")
    is_text = header["binary"] == b"0"
    with copy.open("rb") as stream:
        if float(header["version"]) == 4:
            groups = _gmsh40._read_entities(stream, is_text)
        else:
            groups, _ = _gmsh41._read_entities(stream, is_text, int(header["size"]))
    return groups, data[: section.start()] + data[section.end() :]


def _blocks(mesh: meshio.Mesh, groups: list[dict[int, list[int]]] | None) -> Iterator[Block]:
    for index, cells in enumerate(mesh.cells):
        if len(cells) == 0:
            continue
        block = block_from_meshio(cells)
        # meshio puts only the cells of degree one and two into VTK's order.
        if block.shape in CUBES[2:] and block.nodes.shape[1] > 3**block.dim:
            order = gmsh_order(block.dim, degree_of(block.dim, block.nodes.shape[1]))
            block.nodes = cells.data[:, order].astype(np.int64)
        yield block

        if groups is not None:
            entity = mesh.cell_data["gmsh:geometrical"][index][0]
            # A negative tag only asks for the reverse orientation.
            for tag in groups[block.dim].get(entity, []):
                yield Block(block.shape, block.dim, block.nodes, np.full(len(cells), abs(tag)))
        elif "gmsh:physical" in mesh.cell_data:
            tags = np.abs(mesh.cell_data["gmsh:physical"][index]).astype(np.int64)
            tagged = (tags != 0) & (tags != UNGROUPED)
            yield Block(block.shape, block.dim, block.nodes[tagged], tags[tagged])


def _convert_with_gmsh(data: bytes, scratch: Path, obstacle: str) -> bytes:
    """Have Gmsh save the mesh again, in a process whose crash or exit cannot take ours along."""
    # Gmsh runs NAME.opt when it opens NAME, so it is given a copy with nothing beside it.
    source, target = scratch / "original.msh", scratch / "converted.msh"
    source.write_bytes(data)
    converter = Path(__file__).with_name("gmsh_converter.py")
    result = subprocess.run(
        [sys.executable, "-P", converter, source, target],
        env=child_environment(),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    reason = result.stderr.strip().rpartition("\n")[2].replace(str(source), "the file")
    if result.returncode == NO_GMSH:
        raise ImportError(
            f"{obstacle}. Unless it is damaged, Gmsh's Python module can read it, but that does not"
            f" load ({reason}). Install gmsh and its system libraries, or save the mesh as MSH 4.1"
            " without partitions or parametric coordinates"
        )
    if result.returncode != 0:
        raise UnusableMeshError(f"it is damaged: {obstacle}, and Gmsh with '{reason or 'a crash'}'")
    return target.read_bytes()
