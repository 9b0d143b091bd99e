"""The nodes and elements of a deck: its parts, placed by their instances, and its assembly."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from basix_qtilde.io.contents import Block, Indices, Points, block_of
from basix_qtilde.io.errors import DamagedError, UnusableMeshError
from basix_qtilde.io.formats.abaqus import records
from basix_qtilde.io.formats.abaqus.cards import Card
from basix_qtilde.io.formats.labels import Labels
from basix_qtilde.io.limits import check_size
from basix_qtilde.io.node_order import listed_order

_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_ORDER = listed_order(
    "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021"
    " 111 110 112 101 211 121 011"
)


@dataclass
class Scope:
    """An instance, or the assembly: each numbers its own nodes and elements, and names its sets.

    Attributes:
        name: Empty for the assembly, which also holds whatever is in no part.
        cards: Each with its place in the deck.
        placement: The data lines of *INSTANCE.
        labels: Of "nodes" and of "elements".
        starts: The model's index of its first node and element.
        listed: The model's indices of what each *NODE and *ELEMENT card defines.
    """

    name: str
    cards: list[tuple[int, Card]] = field(default_factory=list)
    placement: str = ""
    labels: dict[str, Labels] = field(default_factory=dict)
    starts: dict[str, int] = field(default_factory=dict)
    listed: dict[int, Indices] = field(default_factory=dict)

    def indices(self, kind: str, labels: list[int] | Indices) -> Indices:
        """The model's indices of "nodes" or "elements", and -1 for labels that are not defined."""
        found = self.labels[kind].positions(labels)
        return np.where(found >= 0, found + self.starts[kind], -1)


class Model:
    """The elements of all scopes, in one numbering.

    Attributes:
        scopes: The instances, and last the assembly.
        blocks: One for each *ELEMENT card of a type that we use.
        shells: Whether each holds shells.
        starts: The index of each one's first element, and the count of all.
    """

    def __init__(self, cards: list[Card]) -> None:
        _refuse_what_would_be_misread(cards)
        self.scopes = _scopes(cards)
        lines = [card.data.count("\n") * (card.keyword == "ELEMENT") for card in cards]
        check_size(sum(lines[place] for scope in self.scopes for place, _ in scope.cards))
        self.blocks: list[Block] = []
        self.shells: list[bool] = []
        self.starts = [0]
        points: list[Points] = []
        for scope in self.scopes:
            points.append(_nodes(scope, sum(map(len, points))))
            self._add_elements(scope)
        self.points = np.concatenate(points)

    @property
    def only_instance(self) -> Scope | None:
        """What the assembly's plain labels and names fall back on."""
        return self.scopes[0] if len(self.scopes) == 2 else None

    def by_block(self, elements: Indices) -> Iterator[tuple[int, Indices]]:
        """Sorted elements as (block, indices within it)."""
        ends = np.searchsorted(elements, self.starts)
        for index in np.flatnonzero(np.diff(ends)).tolist():
            yield index, elements[ends[index] : ends[index + 1]] - self.starts[index]

    def _add_elements(self, scope: Scope) -> None:
        scope.starts["elements"], labels = self.starts[-1], [np.empty(0, np.int64)]
        for place, card in scope.cards:
            if card.keyword != "ELEMENT":
                continue
            if "TYPE" not in card.options:
                raise DamagedError("an *ELEMENT has no TYPE")
            name = "".join(card.options["TYPE"].split()).upper()
            kind = records.element_type(name)
            scope.listed[place] = np.empty(0, np.int64)
            # Lines that name their nodes as INSTANCE.LABEL tie bodies together.
            is_tie = kind and kind.shape == "line" and any(map(str.isalpha, card.data))
            if kind is None or is_tie:
                if not is_tie and not records.is_discrete(name):
                    warnings.warn(f"the elements of type {name} were left out", stacklevel=1)
                continue
            table = records.element_records(card.data, kind.nodes)
            nodes = scope.indices("nodes", table[:, 1:])
            if not scope.name and self.only_instance:
                nodes = np.where(
                    nodes < 0, self.only_instance.indices("nodes", table[:, 1:]), nodes
                )
            # A line's midpoint comes second.
            nodes = nodes[:, [0, -1]] if kind.shape == "line" else nodes
            self.blocks.append(block_of(kind.shape, nodes, _ORDER))
            self.shells.append(kind.is_shell)
            scope.listed[place] = self.starts[-1] + np.arange(len(table))
            self.starts.append(self.starts[-1] + len(table))
            labels.append(table[:, 0])
        scope.labels["elements"] = Labels(np.concatenate(labels))


