"""Arrays from HDF5 files, by h5py."""

import re
from typing import Any

import h5py
import numpy as np


def datasets(requests: list[tuple[str, str, tuple[slice, ...]]]) -> list[np.ndarray]:
    """A selection from each (file, dataset)."""
    arrays = []
    for path, name, selection in requests:
        with h5py.File(path, "r", locking=False) as file:
            if not isinstance(file.get(name), h5py.Dataset):
                raise ValueError(f"{path} has no dataset {name}")
            arrays.append(_read(file[name], selection))
    return arrays


def tree(path: str, pattern: str) -> dict[str, tuple[np.ndarray | None, dict[str, Any]]]:
    """The values and attributes of the datasets and groups whose names match."""
    found = {}

    def visit(name: str, item: Any) -> None:
        if re.fullmatch(pattern, name):
            # netCDF's own attributes hold references, which cannot be passed on.
            attributes = {key: item.attrs[key] for key in item.attrs if not key.endswith("_LIST")}
            found[name] = (_read(item, ()) if isinstance(item, h5py.Dataset) else None, attributes)

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(visit)
    return found


def _read(dataset: Any, selection: tuple[slice, ...]) -> np.ndarray:
    if dataset.nbytes > 2**20 and not dataset.is_virtual and not dataset.id.get_storage_size():
        raise ValueError(f"the dataset {dataset.name} was announced, but never written")
    creation = dataset.id.get_create_plist()
    for index in range(creation.get_nfilters()):
        code, _, _, name = creation.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            raise NotImplementedError(f"its data are packed by {name.decode()}, which h5py lacks")
    return np.asarray(dataset[selection])
