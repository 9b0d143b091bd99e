"""Abaqus input files: meshio reads the numbers, from keyword blocks tidied for it."""

import io
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import meshio
import numpy as np

from basix_qtilde.io.contents import CUBES, Block, Contents, Indices, block_from_meshio, plain_text
from basix_qtilde.io.errors import UnusableMeshError

# Abaqus has a type for each physics and integration rule; meshio knows a few for each shape.
_PLANE = r"(CPS|CPE|CPEG|CAX|CGAX|DC2D|DCC2D|DCAX|AC2D|ACAX|EMC2D|M3D|SFM3D|R3D|DS|S)"
_SOLID = r"(C3D|DC3D|DCC3D|AC3D|EMC3D|SC)"
_EQUIVALENT_TYPES = {
    **{_PLANE + "3": "CPS3", _PLANE + "4": "CPS4", _PLANE + "6": "CPE6"},
    **{_PLANE + "8": "S8R", _PLANE + "9": "S9R5"},
    **{_SOLID + "4": "C3D4", _SOLID + "6": "C3D6", _SOLID + "8": "C3D8"},
    **{_SOLID + "10": "C3D10", _SOLID + "20": "C3D20"},
}
# The vertices of sides 1, 2, ... of an element, in Basix's numbering.
_SIDES: dict[int, list[tuple[int, ...]]] = {
    2: [(0, 1), (1, 3), (2, 3), (0, 2)],
    3: [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 4, 5), (1, 3, 5, 7), (2, 3, 6, 7), (0, 2, 4, 6)],
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")


class _Card(NamedTuple):
    """A keyword line, and the data lines under it."""

    keyword: str
    options: dict[str, str]
    data: str

    def rows(self) -> list[list[str]]:
        return [re.findall(r'"[^"]*"|[^,\s]+', line) for line in self.data.splitlines()]


def read_abaqus(path: Path) -> Contents:
    """Read the elements, with element sets and element-based surfaces as groups."""
    cards = list(_cards(path))
    _refuse_what_would_be_misread(cards)
    nodes = "".join(card.data for card in cards if card.keyword == "NODE")
    elements = [card for card in cards if card.keyword == "ELEMENT"]
    if not nodes or not elements:
        raise UnusableMeshError(
            "it has no *NODE or no *ELEMENT block, so it is truncated or not a mesh"
        )

    # Every run of element numbers becomes a set for meshio to look up, named by its position.
    deck = ["*NODE\n" + re.sub(r",$", "", nodes, flags=re.M)]
    deck += [f"*ELEMENT, TYPE={_known_type(card)}\n{card.data}" for card in elements]
    for index, card in enumerate(cards):
        for label, numbers in _element_numbers(card).items():
            deck.append(f"*ELSET, ELSET={index}{label}\n{','.join(numbers)}\n")
    mesh = meshio.abaqus.read(io.StringIO("".join(deck)))
    for cells in mesh.cells:
        if cells.type == "line3":
            cells.data = cells.data[:, [0, 2, 1]]  # Abaqus lists the midpoint second
    contents = Contents(mesh.points, [block_from_meshio(cells) for cells in mesh.cells])
    _add_groups(contents, cards, mesh.cell_sets)
    return contents


def _cards(path: Path) -> Iterator[_Card]:
    text = re.sub(r"^(\*\*.*)?\n", "", _with_includes(path), flags=re.M)
    for line, data in re.findall(r"^\*(.*)\n((?:[^*].*\n)*)", text, flags=re.M):
        keyword, *options = line.split(",")
        pairs = (option.partition("=") for option in options)
        yield _Card(
            keyword.strip().upper(), {k.strip().upper(): v.strip(' \t"') for k, _, v in pairs}, data
        )


def _with_includes(path: Path) -> str:
    return re.sub(
        r"^\*INCLUDE\s*,\s*INPUT\s*=(.*)\n",
        lambda match: _with_includes(path.parent / match[1].strip(' "')),
        plain_text(path.read_bytes()),
        flags=re.M | re.I,
    )


