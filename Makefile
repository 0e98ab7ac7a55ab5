# Each target does its own set-up, in .venv. It needs Python 3.11 or later: `make test PYTHON=python3.13` picks one.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable

.PHONY: demo test lint docs

demo: .venv/has-jaxmc
	$(BIN)/jaxmc run configs/eight_schools.toml

# Work stealing keeps a file's tests, which share compiled programs, on one worker until the other runs dry.
# PyMC models run through JAX here, so PyTensor need not spend time building its C code.
test: .venv/has-dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 MPLBACKEND=Agg PYTENSOR_FLAGS=cxx= \
		$(BIN)/python -m pytest -q -n 2 --dist worksteal --durations 10 $(TESTS)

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
