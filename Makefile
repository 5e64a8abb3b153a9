PYTHON ?= python3
BIN := .venv/bin
PYTEST := pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo install test test-processors test-haswell test-sandybridge test-lowest lint docs notebooks figures

demo: install example/study.toml
	$(BIN)/dpjax tune example/study.toml --report example/report.html

install: .venv/.installed

test: .venv/.developing
	$(BIN)/$(PYTEST)

# The tests that are most sensitive to rounding, as on two older x86 processors. TESTS= runs all of them.
TESTS ?= -m processors
test-processors: test-haswell test-sandybridge

test-haswell: .venv/.developing
	OPENBLAS_CORETYPE=Haswell XLA_FLAGS=--xla_cpu_max_isa=AVX2 $(BIN)/$(PYTEST) $(TESTS)

test-sandybridge: .venv/.developing
	OPENBLAS_CORETYPE=Sandybridge XLA_FLAGS=--xla_cpu_max_isa=AVX $(BIN)/$(PYTEST) $(TESTS)

# The tests once more, with every requirement at the lowest version that pyproject.toml allows.
test-lowest:
	rm -rf build/lowest
	$(PYTHON) -m venv build/lowest
	grep -oE '"[A-Za-z][^" ]*>=[0-9.]+"' pyproject.toml | sed -E 's/"//g; s/\[.*\]//; s/>=/==/' > build/lowest/pins.txt
	build/lowest/bin/python -m pip install --quiet --constraint build/lowest/pins.txt --editable '.[dev]'
	PATH="$(CURDIR)/build/lowest/bin:$$PATH" $(PYTEST)

lint: .venv/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.documenting
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/site
	cp build/site/README.html build/site/index.html

notebooks: .venv/.developing
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter-execute --inplace notebooks/*.ipynb

figures: .venv/.developing
	$(BIN)/python -m benchmarks.publish

example/study.toml: | install
	$(BIN)/dpjax init --example example

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.documenting: .venv/.installed
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@

# Bytecode is compiled on every core. As with pip, a file that does not compile is no error.
.venv/.developing: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	$(BIN)/python -m compileall -qq -j 0 .venv/lib dpjax || true
	touch .venv/.installed $@
