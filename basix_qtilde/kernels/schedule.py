"""An order of work in which σ stays in the cache from one cell loop to the next."""

import numpy as np

from basix_qtilde.kernels import build
from basix_qtilde.kernels.blocks import BlockPattern, DiagonalPattern
from basix_qtilde.kernels.build import LANES, Argument

_FIRST, _SECOND, _CLEAR = -1, -2, -3  # as in schedule.h
_STAGE = 2**15  # vector registers that the cells of one stage add to σ

Tasks = tuple[Argument, ...]


class Schedule:
    """Tasks for a cell loop that adds to σ, a product by blocks, and a loop that reads the result.

    The first loop advances in stages. A block is multiplied once all its cells have added to it,
    and a cell reads once all its blocks are multiplied. The batches that reach ghosts stay out of
    that: they add before the exchange with the owners, and read after the one back.

    Args:
        count, width: The number of batches, and of DOFs in a cell.
        packed: Their map into σ.
        shared: The rows of σ that take part in an exchange. Given these, the tasks zero σ as they
            go, but for the rows `early`. Otherwise they add to what it holds.

    Attributes:
        before, inner, after: For the kernels. The first and the last are None without ghosts.
    """

    def __init__(
        self,
        count: int,
        width: int,
        packed: np.ndarray,
        pattern: BlockPattern | DiagonalPattern,
        shared: np.ndarray | None = None,
    ) -> None:
        call, cells = build.load("batches.c").call, (count, width, packed, pattern.size)
        adds = np.arange(count, dtype=np.int32) // max(_STAGE // width, 1)
        lines, last = np.arange(-(-pattern.size // LANES), dtype=np.int32), int(adds.max(initial=0))
        reached, complete = np.full_like(lines, last), np.zeros_like(lines)
        reads = np.empty(count, np.int32)
        call("latest_of_rows", *cells, complete, 1, reads)
        border = reads > 0
        call("stages_of_rows", *cells, np.where(border, np.int32(-1), adds), reached, complete)

        early = np.zeros(len(lines), bool)
        ranges: list[tuple[int, int, np.ndarray]] = []  # a kind, its first item, and their stages
        if shared is not None:
            early[shared[shared < pattern.size] // LANES] = early[pattern.size // LANES :] = True
            early[reached < 0] = True
            rows = (LANES * np.flatnonzero(early)[:, None] + np.arange(LANES)).ravel()
            self.early = np.append(rows[rows < pattern.size], shared[shared >= pattern.size])
            reached[early] = last
            for stages, numbers in zip(*map(pattern.by_group, (reached, lines)), strict=True):
                soonest = np.minimum.accumulate(stages.min(axis=0)[::-1])[::-1]
                ranges += [(_CLEAR, first, soonest) for first in numbers[:, :1].flat]
        ranges.append((_FIRST, 0, adds))
        for group, stages in enumerate(pattern.by_group(complete)):
            stages[:] = np.maximum.accumulate(stages.max(axis=0))
            ranges.append((group, 0, stages[0]))
        call("latest_of_rows", *cells, complete, 0, reads)
        ranges.append((_SECOND, 0, np.maximum.accumulate(reads * ~border)))

        def arguments(tasks: np.ndarray, outer: bool) -> Tasks:
            return len(tasks), tasks, border, outer, early, *pattern.ranges()

        self.inner = arguments(_stage_by_stage(ranges, last + 1), False)
        self.before, self.after = (
            arguments(np.array([[kind, 0, count]], np.int32), True) if border.any() else None
            for kind in (_FIRST, _SECOND)
        )


def _stage_by_stage(ranges: list[tuple[int, int, np.ndarray]], count: int) -> np.ndarray:
    tasks = np.empty((count, len(ranges), 3), np.int32)
    for column, (kind, first, stages) in zip(tasks.swapaxes(0, 1), ranges, strict=True):
        starts = first + np.searchsorted(stages, np.arange(count + 1, dtype=np.int32))
        column[:, 0], column[:, 1], column[:, 2] = kind, starts[:-1], starts[1:]
    return tasks[tasks[..., 1] < tasks[..., 2]]
