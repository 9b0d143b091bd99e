"""Functions as VTK files, for ParaView."""

import html
import math
import os
from pathlib import Path
from typing import Any, cast
from xml.etree import ElementTree

from mpi4py import MPI

import meshio
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_qtilde.coefficients.samplers import compile_expression
from basix_qtilde.io.node_order import CELL_TYPES, geometry_element, old_vtk_order
from basix_qtilde.parallel.collective import together

_LAGRANGE_CELLS = {2: "VTK_LAGRANGE_QUADRILATERAL", 3: "VTK_LAGRANGE_HEXAHEDRON"}


def write(
    path: str | os.PathLike[str], *functions: fem.Function | None, time: float | None = None
) -> Path:
    """Write functions for ParaView, at their full degree and with their jumps. Collective.

    Args:
        path: A `.vtu` file holds everything, gathered on rank 0. A `.pvd` file lists the pieces
            that each rank writes into a folder beside it. With neither suffix, `.pvd` is added.
        functions: Functions on one mesh, each stored under its `name`. None is skipped.
        time: Add a step to the series in a `.pvd` file. The steps that it already has at this
            time or later are dropped, so running a program again replaces its series.

    Returns:
        The file to open in ParaView.
    """
    path = Path(path)
    if path.suffix.lower() in (".bp", ".h5", ".pvtu", ".vtk", ".vtkhdf", ".xdmf", ".xmf"):
        raise ValueError(f"Cannot write {path}: use the suffix .pvd or .vtu.")
    if path.suffix.lower() not in (".pvd", ".vtu"):
        path = path.with_name(path.name + ".pvd")
    single_file = path.suffix.lower() == ".vtu"
    if time is not None and single_file:
        raise ValueError(f"Cannot write a time series to {path}: use the suffix .pvd.")
    if time is not None and not math.isfinite(time):
        raise ValueError(f"The time must be finite, not {time}.")

    fields = [function for function in functions if function is not None]
    mesh = _common_mesh(fields)
    piece = _sample(mesh, fields)
    with together(mesh.comm):
        path.parent.mkdir(parents=True, exist_ok=True)
    if single_file:
        _write_gathered(path, piece, mesh.comm)
    else:
        _write_step(path, piece, mesh.comm, time)
    return path


def _common_mesh(functions: list[fem.Function]) -> Mesh:
    if not functions:
        raise ValueError("There is no function to write.")
    for function in functions:
        if not isinstance(function, fem.Function):
            raise TypeError(f"Expected a dolfinx.fem.Function, not {type(function).__name__}.")
        if function.ufl_element().is_mixed:
            raise ValueError(f"'{function.name}' is in a mixed space: write its split() parts.")
    mesh = functions[0].function_space.mesh
    if not all(_same_cells(function.function_space.mesh, mesh) for function in functions):
        raise ValueError("The functions of one file must be on the same mesh.")
    if mesh.topology.cell_type not in CELL_TYPES[2:]:
        cell = mesh.topology.cell_type.name
        raise ValueError(
            f"Only quadrilateral and hexahedral meshes are written, not a {cell} mesh."
        )
    return max((f.function_space.mesh for f in functions), key=lambda each: each.geometry.dim)


def _same_cells(mesh: Mesh, other: Mesh) -> bool:
    """A flat mesh with three coordinates counts as its copy with two."""
    return mesh is other or (
        mesh.topology._cpp_object is other.topology._cpp_object
        and mesh.geometry.dim != other.geometry.dim
    )


def _sample(mesh: Mesh, functions: list[fem.Function]) -> meshio.Mesh:
    """This rank's cells as Lagrange cells that share no points, with the values at those."""
    dim, geometry = mesh.topology.dim, mesh.geometry
    degree = max(
        geometry.cmaps[0].degree, *(f.ufl_element().embedded_superdegree for f in functions)
    )
    # meshio marks its files as version 0.1, for which VTK expects the old order.
    points = np.asarray(geometry_element(dim, degree).points)[
        np.argsort(old_vtk_order(dim, degree))
    ]
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)

    arrays: dict[str, NDArray[np.float64]] = {}
    for function, name in zip(functions, _distinct_names(functions), strict=True):
        # Not by interpolation, which drops the sign of a mirrored cell with three coordinates.
        home = function.function_space.mesh
        expression = compile_expression(function, points, home, function.x.array.dtype.type)
        values = _in_three_dimensions(expression.eval(home, cells).reshape(-1, *function.ufl_shape))
        if np.iscomplexobj(values):
            arrays |= {f"{name}_real": values.real, f"{name}_imag": values.imag}
        else:
            arrays[name] = values

    element = cast(Any, mesh.ufl_domain()).ufl_coordinate_element().basix_element
    shapes = element.tabulate(0, points.astype(geometry.x.dtype))[0, :, :, 0]
    positions = (shapes @ geometry.x[geometry.dofmaps[0][cells]]).reshape(-1, 3)
    return meshio.Mesh(
        positions.astype(np.float64),
        [(_LAGRANGE_CELLS[dim], np.arange(len(positions)).reshape(-1, len(points)))],
        point_data={name: values.astype(np.float64) for name, values in arrays.items()},
    )


