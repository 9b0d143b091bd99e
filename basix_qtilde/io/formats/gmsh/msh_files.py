"""MSH files, section by section. Gmsh itself converts the rare kinds."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from basix_qtilde.io.contents import Block, Contents, Indices, Names, Points, add_name
from basix_qtilde.io.errors import DamagedError, UnusableMeshError
from basix_qtilde.io.formats.apart import call_apart
from basix_qtilde.io.formats.gmsh import sections
from basix_qtilde.io.formats.gmsh.stream import Stream
from basix_qtilde.io.formats.labels import Labels
from basix_qtilde.io.formats.text import plain_text

_FORMAT = re.compile(
    rb"^\$MeshFormat\s+(?P<version>\d(\.\d+)?)\s+(?P<binary>[01])\s+(?P<size>\d+).*\n", re.M
)
_START = re.compile(rb"^\$(\w+)[ \t\r]*\n", re.M)
_NAME = re.compile(r"""(-?\d)\s+(-?\d+)\s+(?:"(.*)"|'(.*)'|(\S+)).*""")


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
    if obstacle := _why_gmsh_is_needed(data):
        data = _converted(data, scratch, obstacle)
    return _parse(data)


def _why_gmsh_is_needed(data: bytes) -> str | None:
    if data.startswith(b"$NOD"):
        return "it is in MSH version 1"
    header = _FORMAT.search(data)
    if header and header["version"][:1] in b"13":
        return f"it is in MSH version {header['version'].decode()}"
    if b"\n$PartitionedEntities\n" in data:
        return "it is partitioned"
    if b"\n$ParametricNodes\n" in data:
        return "it has $ParametricNodes"
    if re.search(rb'\n\$PhysicalNames\n\d+\n\d+\s+"', data):
        return "its names have no dimensions"
    return None


def _converted(data: bytes, scratch: Path, obstacle: str) -> bytes:
    # Gmsh runs NAME.opt when it opens NAME, so it is given a copy with nothing beside it.
    source, target = scratch / "original.msh", scratch / "converted.msh"
    source.write_bytes(data)
    try:
        call_apart(
            "gmsh_converter", "convert", [source], str(source), str(target), sections.UNGROUPED
        )
    except ImportError as error:
        raise ImportError(
            f"{obstacle}. Gmsh's Python module can read that, but does not load ({error}). Install"
            " gmsh and its system libraries, or save the mesh as MSH 4.1 without partitions"
        ) from None
    return target.read_bytes()


def _parse(data: bytes) -> Contents:
    header = _FORMAT.search(data)
    if header is None:
        raise DamagedError("its $MeshFormat is not a version and two integers")
    version, types = float(header["version"]), None
    if not 2 <= version <= 4.1:
        raise UnusableMeshError(f"MSH version {version} is not supported")
    if header["binary"] == b"1":
        order = "<" if data[header.end()] == 1 else ">"  # the integer 1 follows the header
        size = "u4" if header["size"] == b"4" else "u8"
        types = {"int": order + "i4", "size": order + size, "double": order + "f8"}

    names: Names = {}
    groups: sections.Groups = {}
    nodes: list[tuple[Indices, Points]] = [(np.empty(0, int), np.empty((0, 3)))]
    blocks: list[Block] = []
    for name, body in _sections(data):
        if name == "PhysicalNames":
            names = _names(body)
        elif name == "Entities":
            groups = sections.entities(Stream(name, body, types), version)
        elif name in ("Nodes", "Elements"):
            count, _, rest = body.partition(b"\n")  # in version 2 it is text even in a binary file
            stream = Stream(name, body if version >= 4 else rest, types)
            if name == "Nodes" and version >= 4:
                nodes += sections.nodes_4(stream, version)
            elif name == "Nodes":
                nodes += sections.nodes_2(stream, int(count))
            elif version >= 4:
                blocks += sections.elements_4(stream, version, groups)
            else:
                blocks += sections.elements_2(stream, int(count))
            if not stream.is_spent:
                raise DamagedError(f"${name} holds more than it announces")
    labels, points = (np.concatenate(parts) for parts in zip(*nodes, strict=True))
    lookup = Labels(labels)
    for block in blocks:
        block.nodes = lookup.positions(block.nodes)
    for name, (dim, tag) in names.items():
        if dim < 0:  # how Gmsh saves a name from a file that gave it no dimension
            dims = [block.dim for block in blocks if block.tags is not None and tag in block.tags]
            names[name] = (max(dims, default=dim), tag)
    return Contents(points, blocks, names)


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while start := _START.search(data, position):
        position = data.find(b"$End" + start[1], start.end())
        if position < 0:
            raise DamagedError(f"${start[1].decode()} has no end")
        yield start[1].decode(), data[start.end() : position]
        position += 1


def _names(body: bytes) -> Names:
    names: Names = {}
    # Where groups of two dimensions have one name, the later keeps it.
    for line in reversed(plain_text(body).split("\n")[1:-1]):
        match = _NAME.fullmatch(line)
        if match is None:
            raise DamagedError(
                f"'{line[:80]}' in $PhysicalNames is not a dimension, a tag and a name"
            )
        add_name(names, match[3] or match[4] or match[5] or "", int(match[1]), int(match[2]))
    return dict(reversed(names.items()))
