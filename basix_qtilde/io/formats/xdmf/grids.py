"""The grids of an XDMF file: one mesh, its pieces, or DOLFINx's further grids of tags."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from basix_qtilde.io.contents import Block, Contents, Names, Points, joined
from basix_qtilde.io.errors import DamagedError, UnusableMeshError
from basix_qtilde.io.formats.labels import integers
from basix_qtilde.io.formats.tag_arrays import tags_among
from basix_qtilde.io.formats.xdmf.data_items import DataItems
from basix_qtilde.io.formats.xdmf.topologies import blocks_of, kind_of


def read_xdmf(path: Path, scratch: Path, tag_array: str | None) -> Contents:
    """Read the first step of the first grid as the mesh, and grids on its points as tags."""
    root = ElementTree.parse(path).getroot()
    grids = list(_first_step(root))
    geometries: dict[bytes, Element] = {}
    for grid in grids:
        kind_of(grid.findall("Topology")[0])
        for geometry in grid.findall("Geometry"):
            geometries.setdefault(ElementTree.tostring(geometry).strip(), geometry)
    if not geometries:
        raise UnusableMeshError("it has no grid with a topology and a geometry of its own")
    collections = [each for each in root.iter("Grid") if each.get("GridType") == "Collection"]
    in_pieces = len(geometries) > 1
    if in_pieces and not any(set(grids) <= set(each) for each in collections):
        raise UnusableMeshError("it holds more than one mesh")

    holders = [*geometries.values()]
    holders += [each for grid in grids for each in (*grid.findall("Topology"), *_attributes(grid))]
    items = [item for holder in holders for item in holder.findall("DataItem")]
    arrays = dict(zip(items, DataItems(root, path).read(items), strict=True))
    names = [attribute.get("Name") for grid in grids for attribute in _attributes(grid)]
    if tag_array is not None and tag_array not in names:
        raise UnusableMeshError(f"it has no cell array '{tag_array}', only {names}")

    blocks = [_blocks(grid, arrays, tag_array, grid is not grids[0]) for grid in grids]
    if not in_pieces:
        points = _points(holders[0], arrays)
        return Contents(points, [block for part in blocks for block in part], _names(grids[0]))
    own = [geometries[ElementTree.tostring(grid.findall("Geometry")[0]).strip()] for grid in grids]
    pairs = zip(own, blocks, strict=True)
    return joined([Contents(_points(geometry, arrays), part) for geometry, part in pairs])


def _first_step(parent: Element) -> Iterator[Element]:
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    for child in children[: 1 if parent.get("CollectionType") == "Temporal" else None]:
        if child.find("Topology") is not None:
            yield child
        yield from _first_step(child)


def _attributes(grid: Element) -> list[Element]:
    found = grid.findall("Attribute[@Center='Cell']")
    return [attribute for attribute in found if len(attribute.findall("DataItem")) == 1]


def _points(geometry: Element, arrays: dict[Element, NDArray]) -> Points:
    kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    parts = [arrays[item].astype(np.float64) for item in geometry.findall("DataItem")]
    if kind in ("X_Y", "X_Y_Z"):
        return np.column_stack([part.ravel() for part in parts])
    if kind not in ("XY", "XYZ"):
        raise UnusableMeshError(f"a geometry of type '{kind}' is not supported")
    (points,) = parts
    # The array's own shape counts where it has one: some writers call every geometry XYZ.
    width = points.shape[-1] if points.ndim > 1 and points.shape[-1] in (2, 3) else len(kind)
    return points.reshape(-1, width)


def _blocks(
    grid: Element, arrays: dict[Element, NDArray], tag_array: str | None, is_further: bool
) -> list[Block]:
    topology = grid.findall("Topology")[0]
    if (item := topology.find("DataItem")) is None:
        return []  # particles
    blocks = blocks_of(topology, integers(arrays[item], "a topology"))
    counts = [len(block.nodes) for block in blocks]
    cell_data, ids = {}, []
    for attribute in _attributes(grid):
        values = arrays[attribute.findall("DataItem")[0]]
        if values.size % max(sum(counts), 1):
            raise DamagedError(f"'{attribute.get('Name')}' does not have one entry for each cell")
        if (attribute.get("AttributeType") or attribute.get("Type", "")).lower() == "globalid":
            ids.append(attribute.get("Name", ""))
        if values.size:
            cell_data[attribute.get("Name", "")] = values.reshape(sum(counts), -1)
    # DOLFINx stores tags as floating-point numbers, so they are told by their grid.
    if tag_array is None and is_further and list(cell_data) == [grid.get("Name")]:
        tag_array = grid.get("Name")
    if tag_array is None or tag_array in cell_data:
        tags = tags_among(cell_data, tag_array, ids)
        for block, end in zip(blocks, np.cumsum(counts), strict=True):
            block.tags = None if tags is None else tags[end - len(block.nodes) : end]
    return blocks


def _names(grid: Element) -> Names:
    """The names of Gmsh's groups, as meshio stores them in a grid."""
    notes = [note.text or "" for note in grid.findall("Information")]
    return {
        entry.attrib["key"]: (int(entry.attrib["dim"]), int(entry.text or ""))
        for note in notes
        if "<map" in note
        for entry in ElementTree.fromstring(note)
    }
