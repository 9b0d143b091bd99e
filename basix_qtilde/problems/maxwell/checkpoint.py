"""What a checkpoint of a run holds, and which runs it fits.

Users keep these files. The names and the order within each row are pinned by a stored one.
"""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from basix_qtilde.domain.cell_file import read_cells, read_header, write_cells
from basix_qtilde.operators.wave import WaveOperator
from basix_qtilde.parallel.collective import anywhere, together
from basix_qtilde.solvers.time_schemes.steppers import Stepper

FilePath = str | os.PathLike[str]

_VERSION = 1


class Progress(NamedTuple):
    """The numbers that a run needs beside its arrays.

    Attributes:
        dt: That of the last call, for the energy.
        last_dt: That of the last step, for the layer.
        supplied, age: Those of the `GrowthWatch`.
    """

    t: float
    dt: float
    last_dt: float
    supplied: float
    age: float


def _settings(wave: WaveOperator, order: int) -> dict[str, np.ndarray]:
    """What must agree. The layer's entries are by side: x-, x+, y-, and so on."""
    n, layer = wave.space.domain.n, wave.layer
    sides = (layer.lining.thickness, *layer.sides[:2]) if layer else np.zeros((3, 2, n))
    names = "mesh dimension", "degree", "order", "pml thickness", "pml wave speed", "pml adiabatic"
    return {
        name: np.ravel(value, "F").astype(float)
        for name, value in zip(names, (n, wave.space.r, order, *sides), strict=True)
    }


def _listed(values: np.ndarray) -> str:
    return ", ".join(f"{value:.10g}" for value in values.ravel())


def _checked(path: FilePath, wave: WaveOperator) -> Path:
    with together(wave.space.domain.comm):
        return Path(path)


def save(path: FilePath, stepper: Stepper, order: int, progress: Progress) -> None:
    """Write a stepper's state and the run's progress to a file. Collective."""
    wave, domain = stepper.wave, stepper.wave.space.domain
    path, first = _checked(path, wave), wave.layer.cells if wave.layer else np.empty(0, int)
    cells = np.append(first, np.setdiff1d(np.arange(domain.count), first))
    arrays = stepper.by_cell(cells)
    if anywhere(domain.comm, not all(np.isfinite(array).all() for array in arrays.values())):
        raise ValueError(f"The fields have NaN or infinite values, so {path} is left as it was.")
    header = {"checkpoint version": _VERSION, **_settings(wave, order), **progress._asdict()}
    write_cells(path, domain, cells, arrays, header)


def load(path: FilePath, stepper: Stepper, order: int) -> Progress:
    """The stepper changes only once all has been read and checked. Collective."""
    wave, domain = stepper.wave, stepper.wave.space.domain
    path, settings = _checked(path, wave), _settings(wave, order)
    (version,) = read_header(path, domain.comm, ["checkpoint version"]).values()
    if np.any(version > _VERSION):
        raise ValueError(f"{path} was saved by a later release of basix_qtilde.")
    header = read_header(path, domain.comm, [*settings, *Progress._fields])
    for name, ours in settings.items():
        if header[name].shape != ours.shape or not np.allclose(header[name], ours, 1e-9, 0):
            raise ValueError(
                f"{path} is from another set-up: its {name} is {_listed(header[name])},"
                f" and this solver's is {_listed(ours)}. Make the solver with the"
                " arguments of the one that saved it."
            )
    progress = Progress(*(header[name].item() for name in Progress._fields))
    stepper.restore(read_cells(path, domain, stepper.rows()), progress.last_dt)
    return progress
