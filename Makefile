# Each target does its own set-up, in .venv. It needs Python 3.11 or later: `make test PYTHON=python3.13` picks one.
PYTHON ?= python3
BIN := .venv/bin
PIP := -m pip install --no-compile --quiet --disable-pip-version-check
INSTALL := $(BIN)/python $(PIP) --editable
# Work stealing keeps a file's tests, which share compiled programs, on one worker until the other runs dry.
PYTEST := -m pytest -q -n 2 --dist worksteal --durations 10
# PyMC models run through JAX here, so PyTensor need not spend time building its C code.
TESTING := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 MPLBACKEND=Agg PYTENSOR_FLAGS=cxx=
# The other environments repeat only what their versions could change.
OF_DEPENDENCIES := tests/diagnostics tests/methods/test_mode.py \
	$(addprefix tests/driver/test_,run.py storage.py stored_fixture.py durable_chunks.py) \
	$(addprefix tests/batch/test_,cli.py config.py formats.py tables.py table_traps.py bulk.py text.py)
OF_JAX_INTERNALS := tests/core $(addprefix tests/driver/test_,users_programs.py costs.py stored_fixture.py accelerators.py)

.PHONY: demo test test-lowest test-newest lint docs

demo: .venv/has-jaxmc
	$(BIN)/jaxmc run configs/eight_schools.toml

test: .venv/has-dev
	$(TESTING) $(BIN)/python $(PYTEST) $(TESTS)

# Every dependency at its lower bound, JAX included, on the tests that use them.
test-lowest: .venv-lowest/has-dev
	$(TESTING) .venv-lowest/bin/python $(PYTEST) $(or $(TESTS),$(OF_DEPENDENCIES))

# The newest JAX. If that is newer than core/xla/versions.py knows, JAXMC_SHORTCUTS=1 tries the shortcuts on it.
test-newest: .venv-newest/has-dev
	.venv-newest/bin/python $(PIP) --upgrade jax jaxlib
	$(TESTING) .venv-newest/bin/python $(PYTEST) $(or $(TESTS),$(OF_JAX_INTERNALS))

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
	$(INSTALL) ".[dev,numpyro,pymc]"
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
