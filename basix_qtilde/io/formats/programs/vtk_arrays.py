"""The arrays of VTK files, by VTK's own readers."""

import re
from typing import Any

import numpy as np
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow


def read(files: list[tuple[str, str]]) -> list[dict[str, Any]]:
    """The fields of a `Dataset` for each (file, kind), where kind is "legacy" or the XML type."""
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    return [_arrays(_dataset(path, kind)) for path, kind in files]


def _dataset(path: str, kind: str) -> Any:
    messages = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(messages)
    reader: Any
    if kind == "legacy":
        reader = vtkIOLegacy.vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
        reader.SetFileName(path)
    else:
        reader = getattr(vtkIOXML, f"vtkXML{kind}Reader")()
        reader.SetFileName(path)
        reader.UpdateInformation()
        reader.GetPointDataArraySelection().DisableAllArrays()
        reader.GetPointDataArraySelection().EnableArray("vtkGhostType")
    reader.Update()
    # The readers report even a file that ends early as a warning, and go on.
    for message in re.split(r"\n\n+", messages.GetOutput().strip()):
        if re.search(r"error|mismatch|cannot", message, re.I):
            raise ValueError("VTK: " + re.sub(r"^\w+ \(0x\w+\): ", "", message.split("\n")[-1]))
    if reader.GetOutput() is None:
        raise NotImplementedError("it holds no grid")
    return reader.GetOutput()


def _arrays(grid: Any) -> dict[str, Any]:
    data = grid.GetCellData()
    arrays = [data.GetArray(index) for index in range(data.GetNumberOfArrays())]
    found: dict[str, Any] = {
        "arrays": {each.GetName(): _numpy(each) for each in arrays if each and each.GetName()}
    }
    if grid.IsA("vtkUnstructuredGrid") or grid.IsA("vtkPolyData"):
        return found | _unstructured(grid)
    if (ghosts := grid.GetPointData().GetArray("vtkGhostType")) is not None:
        found["point_ghosts"] = _numpy(ghosts)
    extent = np.reshape(grid.GetExtent(), (3, 2))
    found["shape"] = tuple((extent[:, 1] - extent[:, 0] + 1).tolist())
    if grid.IsA("vtkStructuredGrid"):
        return found | {"points": _points(grid)}
    if grid.IsA("vtkRectilinearGrid"):
        axes = grid.GetXCoordinates(), grid.GetYCoordinates(), grid.GetZCoordinates()
        return found | {"axes": [_numpy(axis) for axis in axes]}
    matrix = grid.GetIndexToPhysicalMatrix()
    found["transform"] = np.array([[matrix.GetElement(i, j) for j in range(4)] for i in range(3)])
    return found | {"axes": [np.arange(first, last + 1) for first, last in extent]}


def _unstructured(grid: Any) -> dict[str, Any]:
    if grid.IsA("vtkPolyData"):
        # A vertex, line, polygon or strip of so many nodes has this type, or else the general one.
        lists = [grid.GetVerts(), grid.GetLines(), grid.GetPolys(), grid.GetStrips()]
        kinds: list[tuple[dict[int, int], int]] = [
            ({1: 1}, 2),
            ({2: 3}, 4),
            ({3: 5, 4: 9}, 7),
            ({}, 6),
        ]
    else:
        lists = [grid.GetCells()] if grid.GetNumberOfCells() else []
    sizes = [np.diff(_numpy(cells.GetOffsetsArray())) for cells in lists]
    if grid.IsA("vtkPolyData"):
        types = [
            np.array([special.get(size, general) for size in part.tolist()], dtype=int)
            for part, (special, general) in zip(sizes, kinds, strict=True)
        ]
    else:
        types = [_numpy(grid.GetCellTypesArray()) for _ in lists]
    nodes = [_numpy(cells.GetConnectivityArray()) for cells in lists]
    found = {
        name: np.concatenate([np.empty(0, int), *parts])
        for name, parts in (("types", types), ("sizes", sizes), ("nodes", nodes))
    }
    if (degrees := grid.GetCellData().GetHigherOrderDegrees()) is not None:
        found["degrees"] = _numpy(degrees)
    return found | {"points": _points(grid)}


def _points(grid: Any) -> np.ndarray:
    return _numpy(grid.GetPoints().GetData()) if grid.GetNumberOfPoints() else np.empty((0, 3))


def _numpy(array: Any) -> np.ndarray:
    if array.IsA("vtkBitArray"):
        return np.zeros(array.GetNumberOfTuples(), dtype=bool)  # never taken for tags
    return np.array(vtk_to_numpy(array)) if array.GetNumberOfTuples() else np.empty(0, int)
