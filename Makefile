# Each target sets up what it needs: see docs/installation.md.

RANKS ?= 2
TIMEOUT ?= 900
NGSOLVE := ngsolve==6.2.2608
WITH := bash scripts/with-environment.sh

# The ranks and the test workers fill the cores, so library threads would only compete with them.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export MKL_NUM_THREADS := 1

.PHONY: demo test test-slow lint bench

# MPICH and Open MPI both honour MPIEXEC_TIMEOUT, and macOS has no timeout(1).
# VTK is large, so it is installed only for a mesh in one of its formats.
DEMO_EXTRAS := demos,files
demo:
	MPIEXEC_TIMEOUT=$(TIMEOUT) $(WITH) $(if $(findstring vt,$(suffix $(ARGS))),$(DEMO_EXTRAS),demos) mpiexec -n $(RANKS) python demos/hodge_laplace.py $(ARGS)

# The MPI runs need both cores, so they come after the others. ARGS makes a choice of its own.
test:
	$(WITH) test python -m pytest -n 2 --dist loadfile --no-loadscope-reorder -m 'not slow' $(or $(ARGS),--ignore tests/test_mpi.py)
	$(if $(ARGS),,$(WITH) test python -m pytest -m 'not slow' tests/test_mpi.py)

test-slow:
	$(WITH) test python -m pytest -m slow $(ARGS)

lint:
	$(WITH) lint python -m ruff check .
	$(WITH) lint python -m ruff format --check .
	$(WITH) lint python -m mypy
	$(WITH) lint python -c 'from importlinter.cli import lint_imports_command as run; run()' --no-cache

# NGSolve brings its own BLAS and solvers, so it is kept apart from DOLFINx.
bench:
	test -x .venv-ngsolve/bin/pip || $(WITH) demos python -m venv .venv-ngsolve
	.venv-ngsolve/bin/python -m pip install --quiet --constraint docker/constraints.txt $(NGSOLVE) numpy
	NGSOLVE_PYTHON="$(CURDIR)/.venv-ngsolve/bin/python" $(WITH) demos python -m benchmarks.run $(ARGS)
