"""Exodus II files: netCDF's classic form through SciPy, and its HDF5 form through h5py."""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import netcdf_file

from basix_qtilde.io.contents import CUBES, Block, Contents, NodeSet, Points, add_name, block_of
from basix_qtilde.io.errors import DamagedError, UnusableMeshError
from basix_qtilde.io.formats.apart import call_h5py
from basix_qtilde.io.formats.labels import integers
from basix_qtilde.io.formats.text import padded_name
from basix_qtilde.io.node_order import listed_order

# The values of each variable, and its attributes.
Variables = dict[str, tuple[NDArray, dict[str, Any]]]

_VARIABLES = r"coord[xyz]?|connect\d+|(elem|side)_ss\d+|node_ns\d+|(eb|ss|ns)_(prop1|names)"
_SHAPES = {
    **{"HEX": "hexahedron", "TET": "tetra", "WED": "wedge", "PYR": "pyramid", "TRI": "triangle"},
    **{"QUA": "quad", "SHE": "quad", "NSI": "polygon", "NFA": "polyhedron"},
    **{"BAR": "line", "BEA": "line", "TRU": "line", "EDG": "line", "ROD": "line"},
    **{"SPH": "vertex", "CIR": "vertex"},
}
_ORDER = listed_order(
    "000 200 220 020 002 202 222 022 100 210 120 010 001 201 221 021 102 212 122 012"
    " 111 110 112 011 211 101 121"
)
# The vertices of sides 1, 2, ... in Basix's numbering.
_SIDES: dict[str, list[tuple[int, ...]]] = {
    "line": [(0,), (1,)],
    "quad": [(0, 1), (1, 3), (2, 3), (0, 2)],
    "hexahedron": [
        (0, 1, 4, 5),
        (1, 3, 5, 7),
        (2, 3, 6, 7),
        (0, 2, 4, 6),
        (0, 1, 2, 3),
        (4, 5, 6, 7),
    ],
}


def read_exodus(path: Path, scratch: Path) -> Contents:
    """Element blocks and side sets become groups, with their own numbers and names."""
    variables = _variables(path)
    columns = [variables[name][0] for name in ("coordx", "coordy", "coordz") if name in variables]
    if not columns and "coord" not in variables:
        raise UnusableMeshError("it has no coordinates, so it is not an Exodus mesh")
    points = np.column_stack(columns) if columns else variables["coord"][0].T
    contents = Contents(points.astype(np.float64), [])

    kinds, listed = [], list(_entities(variables, "eb", "connect"))
    for index, tag, _ in listed:
        nodes, attributes = variables[f"connect{index}"]
        kinds.append(padded_name(attributes.get("elem_type", b"")).upper())
        nodes = integers(nodes, f"block {tag}") - 1
        contents.blocks.append(_block(kinds[-1], nodes, points.shape[1]))

    # A block of facets may have the number of a side set.
    n = max((block.dim for block in contents.blocks), default=0)
    side_sets = [tag for _, tag, _ in _entities(variables, "ss", "elem_ss")]
    spare = max([0, *side_sets, *(tag for _, tag, _ in listed)])
    block_names = []
    for block, (_, tag, name) in zip(contents.blocks, listed, strict=True):
        if block.dim < n and tag in side_sets:
            spare += 1
            name, tag = name or f"block_{tag}", spare
        block.tags = np.full(len(block.nodes), tag)
        if name:
            block_names.append((name, block.dim, tag))
    _add_side_sets(contents, variables, kinds, n)
    for name, dim, tag in block_names:
        add_name(contents.names, name, dim, tag)
    for index, tag, name in _entities(variables, "ns", "node_ns"):
        nodes = integers(variables[f"node_ns{index}"][0], f"node set {tag}") - 1
        contents.node_sets.append(NodeSet(name or f"nodelist_{tag}", nodes, tag))
    return contents


def _variables(path: Path) -> Variables:
    with path.open("rb") as stream:
        start = stream.read(4)
    if start == b"\x89HDF":
        return call_h5py("Exodus in netCDF-4", "tree", [path], str(path), _VARIABLES)
    if start == b"CDF\x05":
        raise UnusableMeshError("netCDF's form CDF-5 is not supported; use `nccopy -k nc4`")
    if start not in (b"CDF\x01", b"CDF\x02"):
        raise UnusableMeshError("it is not a netCDF file, as Exodus files are")
    # From memory, where a read cannot ask for more than there is.
    with netcdf_file(io.BytesIO(path.read_bytes())) as file:
        return {
            name: (variable.data, {"elem_type": getattr(variable, "elem_type", b"")})
            for name, variable in file.variables.items()
            if re.fullmatch(_VARIABLES, name)
        }