def _refuse_what_would_be_misread(cards: list[Card]) -> None:
    keywords = [card.keyword for card in cards]
    if "NODE" not in keywords or "ELEMENT" not in keywords:
        raise UnusableMeshError("it has no *NODE or no *ELEMENT block, so it holds no mesh")
    ends_in_the_mesh = keywords[-1] in ("PART", "NODE", "ELEMENT", "NSET", "ELSET")
    if keywords.count("PART") > keywords.count("ENDPART") and ends_in_the_mesh:
        raise UnusableMeshError("it is truncated: *PART has no *END PART")
    for card in cards:
        if card.keyword in _GENERATORS and card.data:
            raise UnusableMeshError(
                f"*{card.keyword} is not supported; list every node and element"
            )
        if card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R":
            raise UnusableMeshError("only Cartesian coordinates are supported under *NODE")
        for option in {"OFFSET", "FILE", "LIBRARY"} & set(card.options):
            if card.keyword in ("ELEMENT", "INSTANCE"):
                raise UnusableMeshError(f"*{card.keyword} with {option} is not supported")


def _scopes(cards: list[Card]) -> list[Scope]:
    assembly = current = Scope("")
    parts: dict[str, Scope] = {}
    instances = []
    for place, card in enumerate(cards):
        name = card.options.get("NAME") or f"{card.keyword.title()}-{place}"
        if card.keyword == "PART":
            current = parts.setdefault(name.upper(), Scope(name))
        elif card.keyword == "INSTANCE":
            part = card.options.get("PART", "")
            if part.upper() not in parts and (part or len(parts) != 1):
                raise DamagedError(f"the instance {name} is of a part '{part}' that it lacks")
            source = parts[part.upper()] if part else next(iter(parts.values()))
            current = Scope(name, list(source.cards), card.data)
            instances.append(current)
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = assembly
        else:
            current.cards.append((place, card))
    return [*(instances or parts.values()), assembly]


def _nodes(scope: Scope, start: int) -> Points:
    labels, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    places = [place for place, card in scope.cards if card.keyword == "NODE"]
    for _, card in scope.cards:
        if card.keyword == "NODE":
            numbers, coordinates = records.node_records(card.data)
            labels.append(numbers)
            points.append(coordinates)
    scope.starts["nodes"], scope.labels["nodes"] = start, Labels(np.concatenate(labels))
    for place, numbers in zip(places, labels[1:], strict=True):
        scope.listed[place] = scope.indices("nodes", numbers)
    return _placed(np.concatenate(points), scope.placement)


def _placed(points: Points, placement: str) -> Points:
    """A translation, and then a rotation by so many degrees about the line through two points."""
    lines = [[records.real(word) for word in line.split(",")] for line in placement.splitlines()]
    if lines:
        points = points + np.array([*lines[0], 0, 0][:3])
    if len(lines) > 1:
        values = np.array([*lines[1], *[0] * 6][:7])
        origin, axis, angle = values[:3], values[3:6] - values[:3], values[6]
        if angle and not np.any(axis):
            raise DamagedError("an instance is rotated about an axis of no length")
        if angle:
            turn = Rotation.from_rotvec(angle * axis / np.linalg.norm(axis), degrees=True)
            points = origin + (points - origin) @ turn.as_matrix().T
    return points
