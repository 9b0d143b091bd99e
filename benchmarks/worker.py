"""The side of a measurement that runs in its own process, and so has its own peak memory."""

import gc
import json
import math
import os
import resource
import signal
import sys
import time

TOLERANCE = 1e-8


class Stopwatch:
    """Times a block, and notes the peak memory at its end; over all ranks, if given some."""

    _running = 0

    def __init__(self, comm=None):
        self._comm = comm

    def __enter__(self):
        if not Stopwatch._running:  # or the garbage of imports and warm-ups is charged to any block
            gc.collect()
        Stopwatch._running += 1
        if self._comm:
            self._comm.barrier()
        signal.alarm(int(os.environ.get("BENCH_LIMIT", 0)))  # ends the process
        self._start = time.perf_counter()
        return self

    def __exit__(self, *_):
        if self._comm:
            self._comm.barrier()
        signal.alarm(0)
        Stopwatch._running -= 1
        seconds = time.perf_counter() - self._start
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        self.result = {
            "seconds": seconds,
            "bytes": self._comm.allreduce(memory) if self._comm else memory,
        }


def serve(namespace, rank=0):
    """Call the function that the command line names, and print its result."""
    result = namespace[sys.argv[1]](**json.loads(sys.argv[2]))
    if rank == 0:
        print("RESULT", json.dumps(result), flush=True)


def roughened(x, y, z, cells):
    """Moves an inner vertex of the unit cube's grid by up to a fifth of a cell, as if at random."""
    i, j, k = (round(each * cells) for each in (x, y, z))
    if not all(0 < index < cells for index in (i, j, k)):
        return x, y, z
    shifts = (
        0.4 * (43758.5453 * math.sin(12.9898 * i + 78.233 * j + 37.719 * k + a) % 1 - 0.5)
        for a in range(3)
    )
    return tuple(each + shift / cells for each, shift in zip((x, y, z), shifts, strict=True))


def over_sizes(route):
    """A route that runs another on several sizes, in one process."""
    return lambda sizes, **arguments: {"runs": [route(cells=cells, **arguments) for cells in sizes]}
