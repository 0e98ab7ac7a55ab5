# Each target does its own set-up, in .venv. It needs Python 3.11 or later: `make test PYTHON=python3.13` picks one.
PYTHON ?= python3
BIN := .venv/bin
PIP := -m pip install --no-compile --quiet --disable-pip-version-check
INSTALL := $(BIN)/python $(PIP) --editable
# Work stealing keeps a file's tests, which share compiled programs, on one worker until the other runs dry.
PYTEST := -m pytest -q -n 2 --dist worksteal --durations 10 -rfEs
# PyMC models run through JAX here, so PyTensor need not spend time building its C code. Installing writes no bytecode,
# so importing must: without it, each process that a test starts would take seconds longer.
TESTING := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 MPLBACKEND=Agg PYTENSOR_FLAGS=cxx= \
	PYTHONDONTWRITEBYTECODE=
# The other environments repeat only what their versions could change.
OF_DEPENDENCIES := tests/diagnostics tests/methods/test_mode.py \
	$(addprefix tests/driver/test_,run.py storage.py stored_fixture.py durable_chunks.py) \
	$(addprefix tests/batch/test_,cli.py config.py) tests/readers
OF_JAX_INTERNALS := tests/core $(addprefix tests/driver/test_,users_programs.py costs.py precision.py stored_fixture.py accelerators.py) \
	tests/driver/test_many.py::test_sets_of_any_scale_and_size_get_their_own_posteriors
WITHOUT_A_GPU := JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 JAX_ENABLE_COMPILATION_CACHE=0

.PHONY: demo test test-slow test-lowest test-newest gpu-check lint docs

demo: .venv/has-jaxmc
	$(BIN)/jaxmc run configs/eight_schools.toml

test: .venv/has-dev
	$(TESTING) $(BIN)/python $(PYTEST) $(or $(TESTS),-m "not slow")

test-slow: .venv/has-dev
	$(TESTING) $(BIN)/python $(PYTEST) -m slow $(TESTS)

# Every dependency at its lower bound, JAX included, on the tests that use them.
test-lowest: .venv-lowest/has-dev
	$(TESTING) .venv-lowest/bin/python $(PYTEST) $(or $(TESTS),$(OF_DEPENDENCIES))

# The newest JAX. A shortcut that it breaks is a failure here.
test-newest: .venv-newest/has-dev
	.venv-newest/bin/python $(PIP) --upgrade jax jaxlib
	$(TESTING) .venv-newest/bin/python $(PYTEST) $(or $(TESTS),$(OF_JAX_INTERNALS))

# Compile for an H100, on Linux with no GPU, and check what XLA makes.
gpu-check: .venv-gpu/has-dev
	$(TESTING) $(WITHOUT_A_GPU) .venv-gpu/bin/python $(PYTEST) tests/gpu/test_h100.py

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/has-jaxmc
	$(BIN)/python docs/make_api.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-jaxmc: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/has-dev: pyproject.toml | $(BIN)/python
	$(INSTALL) ".[dev,bambi,numpyro,pymc,stan]"
	touch $@ .venv/has-jaxmc

.venv-lowest/has-dev: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/environments.py lowest > .venv-lowest/lowest.txt
	.venv-lowest/bin/python $(PIP) --constraint .venv-lowest/lowest.txt --editable ".[dev]"
	touch $@

.venv-newest/has-dev: pyproject.toml
	"$$($(PYTHON) .ci/environments.py newest)" -m venv --clear .venv-newest
	.venv-newest/bin/python $(PIP) --editable ".[dev]"
	touch $@

# The counts of kernels are those of one version of XLA. Compiling needs CUDA's compiler, but none of its libraries.
GPU_JAX := 0.11.2
.venv-gpu/has-dev: pyproject.toml
	"$$($(PYTHON) .ci/environments.py newest)" -m venv --clear .venv-gpu
	.venv-gpu/bin/python $(PIP) --editable . pytest pytest-xdist jax==$(GPU_JAX) jaxlib==$(GPU_JAX)
	.venv-gpu/bin/python $(PIP) --no-deps jax-cuda13-plugin==$(GPU_JAX) jax-cuda13-pjrt==$(GPU_JAX) \
		"nvidia-cuda-nvcc==13.0.*" "nvidia-nvvm==13.0.*" "nvidia-cuda-runtime==13.0.*"
	touch $@
