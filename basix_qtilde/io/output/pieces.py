"""What one rank writes: its cells and the functions on them, a few at a time."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_qtilde.io.node_order import geometry_element, old_vtk_order, vtk_order
from basix_qtilde.io.output.sampling import Cells, Geometry, sampler

_LINEAR_TYPES, _LAGRANGE_TYPES = {2: 9, 3: 12}, {2: 70, 3: 72}
_POINTS_AT_ONCE = 2**13  # the temporaries stay in the cache
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Field(NamedTuple):
    """An array of the file."""

    name: str
    components: int


class Batch(NamedTuple):
    """The next rows of the points, of the cells' nodes and of each field."""

    points: NDArray[np.float64]
    nodes: NDArray[np.int64]
    fields: list[NDArray[np.float64]]


class Piece:
    """A rank's own cells: Lagrange cells that share no points, or linear ones with cell means.

    Making one is collective, and reading its batches is not.
    """

    def __init__(self, mesh: Mesh, functions: list[fem.Function], compact: bool) -> None:
        n, geometry_degree = mesh.topology.dim, mesh.geometry.cmaps[0].degree
        degree = max(f.ufl_element().embedded_superdegree for f in functions)
        self.compact, self._functions = compact, functions
        self.cell_count = mesh.topology.index_map(n).size_local
        if compact:
            rule = basix.make_quadrature(mesh.basix_cell(), degree + n * geometry_degree - 1)
            points, self._weights = map(np.asarray, rule)
            corners = mesh.geometry.dofmaps[0][: self.cell_count, np.argsort(vtk_order(n, 2**n))]
            is_used = np.zeros(len(mesh.geometry.x), dtype=bool)
            is_used[corners] = True
            self._vertices, self._corners = mesh.geometry.x[is_used], corners
            self._numbers = np.cumsum(is_used) - 1
            self.cell_type, self.cell_size = _LINEAR_TYPES[n], 2**n
            self.point_count = len(self._vertices)
        else:
            # The files are marked as version 0.1, for which VTK expects the old order.
            degree = max(degree, geometry_degree)
            points = np.asarray(geometry_element(n, degree).points)
            points = points[np.argsort(old_vtk_order(n, degree))]
            self.cell_type, self.cell_size = _LAGRANGE_TYPES[n], len(points)
            self.point_count = self.cell_count * len(points)
        self._geometry = Geometry(mesh, points)
        self._samplers = [sampler(function, points) for function in functions]
        self._step = max(1, _POINTS_AT_ONCE // len(points))
        self.fields = _fields(functions)

    @property
    def batch_count(self) -> int:
        return -(-self.cell_count // self._step)

    def batches(self) -> Iterator[Batch]:
        for start in range(0, self.cell_count, self._step):
            stop = min(start + self._step, self.cell_count)
            cells = Cells(self._geometry, np.arange(start, stop, dtype=np.int32))
            values = [sample(cells) for sample in self._samplers]
            if self.compact:
                weights = cells.measure * self._weights
                weights /= weights.sum(axis=1, keepdims=True)
                values = [np.einsum("kcq,cq->kc", each, weights) for each in values]
                points = self._vertices[: None if start == 0 else 0].astype(np.float64)
                nodes = self._numbers[self._corners[start:stop]]
            else:
                points = _rows(cells.positions, (3,))
                nodes = np.arange(start * self.cell_size, stop * self.cell_size)
            fields = [
                _rows(part, function.ufl_shape)
                for function, each in zip(self._functions, values, strict=True)
                for part in ([each.real, each.imag] if np.iscomplexobj(each) else [each])
            ]
            yield Batch(points, nodes, fields)


def _columns(shape: tuple[int, ...]) -> tuple[list[int], int]:
    """ParaView takes only arrays with three or nine components as vectors or tensors."""
    padded = {(2,): ([0, 1], 3), (2, 2): ([0, 1, 3, 4], 9)}
    return padded.get(shape, (list(range(math.prod(shape))), math.prod(shape)))


def _rows(values: NDArray, shape: tuple[int, ...]) -> NDArray[np.float64]:
    columns, width = _columns(shape)
    rows = (np.empty if len(columns) == width else np.zeros)((values[0].size, width))
    for column, component in zip(columns, values, strict=True):
        rows[:, column] = component.ravel()
    return rows


def _fields(functions: list[fem.Function]) -> list[Field]:
    """The fields to write, under distinct names that XML can hold and VTK does not reserve."""
    fields = []
    taken = {"vtkGhostType", "vtkGhostLevels"}
    for function in functions:
        stem = _NOT_IN_XML.sub("\ufffd", function.name) or "f"
        endings = ["_real", "_imag"] if np.iscomplexobj(function.x.array) else [""]
        name, copies = stem, 1
        while any(name + ending in taken for ending in endings):
            copies += 1
            name = f"{stem}_{copies}"
        taken |= {name + ending for ending in endings}
        fields += [Field(name + ending, _columns(function.ufl_shape)[1]) for ending in endings]
    return fields
