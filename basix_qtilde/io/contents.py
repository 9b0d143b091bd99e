"""What a mesh file holds, in the same form for every format."""

import codecs
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import meshio
import numpy as np
from numpy.typing import NDArray

from basix_qtilde.io.errors import UnusableMeshError
from basix_qtilde.io.node_order import vtk_order

Indices = NDArray[np.int64]

CUBES = ("vertex", "line", "quad", "hexahedron")
_VTK_LAGRANGE_TYPES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
_TAG_ARRAYS = (
    *("gmsh:physical", "cellentityids", "material", "materialid", "materialids", "materials"),
    *("region", "regionid", "subdomain", "subdomains", "cell_tags", "tags", "medit:ref"),
)


@dataclass
class Block:
    """Elements of one type, of any dimension.

    Attributes:
        shape: meshio's name without the node count: "line", "quad", "triangle" and so on.
        nodes: Shape (elements, nodes); in Basix's order for quadrilaterals and hexahedra.
        tags: One for each element, or None. An element in several groups is listed once for each.
    """

    shape: str
    dim: int
    nodes: Indices
    tags: Indices | None = None


@dataclass
class Contents:
    """Points, elements, and the (dimension, tag) of each named group."""

    points: NDArray[np.float64]
    blocks: list[Block]
    names: dict[str, tuple[int, int]] = field(default_factory=dict)


def block_from_meshio(cells: meshio.CellBlock, tags: Indices | None = None) -> Block:
    """Convert elements whose nodes are in VTK's order."""
    shape = cells.type.removeprefix("VTK_LAGRANGE_").lower().rstrip("0123456789")
    shape = _VTK_LAGRANGE_TYPES.get(shape, shape)
    if shape == "polyhedron":
        raise UnusableMeshError("it has general polyhedra, and the elements need hexahedra")
    nodes = np.asarray(cells.data, dtype=np.int64)
    if shape in CUBES[2:] and len(nodes):
        nodes = nodes[:, vtk_order(cells.dim, nodes.shape[1])]
    return Block(shape, cells.dim, nodes, tags)


def blocks_tagged_by_array(mesh: meshio.Mesh, tag_array: str | None) -> Iterator[Block]:
    """The elements of a format that has no groups, tagged by one of its cell arrays."""
    name = tag_array or _guess_tag_array(mesh)
    arrays: Sequence = mesh.cell_data.get(name, [None] * len(mesh.cells))
    for cells, values in zip(mesh.cells, arrays, strict=True):
        if values is not None and not _holds_tags(values):
            raise UnusableMeshError(
                f"the cell array '{name}' does not hold one integer for each cell"
            )
        yield block_from_meshio(cells, None if values is None else values.ravel().astype(np.int64))


def _holds_tags(values: NDArray) -> bool:
    return values.size == len(values) and bool(np.all(values == np.round(values)))


def _guess_tag_array(mesh: meshio.Mesh) -> str | None:
    usable = [name for name, arrays in mesh.cell_data.items() if all(map(_holds_tags, arrays))]
    customary = [name for name in usable if name.lower() in _TAG_ARRAYS]
    integers = [
        name
        for name in usable
        if mesh.cell_data[name][0].dtype.kind in "iu" and not name.startswith(("vtk", "gmsh:"))
    ]
    candidates = customary or integers
    if len(candidates) > 1:
        warnings.warn(f"no tags were read; choose tag_array from {candidates}", stacklevel=1)
    return candidates[0] if len(candidates) == 1 else None


def plain_text(data: bytes) -> str:
    """Decode a text file as editors and Windows save it, with no blanks around its lines."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    elif data[:8].count(0) == 4:
        text = data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            warnings.warn("the text is not UTF-8, so names were read as Windows-1252", stacklevel=1)
            text = data.decode("cp1252", errors="replace")
    lines = text.rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return "\n".join(line.strip() for line in lines).strip() + "\n"