def _distinct_names(functions: list[fem.Function]) -> list[str]:
    """Unnamed functions are all called f, and would overwrite each other."""
    names: list[str] = []
    for function in functions:
        name, copies = function.name, 1
        while name in names:
            copies += 1
            name = f"{function.name}_{copies}"
        names.append(name)
    return names


def _in_three_dimensions(values: NDArray) -> NDArray:
    """ParaView takes only arrays with three or nine components as vectors or tensors."""
    if values.shape[1:] in ((2,), (2, 2)):
        values = np.pad(values, [(0, 0)] + [(0, 1)] * (values.ndim - 1))
    return values if values.ndim == 1 else values.reshape(len(values), math.prod(values.shape[1:]))


def _write_vtu(path: Path, grid: meshio.Mesh) -> None:
    # meshio puts names into the XML unescaped, and in the encoding of the locale.
    arrays = {
        html.escape(name).encode("ascii", "xmlcharrefreplace").decode(): values
        for name, values in grid.point_data.items()
    }
    meshio.vtu.write(path, meshio.Mesh(grid.points, grid.cells, arrays))


def _write_gathered(path: Path, piece: meshio.Mesh, comm: MPI.Comm) -> None:
    pieces = comm.gather(piece)
    with together(comm):
        if pieces is not None:
            points = np.concatenate([part.points for part in pieces])
            cells = np.arange(len(points)).reshape(-1, piece.cells[0].data.shape[1])
            arrays = {
                name: np.concatenate([part.point_data[name] for part in pieces])
                for name in piece.point_data
            }
            _write_vtu(path, meshio.Mesh(points, [(piece.cells[0].type, cells)], arrays))


def _write_step(path: Path, piece: meshio.Mesh, comm: MPI.Comm, time: float | None) -> None:
    """Write a .vtu for each rank, a .pvtu that joins them, and the .pvd that lists the steps."""
    folder = path.with_name(f"{path.stem}_pieces")
    steps = []
    with together(comm):
        folder.mkdir(exist_ok=True)
        if comm.rank == 0 and time is not None:
            steps = _steps_before(path, time)
    step = f"{comm.bcast(len(steps)):06d}"

    source = f"{step}_rank{comm.rank}.vtu" if len(piece.points) else None
    with together(comm):
        if source is not None:
            _write_vtu(folder / source, piece)
    sources = comm.gather(source)

    with together(comm):
        if sources is not None:
            _write_xml(folder / f"{step}.pvtu", _parallel_grid(piece, list(filter(None, sources))))
            collection = ElementTree.Element("Collection")
            collection.extend(steps)
            entry = ElementTree.SubElement(collection, "DataSet", file=f"{folder.name}/{step}.pvtu")
            if time is not None:
                entry.set("timestep", repr(float(time)))
            _write_xml(path, collection)


def _steps_before(path: Path, time: float) -> list[ElementTree.Element]:
    if not path.exists():
        return []
    try:
        steps = ElementTree.parse(path).iter("DataSet")
    except ElementTree.ParseError as error:
        raise ValueError(f"Cannot add a step to {path}, which is damaged: {error}") from error
    return [step for step in steps if float(step.get("timestep", "inf")) < time]


def _parallel_grid(piece: meshio.Mesh, sources: list[str]) -> ElementTree.Element:
    grid = ElementTree.Element("PUnstructuredGrid", GhostLevel="0")
    for section, arrays in ("PPoints", {"Points": piece.points}), ("PPointData", piece.point_data):
        parent = ElementTree.SubElement(grid, section)
        for name, values in arrays.items():
            components = str(math.prod(values.shape[1:]))
            ElementTree.SubElement(
                parent, "PDataArray", type="Float64", Name=name, NumberOfComponents=components
            )
    for source in sources:
        ElementTree.SubElement(grid, "Piece", Source=source)
    return grid


def _write_xml(path: Path, content: ElementTree.Element) -> None:
    root = ElementTree.Element("VTKFile", type=content.tag, version="0.1")
    root.append(content)
    ElementTree.indent(root)
    # A run that is interrupted, or watched from ParaView, must never leave half a file.
    unfinished = path.with_name(path.name + ".part")
    ElementTree.ElementTree(root).write(unfinished, encoding="utf-8", xml_declaration=True)
    unfinished.replace(path)