def _refuse_what_would_be_misread(cards: list[_Card]) -> None:
    keywords = [card.keyword for card in cards]
    moved = any(card.keyword == "INSTANCE" and card.data for card in cards)
    if moved or keywords.count("PART") > 1 or keywords.count("INSTANCE") > 1:
        raise UnusableMeshError(
            "it has several parts or a moved instance; write it without parts and assemblies"
        )
    if keywords.count("PART") > keywords.count("END PART"):
        raise UnusableMeshError("it is truncated: *PART has no *END PART")
    for card in cards:
        if card.keyword in _GENERATORS and card.data:
            raise UnusableMeshError(
                f"*{card.keyword} is not supported; list every node and element"
            )
        if card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options:
            raise UnusableMeshError(f"*{card.keyword}, INPUT= is not supported; use *INCLUDE")
        if card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R":
            raise UnusableMeshError("only Cartesian coordinates are supported under *NODE")


def _known_type(card: _Card) -> str:
    name = card.options.get("TYPE", "").upper()
    for pattern, known in _EQUIVALENT_TYPES.items():
        if re.match(pattern + r"(?!\d)", name):
            return known
    return name


def _element_numbers(card: _Card) -> dict[str, list[str]]:
    """The elements that a set lists by number, or a surface for each of its sides."""
    numbers = defaultdict(list)
    for row in card.rows() if card.keyword in ("ELSET", "SURFACE") else []:
        if card.keyword == "SURFACE":
            if row[0].isdigit():
                numbers[row[-1].upper()].append(row[0])
        elif "GENERATE" in card.options:
            first, last, step = map(int, [*row, "1"][:3])
            numbers[""].extend(map(str, range(first, last + 1, step)))
        else:
            numbers[""].extend(filter(str.isdigit, row))
    return numbers


def _add_groups(contents: Contents, cards: list[_Card], listed: dict[str, list[Indices]]) -> None:
    """Number the groups of each dimension from one, in the order of the file."""
    blocks = list(contents.blocks)
    unread = iter(blocks)
    sets: dict[str, list[Block]] = defaultdict(list)
    spelling: dict[str, str] = {}
    helper_sets = set()

    def numbered(key: str) -> list[Block]:
        pairs = zip(blocks, listed.get(key, []), strict=False)
        return [Block(b.shape, b.dim, b.nodes[members]) for b, members in pairs if len(members)]

    def key_of(name: str) -> str:
        # Names are not case-sensitive, and an assembly refers to a set as INSTANCE.SET.
        key = name.strip('"').upper()
        return key if key in sets else key.rpartition(".")[2]

    for index, card in enumerate(cards):
        name = card.options.get("NAME" if card.keyword == "SURFACE" else "ELSET", "")
        members = []
        if card.keyword == "ELEMENT":
            members = [next(unread)]
        elif card.keyword == "ELSET":
            members = numbered(str(index))
            for word in (word for row in card.rows() for word in row if not word.isdigit()):
                members += sets.get(key_of(word), [])
        elif card.keyword == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            for side in _element_numbers(card):
                members += _sides(numbered(f"{index}{side}"), side)
            for row in card.rows():
                if not row[0].isdigit():
                    helper_sets.add(key_of(row[0]))
                    members += _sides(sets.get(key_of(row[0]), []), row[-1].upper())
        if name and members:
            # A surface may have the name of an element set.
            key = name.upper() + ("*" if card.keyword == "SURFACE" else "")
            sets[key] += members
            spelling.setdefault(key, name)

    # Gmsh adds a set for each curve, surface and volume to those of the user's groups.
    automatic = {key for key in sets if re.fullmatch(r"(Line|Surface|Volume)\d+", spelling[key])}
    groups = [key for key in sets if key not in helper_sets | automatic] or list(sets)
    counts = [0] * 4
    for key in groups:
        dim = max(block.dim for block in sets[key])
        counts[dim] += 1
        contents.names[spelling[key]] = (dim, counts[dim])
        contents.blocks += [
            Block(block.shape, dim, block.nodes, np.full(len(block.nodes), counts[dim]))
            for block in sets[key]
            if block.dim == dim
        ]


def _sides(blocks: list[Block], label: str) -> list[Block]:
    """Side "S3" or "E3" of some elements. Any other label means the elements themselves."""
    side = re.fullmatch(r"[SE](\d)", label)
    if side is None:
        return blocks
    return [
        Block(
            CUBES[block.dim - 1],
            block.dim - 1,
            block.nodes[:, list(_SIDES[block.dim][int(side[1]) - 1])],
        )
        for block in blocks
        if block.shape in CUBES[2:]
    ]
