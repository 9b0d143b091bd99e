"""XDMF files, with one grid or with DOLFINx's further grids of tags."""

import os
import pickle
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from xml.etree import ElementTree

import meshio

from basix_qtilde.io.contents import Contents, blocks_tagged_by_array
from basix_qtilde.io.errors import UnusableMeshError
from basix_qtilde.parallel.children import child_environment


def read_xdmf(path: Path, scratch: Path, tag_array: str | None) -> Contents:
    """Read the first grid as the mesh, and those that share its points as tags."""
    root = ElementTree.parse(path).getroot()
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometries = [geometry for grid in grids for geometry in grid.findall("Geometry")]
    if not geometries:
        raise UnusableMeshError("it has no grid with a topology and a geometry")
    if len({ElementTree.tostring(geometry).strip() for geometry in geometries}) > 1:
        raise UnusableMeshError("it holds more than one mesh")
    for item in root.iter("DataItem"):
        if item.get("Format") in ("HDF", "Binary"):
            item.text = str(path.resolve().parent / (item.text or "").strip())
            heavy_data = Path(
                item.text.rsplit(":", 1)[0] if item.get("Format") == "HDF" else item.text
            )
            if not heavy_data.is_file():
                raise UnusableMeshError(f"its data file {heavy_data} is missing")

    meshes = [_read_grid(grid, geometries[0], scratch) for grid in grids]
    arrays = [name for mesh in meshes for name in mesh.cell_data]
    if tag_array is not None and tag_array not in arrays:
        raise UnusableMeshError(f"it has no cell array '{tag_array}', only {arrays}")
    blocks = [block for mesh in meshes for block in blocks_tagged_by_array(mesh, tag_array)]
    if len(meshes) > 1:
        # DOLFINx stores tags as floating-point numbers, so they are told by their grid.
        for mesh, grid in zip(meshes[1:], grids[1:], strict=True):
            if tag_array is None and list(mesh.cell_data) == [grid.get("Name")]:
                blocks.extend(blocks_tagged_by_array(mesh, grid.get("Name")))
    names = {name: (int(dim), int(tag)) for name, (tag, dim) in meshes[0].field_data.items()}
    return Contents(meshes[0].points, blocks, names)


def _read_grid(
    grid: ElementTree.Element, geometry: ElementTree.Element, scratch: Path
) -> meshio.Mesh:
    """meshio reads only files with a single grid, so hand it one."""
    root = ElementTree.Element("Xdmf", Version="3.0")
    single = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid")
    (topology,) = grid.findall("Topology")
    cell_type = topology.get("TopologyType") or topology.get("Type", "")
    topology.attrib = {"TopologyType": cell_type.capitalize()}
    if "Type" not in geometry.attrib:
        geometry.attrib.setdefault("GeometryType", "XYZ")
    single.extend([geometry, topology, *grid.findall("Attribute[@Center='Cell']")])
    single.extend(note for note in grid.findall("Information") if "<map" in (note.text or ""))
    copy = scratch / "grid.xdmf"
    ElementTree.ElementTree(root).write(copy)
    return _read_apart(copy, scratch / "grid.pickle")


def _read_apart(source: Path, target: Path) -> meshio.Mesh:
    """In a process of its own: once PETSc is loaded, h5py binds to PETSc's HDF5, and fails."""
    if find_spec("h5py") is None:
        raise ImportError("XDMF needs the package h5py: pip install h5py")
    script = (
        "import meshio, pathlib, pickle, sys; "
        "pathlib.Path(sys.argv[2]).write_bytes(pickle.dumps(meshio.xdmf.read(sys.argv[1])))"
    )
    result = subprocess.run(
        [sys.executable, "-P", "-c", script, source, target],
        env={**child_environment(), "PYTHONPATH": os.pathsep.join(sys.path)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if result.returncode != 0:
        reason = result.stderr.strip().rpartition("\n")[2]
        raise UnusableMeshError(f"it is truncated or damaged ({reason or 'meshio crashed'})")
    return pickle.loads(target.read_bytes())
