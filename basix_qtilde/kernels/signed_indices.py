"""Indices into a vector, each with the sign under which a cell sees that entry."""

from collections.abc import Sequence
from typing import Any

import numpy as np


class SignedIndices:
    """An array of (index, sign), which is sliced and reshaped like a NumPy array.

    Attributes:
        packed: What the C kernels read: twice the index, plus one for a minus sign.
    """

    def __init__(self, packed: np.ndarray) -> None:
        self.packed = packed

    @classmethod
    def of(cls, indices: np.ndarray, negative: np.ndarray | bool = False) -> "SignedIndices":
        return cls(2 * indices + negative)

    @property
    def indices(self) -> np.ndarray:
        return self.packed >> 1

    @property
    def negative(self) -> np.ndarray:
        """One where the sign is minus, and zero elsewhere."""
        return self.packed & 1

    @property
    def signs(self) -> np.ndarray:
        return 1 - 2 * self.negative

    @property
    def shape(self) -> tuple[int, ...]:
        return self.packed.shape

    def __getitem__(self, key: Any) -> "SignedIndices":
        if isinstance(key, np.ndarray) and key.ndim == 1 and key.dtype.kind == "i":
            return self.take(key, axis=0)  # several times as quick
        return SignedIndices(self.packed[key])

    def reshape(self, *shape: int) -> "SignedIndices":
        return SignedIndices(self.packed.reshape(shape))

    def take(self, places: np.ndarray | Sequence[int], axis: int) -> "SignedIndices":
        return SignedIndices(self.packed.take(places, axis=axis))

    def contiguous(self) -> "SignedIndices":
        """The indices in the memory layout and the integer type of the C kernels."""
        return SignedIndices(np.ascontiguousarray(self.packed, np.int32))

    def with_indices(self, indices: np.ndarray) -> "SignedIndices":
        """Other indices, with the signs of these."""
        return SignedIndices.of(indices, self.negative)

    def shifted(self, offset: np.ndarray | int) -> "SignedIndices":
        """The indices plus an offset, with their signs."""
        return SignedIndices(self.packed + 2 * offset)

    def flipped(self, where: np.ndarray) -> "SignedIndices":
        """The indices with the opposite sign where the mask is set."""
        return SignedIndices(self.packed ^ where)
