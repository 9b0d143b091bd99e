"""The data lines of *NODE and *ELEMENT, and what the element types mean."""

import io
import re
from typing import NamedTuple

import numpy as np

from basix_qtilde.io.contents import Indices, Points
from basix_qtilde.io.errors import DamagedError, UnusableMeshError
from basix_qtilde.io.limits import LARGEST_LABEL

# There is a type for each physics and integration rule. The number is the count of nodes.
_PLANE = r"(?:CPS|CPE|CPEG|CAX|CGAX|DC2D|DCC2D|DCAX|DCCAX|AC2D|ACAX|EMC2D|F2D)(\d+)"
_SHELL = r"(?:M3D|SFM3D|R3D|DS|US|S)(\d+)"
_SOLID = r"(?:C3D|DC3D|DCC3D|AC3D|EMC3D|FC3D|F3D|Q3D|EC3D|SC|CSS)(\d+)"
_LINE = r"(?:T2D|T3D|DC1D|DCC1D|AC1D|R2D|RB2D|RB3D|RAX)(\d)"
_BEAM = r"(?:B|PIPE)[23]([123])"
_FACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_SOLIDS = {
    **{4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge"},
    **{8: "hexahedron", 20: "hexahedron", 27: "hexahedron"},
}
# Masses, springs, couplings and networks, which take up no room.
_DISCRETE = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|D?GAP|DCOUP|CONN|JOINT|ITS|D$"


class ElementType(NamedTuple):
    """A shell differs from a plane element in how its sides are named."""

    shape: str
    nodes: int
    is_shell: bool = False


def element_type(name: str) -> ElementType | None:
    """The element type of a name, or None for a type that is not read."""
    name = {"STRI3": "S3", "STRI65": "S6"}.get(name, name)
    for pattern, shapes in (_PLANE, _FACES), (_SHELL, _FACES), (_SOLID, _SOLIDS):
        if (match := re.match(pattern, name)) and int(match[1]) in shapes:
            return ElementType(shapes[int(match[1])], int(match[1]), pattern == _SHELL)
    if (match := re.match(_LINE, name)) and match[1] in "23":
        return ElementType("line", int(match[1]))
    if match := re.match(_BEAM, name):
        return ElementType("line", 3 if match[1] == "2" else 2)
    return None


def is_discrete(name: str) -> bool:
    """Whether leaving out elements of this type can leave no hole."""
    return re.match(_DISCRETE, name) is not None


def real(word: str) -> float:
    """Parse a number as Fortran does: 1.5D3 and 1.5+3 are numbers, and a blank is zero."""
    text = "".join(word.split()).upper().replace("D", "E")
    try:
        return float(re.sub(r"(?<=[\d.])(?=[+-]\d)", "E", text) or 0)
    except ValueError:
        if text.startswith("<"):
            raise UnusableMeshError(
                f"parameters such as {word.strip()} are not supported"
            ) from None
        raise DamagedError(f"'{word.strip()[:40]}' is not a number") from None


def label(word: str) -> int:
    """The number of a node or an element."""
    if not re.fullmatch(r"\s*\+?[0-9]+\.?\s*", word):
        raise DamagedError(f"'{word.strip()[:40]}' is not the number of a node or an element")
    if len(word.strip()) > 40 or (value := int(word.strip().rstrip("."))) >= LARGEST_LABEL:
        raise UnusableMeshError(f"the number {word.strip()[:40]} is beyond the limit of 2⁵³")
    return value


def node_records(data: str) -> tuple[Indices, Points]:
    """Labels, and three coordinates each. Numbers after those are the node's normal."""
    table = _regular(data, float)
    if table is not None and np.all((table[:, 0] % 1 == 0) & (np.abs(table[:, 0]) < LARGEST_LABEL)):
        return table[:, 0].astype(np.int64), np.pad(table, [(0, 0), (0, 3)])[:, 1:4]
    rows = [line.split(",") if "," in line else line.split() for line in data.split("\n")]
    rows = [row for row in rows if any(word.strip() for word in row)]
    points = [[real(word) for word in [*row, "", "", ""][1:4]] for row in rows]
    return np.array([label(row[0]) for row in rows], np.int64), np.reshape(points, (-1, 3))


def element_records(data: str, nodes: int) -> Indices:
    """Rows of a label and `nodes` labels of nodes. Further nodes are ignored, as CalculiX does."""
    joined = data.replace(",\n", ",") if nodes > 15 else data  # a line has 16 entries at most
    table = _regular(joined, np.int64)
    if table is not None and table.shape[1] == 1 + nodes:
        return table
    records: list[list[int]] = []
    surplus_goes_on = False
    for line in data.split("\n"):
        row = [label(word) for word in re.findall(r"[^,\s]+", line)]
        if records and (len(records[-1]) <= nodes or (surplus_goes_on and len(row) <= nodes)):
            records[-1] += row
        elif row:
            records.append(row)
        surplus_goes_on = bool(records) and len(records[-1]) >= 16 > nodes and line.endswith(",")
        if len(row) > nodes and records[-1] is not row:
            raise DamagedError(f"element {records[-1][0]} has fewer than {nodes} nodes")
    if records and len(records[-1]) <= nodes:
        raise DamagedError(f"element {records[-1][0]} has fewer than {nodes} nodes")
    return np.array([row[: 1 + nodes] for row in records], np.int64).reshape(-1, 1 + nodes)


def _regular(data: str, dtype: type) -> np.ndarray | None:
    """The quick way, for lines of equally many plain numbers."""
    if not data.strip(", \n"):
        return None
    try:
        lines = io.StringIO(data.replace(",\n", "\n"))
        return np.loadtxt(lines, dtype, comments=None, delimiter=",", ndmin=2)
    except (ValueError, OverflowError):
        return None
