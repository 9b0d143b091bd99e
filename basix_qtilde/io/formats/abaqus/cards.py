"""The keyword lines of a deck with their data, by the rules of its syntax."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from basix_qtilde.io.errors import DamagedError, UnusableMeshError
from basix_qtilde.io.formats.text import plain_text

# The keywords that shape a mesh, each with its parameters. Both may be abbreviated.
_PARAMETERS = {
    "NODE": ("NSET", "INPUT", "SYSTEM"),
    "ELEMENT": ("TYPE", "ELSET", "INPUT", "OFFSET", "FILE"),
    "NSET": ("NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"),
    "ELSET": ("ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"),
    "SURFACE": ("NAME", "TYPE", "COMBINE", "CROP", "INTERNAL"),
    "PART": ("NAME",),
    "INSTANCE": ("NAME", "PART", "LIBRARY"),
    "INCLUDE": ("INPUT",),
    **dict.fromkeys(("ASSEMBLY", "ENDPART", "ENDINSTANCE", "ENDASSEMBLY"), ()),
    **dict.fromkeys(("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"), ()),
}
_FIELD = re.compile(r'(?:"[^"]*"|[^,"])+')
_INCLUDE = re.compile(r"^\*[ \t]*INCL\w*[ \t]*,\s*I\w*[ \t]*=(.*)\n", re.M | re.I)
_DEEPEST_INCLUDE, _MOST_REPEATS = 20, 1000


class Card(NamedTuple):
    """A keyword line, and the data lines under it.

    Attributes:
        keyword: In full and in upper case, without blanks; so are the keys of `options`.
        is_plain: Whether the keyword, and the name of what it defines, are spelt out on one line.
    """

    keyword: str
    options: dict[str, str]
    data: str
    is_plain: bool

    def rows(self) -> list[list[str]]:
        """The words of each data line, without empty ones."""
        rows = (re.findall(r'(?:"[^"]*"|[^,\s"])+', line) for line in self.data.split("\n"))
        return [[word.replace('"', "") for word in row] for row in rows if row]


class _Files:
    """Reads included files, and refuses includes that would not end."""

    def __init__(self, deck: Path) -> None:
        self._deck = deck
        self._reads: dict[Path, int] = {}

    def text(self, path: Path, depth: int = 0) -> str:
        key = path.resolve()
        self._reads[key] = self._reads.get(key, 0) + 1
        if depth > _DEEPEST_INCLUDE or self._reads[key] > _MOST_REPEATS:
            raise UnusableMeshError(
                f"{path.name} includes itself, or is beyond the limits of {_DEEPEST_INCLUDE} levels"
                f" and {_MOST_REPEATS} inclusions"
            )
        text = re.sub(r"^(\*\*.*)?\n", "", plain_text(path.read_bytes()), flags=re.M)
        return _INCLUDE.sub(lambda match: self.text(self.find(match[1], path), depth + 1), text)

    def find(self, name: str, beside: Path) -> Path:
        name = name.strip(' \t",')
        for folder in beside.parent, self._deck.parent:
            for path in folder / name, folder / name.replace("\\", "/"):
                if path.is_file():
                    return path
        raise UnusableMeshError(f"the file {beside.parent / name} that it includes is missing")


def cards_of(path: Path) -> Iterator[Card]:
    """Every card, with the files that it includes in place."""
    files = _Files(path)
    for text in re.split(r"^\*", files.text(path), flags=re.M)[1:]:
        first, _, data = text.partition("\n")
        spelt = _squeezed(first.partition(",")[0])
        keyword = _in_full(spelt, tuple(_PARAMETERS), 4)
        known, line = _PARAMETERS.get(keyword, ()), first
        while line.endswith(",") and _continues(data.partition("\n")[0], known):
            more, _, data = data.partition("\n")
            line += more
        options = {}
        for field in _FIELD.findall(line)[1:]:
            name, _, value = field.partition("=")
            options[_in_full(_squeezed(name), known, 1)] = value.strip(' \t"')
        if keyword == "INCLUDE":
            raise DamagedError("an *INCLUDE has no INPUT")
        if keyword in ("NODE", "ELEMENT") and "INPUT" in options:
            data = files.text(files.find(options["INPUT"], path)) + data
        named = re.search(r",\s*(ELSET|NAME)\s*=", first, re.I)
        yield Card(keyword, options, data, spelt == keyword and named is not None)


def _squeezed(word: str) -> str:
    return "".join(word.split()).upper()


def _in_full(word: str, words: tuple[str, ...], shortest: int) -> str:
    matches = [each for each in words if each.startswith(word)]
    return matches[0] if len(matches) == 1 and len(word) >= shortest else word


def _continues(line: str, known: tuple[str, ...]) -> bool:
    """Whether a line after a comma holds parameters. CalculiX's decks have data there too."""
    fields = _FIELD.findall(line)
    return bool(fields) and all(
        "=" in field or _in_full(_squeezed(field), known, 3) in known for field in fields
    )
