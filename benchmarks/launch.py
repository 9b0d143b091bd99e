"""Start each measurement in a process of its own, with one thread a rank."""

import json
import os
import signal
import subprocess
import sys
import time

from benchmarks.environments import ROOT, interpreter

THREADS = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")

# Open MPI 4 and 5 refuse more ranks than cores, and refuse root, as in a container.
OPEN_MPI = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}

# With more ranks than cores, MPICH's ranks must sleep while they wait.
CROWDED = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "16",
}


def launch(route, ranks=1, limit=0, environment=None, **arguments):
    """The result of "module.function", or None if its timed part ran past ``limit`` seconds."""
    module, function = route.split(".")
    command = [interpreter(module), "-m", f"benchmarks.{module}", function, json.dumps(arguments)]
    if ranks > 1:
        command = ["mpiexec", "-n", str(ranks), *command]
    variables = {
        **os.environ,
        **THREADS,
        **OPEN_MPI,
        **(CROWDED if ranks > os.cpu_count() else {}),
        "BENCH_LIMIT": str(limit),
        **(environment or {}),
    }
    variables["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.getenv("PYTHONPATH")]))
    start = time.perf_counter()
    process = subprocess.run(
        command, cwd=ROOT, env=variables, capture_output=True, text=True, timeout=1800
    )
    if process.returncode == -signal.SIGALRM:
        result = None
    elif process.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{process.stdout}\n{process.stderr}")
    else:
        result = json.loads(process.stdout.split("RESULT ")[-1].splitlines()[0])
        result["process"] = time.perf_counter() - start
    shown = result and {key: value for key, value in result.items() if key != "record"}
    print(route, ranks, arguments, shown, file=sys.stderr, flush=True)
    return result


def fastest(route, budget=25, **arguments):
    """The best of three launches, or of as many as start within ``budget`` seconds."""
    start, results = time.perf_counter(), []
    while len(results) < 3 and time.perf_counter() - start < budget:
        if (result := launch(route, **arguments)) is None:
            return None
        results.append(result)
    return min(results, key=lambda result: result["seconds"])


def in_turns(*jobs, rounds=4):
    """The best launch of each (route, arguments). They alternate, so a slow minute hits all."""
    runs = [[launch(route, **arguments) for route, arguments in jobs] for _ in range(rounds)]
    return [min(each, key=lambda run: run["seconds"]) for each in zip(*runs, strict=True)]
