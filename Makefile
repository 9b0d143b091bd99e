# Each target sets up what it needs: see docs/installation.md.

RANKS ?= 2
TIMEOUT ?= 900
WITH := bash scripts/with-environment.sh

# The ranks and the test workers fill the cores, so library threads would only compete with them.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export MKL_NUM_THREADS := 1

.PHONY: demo test test-slow test-wheels test-periodic test-lowest lint docs bench

# MPICH and Open MPI both honour MPIEXEC_TIMEOUT, and macOS has no timeout(1).
# VTK is large, so it is installed only for a mesh in one of its formats.
DEMO_EXTRAS := demos,files
demo:
	MPIEXEC_TIMEOUT=$(TIMEOUT) $(WITH) $(if $(findstring vt,$(suffix $(ARGS))),$(DEMO_EXTRAS),demos) mpiexec -n $(RANKS) python demos/hodge_laplace.py $(ARGS)

# The long MPI runs need both cores, so they come after the others. ARGS makes a choice of its own.
WORKERS := -n 2 --dist loadfile --no-loadscope-reorder
test:
	$(WITH) test python -m pytest $(WORKERS) -m 'not slow' $(or $(ARGS),--ignore tests/test_mpi.py)
	$(if $(ARGS),,$(WITH) test python -m pytest -m 'not slow' tests/test_mpi.py)

ON_RANKS := tests/parallel/test_lifetimes.py tests/test_mpi.py
test-slow:
	$(WITH) test,docs python -m pytest -m slow $(or $(ARGS),$(WORKERS) $(addprefix --ignore=,$(ON_RANKS)))
	$(if $(ARGS),,$(WITH) test,docs python -m pytest -m slow $(ON_RANKS))

# The community wheels are the test of a PETSc with no hypre.
WITHOUT_HYPRE := tests/solvers tests/problems/variational/test_nonlinear.py tests/problems/test_update.py \
	tests/problems/variational/test_coupled.py \
	tests/problems/maxwell/test_checkpoints.py 'tests/project/test_docs.py::test_the_code_runs[README.md]'
test-wheels:
	$(WITH) test,wheels python -m pytest -n 2 -m 'not slow' $(or $(ARGS),$(WITHOUT_HYPRE))

# scifem is optional, and needs a C++ toolchain to build, so it has an environment of its own.
test-periodic:
	$(WITH) test python scripts/conda_environment.py tests/problems/scifem.yml .venv-scifem
	PYTHONNOUSERSITE=1 PYTHONPATH= .venv-scifem/bin/python -c 'from mpi4py import MPI; import scifem.periodic'
	PYTHONNOUSERSITE=1 PYTHONPATH= .venv-scifem/bin/python -m pytest tests/problems/test_periodic.py $(ARGS)

# Tests that between them use each requirement, at the lowest version that pyproject.toml allows.
EACH_REQUIREMENT := tests/io tests/forms/test_polynomials.py tests/coefficients tests/solvers/test_options.py \
	tests/solvers/test_accuracy.py tests/problems/variational/test_nonlinear.py tests/project/test_demos.py \
	tests/project/test_stored_formats.py tests/problems/maxwell/test_checkpoints.py \
	tests/project/test_install.py 'tests/project/test_docs.py::test_the_code_runs[README.md]'
test-lowest:
	$(WITH) test python scripts/lowest_versions.py > .venv-lowest.yml
	$(WITH) test python scripts/conda_environment.py .venv-lowest.yml .venv-lowest
	PYTHONNOUSERSITE=1 PYTHONPATH= .venv-lowest/bin/python -m pytest -n 2 -m 'not slow' $(or $(ARGS),$(EACH_REQUIREMENT))

lint:
	$(WITH) lint python -m ruff check .
	$(WITH) lint python -m ruff format --check .
	$(WITH) lint python -m mypy
	$(WITH) lint python -c 'from importlinter.cli import lint_imports_command as run; run()' --no-cache

docs:
	$(WITH) docs python -m sphinx --fail-on-warning --keep-going --fresh-env --quiet docs docs/_build

bench:
	$(WITH) bench python -m benchmarks.run $(ARGS)
