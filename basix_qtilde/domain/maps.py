"""The maps from the reference cell, and from a form's components to the field that shows it."""

import functools
from typing import Literal, NamedTuple

import numpy as np

from basix_qtilde.kernels.geometry import cofactors_of

# How a form is shown as a field. An n-form is a "density", which follows the Piola map, or a
# "pressure", which follows the identity map.
Proxy = Literal["scalar", "hcurl", "hdiv", "density", "pressure"]


class Side(NamedTuple):
    """The facet x_axis = end of the reference cell."""

    axis: int
    end: int

    @property
    def outward(self) -> int:
        return 2 * self.end - 1


def proxy_of(n: int, k: int, choice: str | None = None) -> Proxy:
    """The proxy of a k-form. There is a ``choice`` only for 1-forms in 2D."""
    if k in (0, n):
        return "scalar" if k == 0 else "density"
    return "hdiv" if k == 2 or (n == 2 and choice == "hdiv") else "hcurl"


class Maps:
    """The cells' maps at some points. Results lead with (cells, points, or 1 if affine)."""

    def __init__(self, jacobians: np.ndarray, determinant: np.ndarray | None = None) -> None:
        self._jacobians = jacobians
        self.determinant = cofactors_of(jacobians)[1] if determinant is None else determinant
        self.volume = np.abs(self.determinant)

    @functools.cached_property
    def _cofactors(self) -> np.ndarray:
        return cofactors_of(self._jacobians)[0]

    def frames(self, proxy: Proxy) -> np.ndarray:
        """The matrix that takes a form's reference components to its proxy."""
        if proxy == "hcurl":
            frames = self._cofactors / self.determinant
        elif proxy == "hdiv":  # the component without dx_i is (-1)^i times entry i
            frames = self._jacobians[:, ::-1] / self.determinant
            frames[:, -2] *= -1
        elif proxy == "density":
            frames = 1 / self.determinant[None, None]
        else:
            frames = np.sign(self.determinant)[None, None] ** (proxy == "pressure")
        return np.ascontiguousarray(np.moveaxis(frames, (0, 1), (2, 3)))

    def dual_frames(self, proxy: Proxy) -> np.ndarray:
        """`frames` times the volume element: its transpose takes a field to a load."""
        return self.frames(proxy) * self.volume[..., None, None]

    def inverse_frames(self, proxy: Proxy) -> np.ndarray:
        """The inverse of `frames`, which takes a proxy to the form's reference components."""
        if proxy == "hcurl":
            inverses = self._jacobians
        elif proxy == "hdiv":
            inverses = self._cofactors[:, ::-1].copy()
            inverses[:, -2] *= -1
        else:
            return 1 / self.frames(proxy)
        return np.ascontiguousarray(np.moveaxis(inverses, (1, 0), (2, 3)))

    def normals(self, side: Side) -> tuple[np.ndarray, np.ndarray]:
        """The outward unit normal and the surface element."""
        normals = self._cofactors[:, side.axis] * (side.outward * np.sign(self.determinant))
        areas = np.linalg.norm(normals, axis=0)
        return np.moveaxis(normals / areas, 0, -1), areas


def reference_frame(n: int, proxy: Proxy) -> np.ndarray:
    """The matrix from a form's components to its proxy on the reference cell."""
    return Maps(np.eye(n)[:, :, None, None]).frames(proxy)[0, 0]


def check_proxy(n: int, k: int, proxy: str | None) -> None:
    """A proxy may be named for a k-form only if the form has it."""
    allowed = {proxy_of(n, k, choice) for choice in ("hcurl", "hdiv")} & {"hcurl", "hdiv"}
    if proxy is not None and proxy not in allowed:
        raise ValueError(
            f"A {k}-form in {n}D has no proxy {proxy!r}. "
            "The choice is between 'hcurl' and 'hdiv', for 1-forms in 2D."
        )
