PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo install test test-lowest lint notebooks figures

demo: install example/study.toml
	$(BIN)/dpjax tune example/study.toml --report example/report.html

install: .venv/.installed

test: .venv/.developing
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# The tests once more, with every requirement at the lowest version that pyproject.toml allows.
test-lowest:
	rm -rf build/lowest
	$(PYTHON) -m venv build/lowest
	grep -oE '"[A-Za-z][^" ]*>=[0-9.]+"' pyproject.toml | sed -E 's/"//g; s/\[.*\]//; s/>=/==/' > build/lowest/pins.txt
	build/lowest/bin/python -m pip install --quiet --constraint build/lowest/pins.txt --editable '.[dev]'
	PATH="$(CURDIR)/build/lowest/bin:$$PATH" pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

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

.venv/.developing: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed
