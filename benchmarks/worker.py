"""The side of a measurement that runs in its own process, and so has its own peak memory."""

import json
import os
import resource
import signal
import sys
import time

TOLERANCE = 1e-8


class Stopwatch:
    """Times a block, and notes the peak memory at its end; over all ranks, if given some."""

    def __init__(self, comm=None):
        self._comm = comm

    def __enter__(self):
        if self._comm:
            self._comm.barrier()
        signal.alarm(int(os.environ.get("BENCH_LIMIT", 0)))  # ends the process
        self._start = time.perf_counter()
        return self

    def __exit__(self, *_):
        if self._comm:
            self._comm.barrier()
        signal.alarm(0)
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
