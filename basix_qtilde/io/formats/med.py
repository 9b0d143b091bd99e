"""Salome's MED files, through h5py."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from basix_qtilde.io.contents import Block, Contents, Indices, NodeSet, add_name, block_of
from basix_qtilde.io.errors import UnusableMeshError
from basix_qtilde.io.formats.apart import call_h5py
from basix_qtilde.io.formats.labels import integers
from basix_qtilde.io.formats.text import padded_name
from basix_qtilde.io.node_order import listed_order

# The values of each dataset, and the attributes of each dataset or group, by its path.
Tree = dict[str, tuple[Any, dict[str, Any]]]

_NAME_LENGTH = 80
_TYPES = {
    **{"PO1": ("vertex", 1), "SE2": ("line", 2), "SE3": ("line", 3), "SE4": ("line", 4)},
    **{"TR3": ("triangle", 3), "TR6": ("triangle", 6), "TR7": ("triangle", 7)},
    **{"QU4": ("quad", 4), "QU8": ("quad", 8), "QU9": ("quad", 9)},
    **{"TE4": ("tetra", 4), "T10": ("tetra", 10), "PY5": ("pyramid", 5), "P13": ("pyramid", 13)},
    **{"PE6": ("wedge", 6), "P15": ("wedge", 15), "P18": ("wedge", 18)},
    **{"HE8": ("hexahedron", 8), "H20": ("hexahedron", 20), "H27": ("hexahedron", 27)},
}
_ORDER = listed_order(
    "000 020 220 200 002 022 222 202 010 120 210 100 012 122 212 102 001 021 221 201"
    " 110 011 121 211 101 112 111"
)


def read_med(path: Path, scratch: Path) -> Contents:
    """The groups of each dimension are numbered from one, in the order of their names."""
    with path.open("rb") as stream:
        if b"\x89HDF" not in stream.read(4100):
            raise UnusableMeshError("it is not an HDF5 file, as MED files are")
    tree: Tree = call_h5py("MED", "tree", [path], str(path), r"(ENS_MAA|FAS)/.*")
    meshes = [name for name in tree if re.fullmatch(r"ENS_MAA/[^/]+", name)]
    if len(meshes) != 1:
        names = [name.partition("/")[2] for name in meshes]
        raise UnusableMeshError(f"it holds the meshes {names}, and must hold one")
    mesh, attributes = meshes[0], tree[meshes[0]][1]
    if attributes.get("TYP", 0) != 0:
        raise UnusableMeshError("structured MED grids are not supported; export it as unstructured")
    if attributes.get("REP", 0) in (1, 2):
        raise UnusableMeshError("only Cartesian coordinates are supported")
    # Since version 3 the arrays are under a time step.
    steps = sorted(name.removesuffix("/NOE/COO") for name in tree if name.endswith("/NOE/COO"))
    if not steps:
        raise UnusableMeshError("its mesh has no nodes")
    step = steps[0]
    coordinates, about = tree[f"{step}/NOE/COO"]
    contents = Contents(coordinates.reshape(-1, int(about["NBR"])).T.astype(np.float64), [])

    families = []
    for name in tree:
        if re.fullmatch(re.escape(step) + r"/(MAI/[^/]+|(FAC|ARE)/[^/]+/NOD)", name):
            name = name.removesuffix("/NOD")  # faces and edges may be listed apart from the cells
            contents.blocks.append(_block(tree, name))
            families.append(_families(tree, name, len(contents.blocks[-1].nodes)))
    _add_groups(contents, families, _groups(tree, mesh, "ELEME"))
    of_nodes = _families(tree, f"{step}/NOE", len(contents.points))
    for name, members in _groups(tree, mesh, "NOEUD").items():
        contents.node_sets.append(NodeSet(name, np.flatnonzero(np.isin(of_nodes, members))))
    return contents


def _block(tree: Tree, name: str) -> Block:
    kind = name.rpartition("/")[2]
    if kind not in _TYPES:
        what = {"POG": "polygons", "PO2": "polygons", "POE": "polyhedra"}.get(kind, f"{kind} cells")
        raise UnusableMeshError(f"it has {what}, and the elements need quadrilaterals or hexahedra")
    if f"{name}/NOD" not in tree:
        raise UnusableMeshError("cells that are given by their faces are not supported")
    shape, width = _TYPES[kind]
    nodes = integers(tree[f"{name}/NOD"][0], kind).reshape(width, -1).T
    return block_of(shape, nodes - 1, _ORDER)


def _families(tree: Tree, name: str, count: int) -> Indices:
    """An entity belongs to one family, and a family to any number of groups."""
    values: NDArray = tree.get(f"{name}/FAM", [np.zeros(count)])[0]
    return integers(values, "a list of families").reshape(count)


def _groups(tree: Tree, mesh: str, kind: str) -> dict[str, list[int]]:
    """The families of each group of elements or nodes."""
    folder = rf"(FAS/{re.escape(mesh.partition('/')[2])}|{re.escape(mesh)}/FAS)"
    # Version 2.1 has no folder for each kind, and tells them apart by the family's sign.
    folder += rf"/({kind}/|(?!ELEME/|NOEUD/|FAMILLE_ZERO/))"
    groups = defaultdict(list)
    for path, (names, _) in tree.items():
        if re.fullmatch(folder + ".+/GRO/NOM", path):
            family = int(tree[path.removesuffix("/GRO/NOM")][1]["NUM"])
            letters = names.tobytes()
            # Version 2 has a zero byte after the last name.
            for start in range(0, len(letters) - 1, _NAME_LENGTH):
                groups[padded_name(letters[start : start + _NAME_LENGTH])].append(family)
    return dict(sorted(groups.items()))


def _add_groups(contents: Contents, families: list[Indices], groups: dict[str, list[int]]) -> None:
    pairs = list(zip(contents.blocks, families, strict=True))
    for dim in range(3, -1, -1):
        own, tag = [pair for pair in pairs if pair[0].dim == dim], 0
        for name, members in groups.items():
            found = [block.group(np.isin(family, members), tag + 1) for block, family in own]
            if any(len(block.nodes) for block in found):
                tag += 1
                contents.blocks += found
                add_name(contents.names, name, dim, tag)
        if tag == 0:  # some converters store their tags as families of no group
            contents.blocks += [
                Block(block.shape, block.nodes[family != 0], np.abs(family[family != 0]))
                for block, family in own
            ]
