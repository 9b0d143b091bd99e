"""The loops of geometry.c: Jacobians, and coefficients and loads on the reference cell."""

import math
from typing import Literal, NamedTuple

import numpy as np

from basix_qtilde.kernels import build

_PROXIES = ["scalar", "hcurl", "hdiv", "density", "pressure"]  # as in geometry.c
_USES = ["checked", "inverted", "as it is"]
BAD_MAP = -2

Use = Literal["checked", "inverted", "as it is"]


def source(n: int) -> tuple[str, str]:
    """The arguments of `build.load`."""
    return "geometry.c", f"#define N {n}"


def cofactors_of(jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """det(J) J⁻ᵀ, det(J), and whether J is regular beyond rounding, for J of shape (n, n, ...)."""
    jacobians = np.ascontiguousarray(jacobians, float)
    cofactors, determinants = np.empty_like(jacobians), np.empty(jacobians.shape[2:])
    regular, call = np.empty(determinants.shape, bool), build.load(*source(len(jacobians))).call
    call("invert", determinants.size, jacobians, cofactors, determinants, regular)
    return cofactors, determinants, regular


class Geometry(NamedTuple):
    """The cells of a mesh. A table of ``gradients`` has the shape (points or 1, first nodes, n).

    Attributes:
        x: The positions of the nodes; shape (n, all nodes).
        nodes: Those of each cell, as int32.
        orientation: The sign that each cell's Jacobian determinant must have, as int8.
    """

    x: np.ndarray
    nodes: np.ndarray
    orientation: np.ndarray

    def _call(self, name: str, cells: np.ndarray, *rest: build.Argument) -> int:
        mesh = self.x, self.x.shape[1], self.nodes, self.nodes.shape[1]
        chosen = len(cells), np.ascontiguousarray(cells, np.int64)
        return build.load(*source(len(self.x))).call(name, *mesh, *chosen, *rest)

    def is_affine(self, cells: np.ndarray, points: np.ndarray, tolerance: np.ndarray) -> bool:
        """Whether the cells are, within a distance on each axis, for nodes at these points."""
        return bool(self._call("is_affine", cells, np.ascontiguousarray(points), tolerance))

    def differentiate(
        self, cells: np.ndarray, gradients: np.ndarray, jacobians: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobians' determinants, and where those are regular; shape (cells, points or 1).

        Args:
            jacobians: Receives them; shape (n, n, cells, points or 1).
        """
        shape = len(cells), len(gradients)
        out = np.empty(shape), np.empty(shape, bool)
        self._call("differentiate", cells, *gradients.shape[1::-1], gradients, jacobians, *out)
        return out

    def _samples(self, gradients: np.ndarray, proxy: str, values: np.ndarray) -> tuple:
        table = *gradients.shape[1::-1], gradients, self.orientation, _PROXIES.index(proxy)
        entries = math.prod(values.shape[2:])
        return *table, np.ascontiguousarray(values, float), values.shape[1], entries

    def pull_back(
        self,
        cells: np.ndarray,
        gradients: np.ndarray,
        proxy: str,
        coefficient: np.ndarray,
        *,
        use: Use,
        centre: np.ndarray | None = None,
    ) -> tuple[np.ndarray, int]:
        """|det J| Fᵀ C F for the proxy's frame F; shape (cells, points or 1, m, m).

        Args:
            coefficient: Of shape (cells, points or 1), and then (), (m,) or (m, m).
            use: C is the coefficient or its inverse. Unless it is taken as it is, it must be
                symmetric positive definite.
            centre: Gradients at one point, from which det J and the first F are taken.

        Returns:
            The product. And the flat index of a point with a bad coefficient, or BAD_MAP, or -1.
        """
        m = len(self.x) if proxy in ("hcurl", "hdiv") else 1
        out = np.empty((len(cells), max(len(gradients), coefficient.shape[1]), m, m))
        given = *self._samples(gradients, proxy, coefficient), centre, _USES.index(use)
        return out, self._call("pull_back", cells, *given, out)

    def pull_back_load(
        self, cells: np.ndarray, gradients: np.ndarray, proxy: str, values: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """|det J| Fᵀ values, both of shape (cells, points or 1, m); and BAD_MAP, or -1."""
        out = np.empty((values.shape[2], len(cells), max(len(gradients), values.shape[1])))
        fault = self._call("pull_back_load", cells, *self._samples(gradients, proxy, values), out)
        return out.transpose(1, 2, 0), fault
