"""The loops of indices.c."""

import numpy as np

from basix_qtilde.kernels import build
from basix_qtilde.kernels.build import Argument
from basix_qtilde.kernels.signed_indices import SignedIndices


def call(name: str, *arguments: Argument) -> int:
    return build.load("indices.c").call(name, *arguments)


def narrow(values: object) -> np.ndarray:
    """A contiguous int32 array, as the kernels take integers."""
    return np.ascontiguousarray(values, np.int32)


def spread(dofs: SignedIndices, nodes: SignedIndices, size: int) -> np.ndarray:
    """The node of each DOF or else -1, from DOFs (cells, m points) and nodes (cells, points)."""
    (cells, points), out = nodes.shape, np.full(size, -1, np.int32)
    m = dofs.shape[1] // points
    call("spread", cells, m, points, narrow(dofs.packed), narrow(nodes.packed), out)
    return out


def renumber(dofs: SignedIndices, positions: np.ndarray) -> SignedIndices:
    """Move signed indices to ``positions[indices]``. This may overwrite ``dofs``."""
    packed = narrow(dofs.packed)
    call("renumber", packed.size, packed, narrow(positions))
    return SignedIndices(packed)


def add(x: np.ndarray, dofs: SignedIndices, values: np.ndarray, signed: bool = True) -> None:
    """Add values at the indices, which may repeat."""
    assert x.dtype == np.float64
    values = np.ascontiguousarray(np.broadcast_to(values, dofs.shape), float)
    call("add", values.size, narrow(dofs.packed), signed, values, x)


def put(x: np.ndarray, dofs: SignedIndices, values: np.ndarray, signed: bool = True) -> None:
    """Store values at the indices. Where one repeats, the last value stays."""
    assert x.dtype == np.float64
    values = np.ascontiguousarray(np.broadcast_to(values, dofs.shape), float)
    call("put", values.size, narrow(dofs.packed), signed, values, x)


def gather(x: np.ndarray, dofs: SignedIndices, signed: bool = True) -> np.ndarray:
    out = np.empty(dofs.shape)
    call("gather", out.size, narrow(dofs.packed), signed, np.ascontiguousarray(x, float), out)
    return out


def permute(x: np.ndarray, positions: np.ndarray, out: np.ndarray, reverse: bool = False) -> None:
    """out[i] = x[positions[i]], or the reverse; but not where the position is negative."""
    assert out.dtype == np.float64
    call("permute", len(positions), narrow(positions), reverse, np.ascontiguousarray(x, float), out)


def neighbours(links: np.ndarray, size: int) -> np.ndarray:
    """For each index in each row, the one other row that has it, or -1."""
    out = np.empty(links.shape, np.int32)
    call("neighbours", *links.shape, narrow(links), np.full(size, -1, np.int32), out)
    return out


def connected_parts(links: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    """Join the indices in each row. Returns the count of parts, and the part of each index."""
    labels = np.empty(size, np.int32)
    return call("label", *links.shape, narrow(links), size, labels), labels
