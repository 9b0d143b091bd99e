"""The elements of an XDMF Topology."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

from basix_qtilde.io.contents import Block, Indices, block_of
from basix_qtilde.io.errors import DamagedError, UnusableMeshError
from basix_qtilde.io.formats.labels import run_of_rows

# A name may be followed by a count of nodes, as in Hexahedron_20.
_NAMES = {
    **{"polyvertex": ("vertex", 1), "polyline": ("line", 2), "edge": ("line", 2)},
    **{"polygon": ("polygon", 0), "triangle": ("triangle", 3), "tri": ("triangle", 3)},
    **{"quadrilateral": ("quad", 4), "quad": ("quad", 4)},
    **{"tetrahedron": ("tetra", 4), "tet": ("tetra", 4), "pyramid": ("pyramid", 5)},
    **{"wedge": ("wedge", 6), "hexahedron": ("hexahedron", 8), "hex": ("hexahedron", 8)},
}
# The codes of a Mixed topology. The first three are followed by their count of nodes.
_CODES = {
    **{1: ("vertex", 0), 2: ("line", 0), 3: ("polygon", 0), 4: ("triangle", 3), 5: ("quad", 4)},
    **{6: ("tetra", 4), 7: ("pyramid", 5), 8: ("wedge", 6), 9: ("hexahedron", 8)},
    **{34: ("line", 3), 35: ("quad", 9), 36: ("triangle", 6), 37: ("quad", 8)},
    **{38: ("tetra", 10), 39: ("pyramid", 13), 40: ("wedge", 15), 41: ("wedge", 18)},
    **{48: ("hexahedron", 20), 49: ("hexahedron", 24), 50: ("hexahedron", 27)},
}


def kind_of(topology: Element) -> str:
    """A topology's type in lower case, which must be one that is read."""
    kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    name, _, count = kind.partition("_")
    if (name not in _NAMES and name != "mixed") or (count and not count.isdigit()):
        raise UnusableMeshError(f"a topology of type '{kind}' is not supported")
    if topology.get("Order"):
        raise UnusableMeshError("a topology with an Order of its own is not supported")
    return kind


def blocks_of(topology: Element, values: Indices) -> list[Block]:
    """The elements, in their order."""
    name, _, count = kind_of(topology).partition("_")
    base = int(topology.get("BaseOffset", "0"))
    if name == "mixed":
        return [block_of(shape, nodes - base) for shape, nodes in _mixed(values.ravel())]
    shape, width = _NAMES[name]
    if count or name.startswith("poly"):
        width = int(count or topology.get("NodesPerElement") or width or values.shape[-1])
    if width < 1 or values.size % width or (values.ndim > 1 and values.shape[-1] not in (1, width)):
        raise DamagedError(f"its topology does not have {width} nodes for each element")
    shape = "quad" if (shape, width) == ("polygon", 4) else shape
    return [block_of(shape, values.reshape(-1, width) - base)]


def _mixed(values: Indices) -> Iterator[tuple[str, Indices]]:
    position = 0
    while position < len(values):
        code = int(values[position])
        if code not in _CODES:
            raise UnusableMeshError(f"it has cells of XDMF type {code}, which are not supported")
        shape, width = _CODES[code]
        head = 1 if width else 2
        width = width or max(int(values[position + 1]), 1)
        rows = run_of_rows(values, position, head + width, slice(head), len(values))
        position += rows.size
        yield "quad" if (shape, width) == ("polygon", 4) else shape, rows[:, head:]
