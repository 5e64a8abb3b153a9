PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := pytest -q -n auto --maxprocesses 4 --dist worksteal
QUICK := -m "not slow"

.PHONY: demo install test test-all test-processors test-haswell test-sandybridge test-newest test-lowest constraints
.PHONY: lint docs notebooks scorecard speed limits designs figures

demo: install example/study.toml
	$(BIN)/dpjax tune example/study.toml --report example/report.html

install: .venv/.installed

test: .venv/.developing
	$(BIN)/$(PYTEST) $(QUICK)

test-all: test
	$(BIN)/$(PYTEST) -m slow

# The tests that are most sensitive to rounding, as on two older x86 processors. TESTS= runs all of them.
TESTS ?= -m processors
test-processors: test-haswell test-sandybridge

test-haswell: .venv/.developing
	OPENBLAS_CORETYPE=Haswell XLA_FLAGS=--xla_cpu_max_isa=AVX2 $(BIN)/$(PYTEST) $(TESTS)

test-sandybridge: .venv/.developing
	OPENBLAS_CORETYPE=Sandybridge XLA_FLAGS=--xla_cpu_max_isa=AVX $(BIN)/$(PYTEST) $(TESTS)

# `make test` in a new environment, with the newest or the lowest versions that pyproject.toml allows.
# QUICK= adds the slow tests.
test-newest:
	$(PYTHON) -m venv --clear build/newest
	build/newest/bin/python -m pip install --quiet --editable '.[dev]'
	build/newest/bin/$(PYTEST) $(QUICK)

test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	grep -oE '"[A-Za-z][^" ]*>=[0-9.]+"' pyproject.toml | sed -E 's/"//g; s/\[.*\]//; s/>=/==/' > build/lowest/pins.txt
	build/lowest/bin/python -m pip install --quiet --constraint build/lowest/pins.txt --editable '.[dev]'
	build/lowest/bin/$(PYTEST) $(QUICK)

# Pins the newest versions, if all tests pass with them.
constraints:
	$(MAKE) test-newest QUICK=
	build/newest/bin/python -m pip install --quiet --editable '.[dev,docs,benchmarks]'
	{ head -n 1 constraints.txt; build/newest/bin/python -m pip freeze --exclude-editable; } > build/constraints.txt
	mv build/constraints.txt constraints.txt

lint: .venv/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m benchmarks.manual --check

docs: .venv/.documenting
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/site
	cp build/site/README.html build/site/index.html

notebooks: .venv/.developing
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter-execute --inplace notebooks/*.ipynb

# docs/benchmarks.md lists what OPTIONS may hold, as in: make scorecard OPTIONS='--only pockets --first-seed 5000'
scorecard speed limits designs: .venv/.measuring
	$(BIN)/python -m benchmarks.$@ $(OPTIONS)

figures: .venv/.developing
	$(BIN)/python -m benchmarks.manual

example/study.toml: | install
	$(BIN)/dpjax init --example example

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.documenting: .venv/.installed
	$(INSTALL) --editable '.[docs]'
	touch $@

.venv/.measuring: .venv/.installed
	$(INSTALL) --editable '.[benchmarks]'
	touch $@

# Only what the tests import gets bytecode, as they first do.
unexport PYTHONDONTWRITEBYTECODE
.venv/.developing: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --no-compile --editable '.[dev]'
	touch .venv/.installed $@
