"""AVS UCD files, through meshio."""

import io
import re
from pathlib import Path

import meshio
import numpy as np

from basix_qtilde.io.contents import Contents, block_of, shape_of
from basix_qtilde.io.errors import DamagedError, UnusableMeshError
from basix_qtilde.io.formats.text import plain_text
from basix_qtilde.io.limits import check_claim

_NODE_COUNTS = {"pt": 1, "line": 2, "tri": 3, "quad": 4, "tet": 4, "pyr": 5, "prism": 6, "hex": 8}
_HEADER = re.compile(r"(?:#.*\n|\n)*(\d+)[ \t]+(\d+)(?:[ \t]+\d+){3}\n")


def is_ucd(text: str) -> bool:
    """UCD files share the suffix .inp with Abaqus."""
    return _HEADER.match(text) is not None


def read_ucd(path: Path, scratch: Path) -> Contents:
    """The material number of each element is its tag."""
    text = plain_text(path.read_bytes())
    header = _HEADER.match(text)
    if header is None:
        raise UnusableMeshError(
            "it does not start with the five counts of a UCD file. UCD files that are binary, or"
            " have time steps, are not supported"
        )
    points, cells = int(header[1]), int(header[2])
    lines = [line for line in text[header.end() :].lower().split("\n") if line[:1] not in "#"]
    check_claim(points + cells, "nodes and cells", len(lines))
    if not points or not cells:
        raise UnusableMeshError("it has no cells")
    for line in lines[points : points + cells]:
        words = line.split()
        if len(words) > 2 and words[2][0].isalpha() and words[2] not in _NODE_COUNTS:
            raise UnusableMeshError(f"it has cells of type '{words[2]}', which are not supported")
        if len(words) < 3 or len(words) != 3 + _NODE_COUNTS.get(words[2], -1):
            raise DamagedError(f"'{line[:80]}' is not a cell")
    try:  # without the data that follow the mesh
        mesh_only = "\n".join([f"{points} {cells} 0 0 0", *lines[: points + cells]])
        mesh = meshio.avsucd.read(io.StringIO(mesh_only))
    except KeyError as error:
        raise UnusableMeshError("a cell refers to a node that the file does not define") from error
    blocks = [block_of(shape_of(each.type), each.data) for each in mesh.cells]
    for block, materials in zip(blocks, mesh.cell_data["avsucd:material"], strict=True):
        block.tags = np.asarray(materials, dtype=np.int64)
    return Contents(mesh.points, blocks)
