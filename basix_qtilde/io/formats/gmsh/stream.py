"""The numbers of one section of an MSH file, the same from text and from binary data."""

import numpy as np
from numpy.typing import NDArray

from basix_qtilde.io.contents import Indices
from basix_qtilde.io.formats.labels import integers
from basix_qtilde.io.formats.text import numbers
from basix_qtilde.io.limits import check_claim


class Stream:
    """Hands out numbers of the kinds "int", "size" and "double", and never more than there are.

    Args:
        section: Its name, for messages.
        body: What stands between its two marker lines.
        types: The binary type of each kind, or None for text.
    """

    def __init__(self, section: str, body: bytes, types: dict[str, str] | None) -> None:
        self.section, self.is_text = f"${section}", types is None
        self._types, self._position = types or {}, 0
        self._data = numbers(body, self.section) if types is None else np.frombuffer(body, np.uint8)

    def rows(self, count: int, *columns: tuple[str, int]) -> list[NDArray]:
        """Records of (kind, width) columns, as an array of shape (count, width) for each."""
        widths = [width * self._size(kind) for kind, width in columns]
        room = len(self._data) - self._position
        check_claim(count, f"entries in {self.section}", room // max(sum(widths), 1))
        start, self._position = self._position, self._position + count * sum(widths)
        table = self._data[start : self._position].reshape(count, sum(widths))
        found = []
        for (kind, _), part in zip(columns, np.hsplit(table, np.cumsum(widths)), strict=False):
            if not self.is_text:
                part = np.ascontiguousarray(part).view(self._types[kind])
            found.append(part.astype(float) if kind == "double" else integers(part, self.section))
        return found

    def take(self, kind: str, count: int) -> NDArray:
        return self.rows(count, (kind, 1))[0].ravel()

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def rest(self) -> Indices:
        """All the integers that are left."""
        return self.take("int", (len(self._data) - self._position) // self._size("int"))

    @property
    def is_spent(self) -> bool:
        """But for the line end after binary data."""
        return len(self._data) - self._position <= (0 if self.is_text else 2)

    def _size(self, kind: str) -> int:
        return 1 if self.is_text else np.dtype(self._types[kind]).itemsize
