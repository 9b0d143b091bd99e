"""The members of a deck's node sets, element sets and surfaces."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from basix_qtilde.io.contents import Indices
from basix_qtilde.io.errors import DamagedError
from basix_qtilde.io.formats.abaqus.cards import Card
from basix_qtilde.io.formats.abaqus.model import Model, Scope
from basix_qtilde.io.formats.abaqus.records import label
from basix_qtilde.io.limits import LARGEST_LABEL

# A member of a surface is FACES * element + face. The sides are the faces from 1 to 6, and what
# a shell calls S1 is SHELL + 1.
ITSELF, FREE, SHELL, FACES = 0, 7, 8, 16
_NONE = np.empty(0, np.int64)


@dataclass
class Set:
    """A named set of "nodes", "elements" or "faces".

    Attributes:
        place: The card that first gave it members.
        is_plain: Whether a plain card gave it members, other than as INSTANCE.LABEL.
        is_whole: Whether it names what a *NODE or *ELEMENT card defines, or has a section.
        sources: The element sets that a surface is made from.
    """

    kind: str
    name: str
    scope: Scope
    place: int = -1
    is_plain: bool = False
    is_whole: bool = False
    is_internal: bool = False
    sources: list["Set"] = field(default_factory=list)
    _parts: list[Indices] = field(default_factory=list)

    @property
    def members(self) -> Indices:
        """Sorted, and each once."""
        if len(self._parts) != 1:
            self._parts = [np.unique(np.concatenate([_NONE, *self._parts]))]
        return self._parts[0]

    def add(self, members: Indices) -> None:
        self._parts = [*(self._parts or [_NONE]), members]
        if sum(map(len, self._parts[1:])) > 2 * len(self._parts[0]) + 1000:
            _ = self.members  # repeats must not pile up


class Sets:
    """All the sets of a model. Names are not case-sensitive."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._instances = {scope.name.upper(): scope for scope in model.scopes[:-1]}
        self._sets: dict[tuple[str, str, str], Set] = {}
        cards = [(place, card, scope) for scope in model.scopes for place, card in scope.cards]
        cards.sort(key=lambda entry: entry[0])
        for place, card, scope in cards:
            self._read(place, card, scope)

    @property
    def filled(self) -> list[Set]:
        """The sets that have members, in the order of the deck."""
        found = [each for each in self._sets.values() if each.place >= 0]
        return sorted(found, key=lambda each: each.place)

    def _read(self, place: int, card: Card, scope: Scope) -> None:
        options = card.options
        if card.keyword.endswith("SECTION") and (
            found := self._find("elements", options.get("ELSET", ""), scope)
        ):
            found.is_whole = True
        if card.keyword in ("NODE", "NSET"):
            kind, name = "nodes", options.get("NSET")
        elif card.keyword in ("ELEMENT", "ELSET"):
            kind, name = "elements", options.get("ELSET")
        elif card.keyword == "SURFACE" and options.get("TYPE", "E").upper()[:1] in ("E", "N"):
            kind = "faces" if options.get("TYPE", "E").upper()[0] == "E" else "nodes"
            name = options.get("NAME")
        else:
            return
        if not name:
            return
        target = self._sets.setdefault(
            (kind, scope.name.upper(), name.upper()), Set(kind, name, scope)
        )
        target.is_internal |= "INTERNAL" in options or name.startswith("_")
        scope = self._instances.get(options.get("INSTANCE", "").upper(), scope)

        parts: Iterable[Indices]
        if place in scope.listed:
            target.is_whole, parts = True, [scope.listed[place]]
        elif kind == "faces":
            parts = self._faces(card, scope, target)
        elif "GENERATE" in options:
            parts = (self._generated(kind, row, scope) for row in card.rows())
        elif card.keyword == "NSET" and "ELSET" in options:
            parts = [self.nodes_of(self._members("elements", [options["ELSET"]], scope))]
        else:
            rows = card.rows() if card.keyword != "SURFACE" else [row[:1] for row in card.rows()]
            parts = [self._members(kind, [word for row in rows for word in row], scope)]
        for members in parts:
            if len(members):
                target.add(members)
                target.place = place if target.place < 0 else target.place
                target.is_plain |= card.is_plain and not re.match(
                    r"\S*[^\d\s]\S*\.\d+\b", card.data
                )

    def nodes_of(self, elements: Indices) -> Indices:
        """Sorted, and each once."""
        blocks = self._model.blocks
        parts = [
            blocks[index].nodes[rows].ravel() for index, rows in self._model.by_block(elements)
        ]
        nodes = np.unique(np.concatenate([_NONE, *parts]))
        return nodes[nodes >= 0]

    def _scopes_for(self, scope: Scope) -> list[Scope]:
        only = self._model.only_instance
        return [scope, only] if only and not scope.name else [scope]

    def _qualified(self, word: str) -> tuple[Scope, str] | None:
        """INSTANCE.NAME, perhaps after the assembly's own name."""
        *outer, name = word.split(".")
        scope = self._instances.get(outer[-1].upper()) if outer else None
        scope = scope or (self._model.only_instance if outer and not word[0].isdigit() else None)
        return (scope, name) if scope else None

    def _find(self, kind: str, word: str, scope: Scope) -> Set | None:
        places = [(each, word) for each in self._scopes_for(scope)]
        for each, name in [*places, *filter(None, [self._qualified(word)])]:
            if found := self._sets.get((kind, each.name.upper(), name.upper())):
                return found
        return None

    def _members(self, kind: str, words: list[str], scope: Scope) -> Indices:
        """What labels and the names of sets refer to, sorted. Undefined labels are passed over."""
        labels, parts = [], [_NONE]
        for word in dict.fromkeys(words):
            if word.isdigit():
                labels.append(label(word))
            elif found := self._find(kind, word, scope):
                parts.append(found.members)
            elif (qualified := self._qualified(word)) and qualified[1].isdigit():
                parts.append(qualified[0].indices(kind, [label(qualified[1])]))
            else:
                warnings.warn(f"the set '{word[:80]}' is used before it is defined", stacklevel=1)
        missing = np.array(labels, dtype=np.int64)
        for each in self._scopes_for(scope):
            parts.append(each.indices(kind, missing))
            missing = missing[parts[-1] < 0]
        members = np.unique(np.concatenate(parts))
        return members[members >= 0]

    def _generated(self, kind: str, row: list[str], scope: Scope) -> Indices:
        # A range may reach far beyond the labels that there are.
        bounds = [
            min(int(word), LARGEST_LABEL) if word.isdigit() else label(word) for word in row[:3]
        ]
        first, last, step = [*bounds, *bounds[:1] * (len(bounds) == 1), 1][:3]
        if last < first:
            raise DamagedError(f"a set is generated from {first} down to {last}")
        for each in self._scopes_for(scope):
            if len(found := each.labels[kind].in_range(first, last, step or 1)):
                return found + each.starts[kind]
        return _NONE

    def _faces(self, card: Card, scope: Scope, surface: Set) -> list[Indices]:
        if "CROP" in card.options:
            warnings.warn(f"the cropped surface '{surface.name}' was left out", stacklevel=1)
            return []
        if "COMBINE" in card.options:
            words = [word for row in card.rows() for word in row]
            parts = [self._members("faces", [word], scope) for word in words]
            operation = {"I": np.intersect1d, "D": np.setdiff1d}.get(
                card.options["COMBINE"].upper()[:1]
            )
            return [operation(*parts[:2])] if operation else parts  # type: ignore[operator]
        by_face: dict[str, list[str]] = {}
        for word, *rest in card.rows():
            by_face.setdefault(rest[0].upper() if rest else "", []).append(word)
            if not word.isdigit() and (source := self._find("elements", word, scope)):
                surface.sources.append(source)
        parts = []
        for face, words in by_face.items():
            for index, rows in self._model.by_block(self._members("elements", words, scope)):
                code = self._face(face, self._model.shells[index], self._model.blocks[index].dim)
                if code is None:
                    warnings.warn(
                        f"the faces {face} of '{surface.name}' were left out", stacklevel=1
                    )
                else:
                    parts.append(FACES * (rows + self._model.starts[index]) + code)
        return parts

    def _face(self, name: str, is_shell: bool, dim: int) -> int | None:
        if dim < 2 or name in ("SPOS", "SNEG", "SP", "SN") or (is_shell and not name):
            return ITSELF
        if name in ("", "EDGE"):
            return FREE
        if not re.fullmatch(r"[SE][1-6]", name):
            return None
        side = int(name[1])
        if is_shell and name[0] == "S":
            return SHELL + side
        return side if side <= 2 * dim else None
