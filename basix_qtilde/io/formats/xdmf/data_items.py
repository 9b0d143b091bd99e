"""The arrays behind XDMF's DataItem elements."""

import re
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from basix_qtilde.io.errors import DamagedError, UnusableMeshError
from basix_qtilde.io.formats.apart import call_h5py
from basix_qtilde.io.formats.labels import integers
from basix_qtilde.io.formats.text import numbers
from basix_qtilde.io.limits import check_claim

_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


class _InHdf5(NamedTuple):
    file: str
    dataset: str
    selection: tuple[slice, ...] = ()


class DataItems:
    """The data items of one XDMF file, whose root element is `root`."""

    def __init__(self, root: Element, path: Path) -> None:
        self._root = root
        self._folders = [path.resolve().parent, path.parent]

    def read(self, items: list[Element]) -> list[NDArray]:
        """All at once, as those in HDF5 take a process."""
        sources = [self._source(item, 0) for item in items]
        heavy = [tuple(source) for source in sources if isinstance(source, _InHdf5)]
        files = [Path(source.file) for source in sources if isinstance(source, _InHdf5)]
        arrays = iter(call_h5py("XDMF", "datasets", files, heavy) if heavy else [])
        return [next(arrays) if isinstance(source, _InHdf5) else source for source in sources]

    def _source(self, item: Element, depth: int) -> NDArray | _InHdf5:
        if depth > 20:
            raise DamagedError("its data items refer to each other in a circle")
        text = (item.text or "").strip()
        if reference := item.get("Reference"):
            return self._source(self._find(text if reference == "XML" else reference), depth + 1)
        kind = (item.get("ItemType") or item.get("Type") or "Uniform").lower()
        if kind == "hyperslab":
            bounds, whole = (self._source(child, depth + 1) for child in item.findall("DataItem"))
            if isinstance(bounds, _InHdf5):
                raise UnusableMeshError("a hyperslab whose bounds are in HDF5 is not supported")
            selection = _selection(*integers(bounds, "a hyperslab").reshape(3, -1))
            if isinstance(whole, _InHdf5):
                return whole._replace(selection=selection)
            return whole[selection]
        if kind != "uniform":
            raise UnusableMeshError(f"data items of type '{kind}' are not supported")

        form = item.get("Format", "XML").upper()
        if form == "HDF":
            return self._in_hdf5(text)
        shape = [int(size) for size in item.get("Dimensions", "-1").split()]
        name = (item.get("DataType") or item.get("NumberType") or "Float").lower()
        if form not in ("XML", "BINARY") or name not in _KINDS:
            raise UnusableMeshError(f"data of type '{name}' in the format {form} are not supported")
        if form == "XML":
            # Whatever the precision: DOLFINx states none, which would mean single.
            values = numbers(text, "a data item")
            return (values if name == "float" else integers(values, "a data item")).reshape(shape)
        order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
        size = "1" if name.endswith("char") else item.get("Precision", "4")
        dtype, file = np.dtype(order + _KINDS[name] + size), self._file([text])[0]
        count, start = int(np.prod(shape, dtype=object)), int(item.get("Seek", "0"))
        check_claim(
            count, f"numbers in {file.name}", (file.stat().st_size - start) // dtype.itemsize
        )
        return np.fromfile(file, dtype, count, offset=start).reshape(shape)

    def _find(self, xpath: str) -> Element:
        try:
            found = self._root.find("." + xpath.removeprefix("/Xdmf"))
        except SyntaxError:
            raise UnusableMeshError(f"the reference {xpath} is not supported") from None
        if found is None:
            raise DamagedError(f"it refers to {xpath}, which it lacks")
        return found

    def _in_hdf5(self, text: str) -> _InHdf5:
        """FILE:DATASET, where both may hold colons; OpenGeoSys adds |START:STRIDE:COUNT:SHAPE."""
        selection: tuple[slice, ...] = ()
        if slab := re.fullmatch(r"(.*)\|([\d ]+):([\d ]+):([\d ]+):[\d ]+", text):
            text = slab[1]
            selection = _selection(*(np.array(part.split(), int) for part in slab.groups()[1:]))
        colons = [match.start() for match in re.finditer(":", text)][:20]
        file, index = self._file([text[:colon] for colon in colons] or [text])
        if not colons:
            raise DamagedError(f"'{text}' names no dataset")
        return _InHdf5(str(file), text[colons[index] + 1 :], selection)

    def _file(self, names: list[str]) -> tuple[Path, int]:
        """The first of the names that is a file, and its index."""
        for index, name in enumerate(names):
            for folder in self._folders:
                if (folder / name).is_file():
                    return folder / name, index
        raise UnusableMeshError(f"its data file {self._folders[0] / names[-1]} is missing")


def _selection(starts: NDArray, strides: NDArray, counts: NDArray) -> tuple[slice, ...]:
    return tuple(
        slice(int(start), int(start + stride * count), int(stride))
        for start, stride, count in zip(starts, strides, counts, strict=True)
    )