def _entities(variables: Variables, kind: str, data: str) -> Iterator[tuple[int, int, str]]:
    """The index, number and name of each block or set that is not empty."""
    matches = [re.fullmatch(data + r"(\d+)", name) for name in variables]
    numbers, names = (variables.get(f"{kind}_{key}", [None])[0] for key in ("prop1", "names"))
    for index in sorted(int(match[1]) for match in matches if match):
        tag = index if numbers is None else int(numbers[index - 1])
        yield index, tag, "" if names is None else padded_name(names[index - 1])


def _block(kind: str, nodes: NDArray, coordinates: int) -> Block:
    if kind[:3] not in _SHAPES:
        raise UnusableMeshError(f"it has elements of type '{kind}', which are not supported")
    shape, nodes = _SHAPES[kind[:3]], nodes.reshape(len(nodes), -1)
    if shape == "quad":  # a shell may also be a line in the plane, or a triangle in space
        others = {2: "line", 3: "line" if coordinates == 2 else "triangle", 6: "triangle"}
        shape = others.get(nodes.shape[1], shape)
    if (shape, nodes.shape[1]) in (("quad", 5), ("hexahedron", 9)):
        nodes = nodes[:, :-1]  # a centre, which does not shape the cell
    return block_of(shape, nodes, _ORDER)


def _add_side_sets(contents: Contents, variables: Variables, kinds: list[str], n: int) -> None:
    blocks = list(contents.blocks)
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    sets = []
    for index, tag, name in _entities(variables, "ss", "elem_ss"):
        elements, sides = (
            integers(variables[f"{key}_ss{index}"][0], f"side set {tag}") - 1
            for key in ("elem", "side")
        )
        if np.any((elements < 0) | (elements >= starts[-1]) | (sides < 0)):
            raise DamagedError(f"side set {tag} refers to an element or side that there is not")
        sets.append((tag, name, elements, sides, np.searchsorted(starts, elements, "right") - 1))
    quads = [index for index, kind in enumerate(kinds) if kind.startswith("QUA")]
    used = {int(side) + 1 for *_, sides, owners in sets for side in sides[np.isin(owners, quads)]}
    shells = ("SHE", "BEA", "QUA") if _quads_are_shells(used, contents.points) else ("SHE", "BEA")

    for tag, name, elements, sides, owners in sets:
        parts = []
        for owner, side in np.unique(np.column_stack([owners, sides]), axis=0):
            block = blocks[owner]
            if block.shape not in _SIDES:
                continue
            local = _SIDES[block.shape]
            if kinds[owner].startswith(shells):  # sides 1 and 2 are the element's front and back
                local = [tuple(range(2**block.dim))] * 2 + local
            if side >= len(local):
                raise DamagedError(f"side set {tag} has side {side + 1} of a {block.shape}")
            members = elements[(owners == owner) & (sides == side)] - starts[owner]
            part = Block(CUBES[len(local[side]) // 2], block.nodes[members][:, list(local[side])])
            parts.append(part.group(slice(None), tag, yields=part.dim == block.dim))

        # A shell has its block's tag, so the faces of one whole block are another name for that.
        if name and parts and all(part.yields for part in parts):
            block, start = blocks[owners[0]], starts[owners[0]]
            if np.array_equal(np.unique(elements), start + np.arange(len(block.nodes))):
                assert block.tags is not None
                add_name(contents.names, name, block.dim, int(block.tags[0]))
                continue
        for part in sorted(parts, key=lambda part: -part.dim):
            if part.dim == n:
                warnings.warn(
                    f"the faces of shells (sides 1 and 2) in side set {name or tag!r} are cells,"
                    " which have their blocks' tags, and were left out",
                    stacklevel=1,
                )
                continue
            contents.blocks.append(part)
            if name:
                add_name(contents.names, name, part.dim, tag)


def _quads_are_shells(used: set[int], points: Points) -> bool:
    """Some writers number the sides of a QUAD block as a shell's, which only 5 or 6 can show."""
    if used and used <= {3, 4} and points.shape[1] == 3:
        warnings.warn(
            "its sides 3 and 4 were read as a quadrilateral's last two edges; a shell's would be"
            " the first two",
            stacklevel=1,
        )
    return bool(used & {5, 6})
