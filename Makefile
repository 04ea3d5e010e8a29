PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test test-long test-tutorials prepared lint install docs site

demo: .venv/install.stamp
	$(BIN)/fringe-sim demo

# Many tests wait for other processes, so three run at a time.
test: prepared
	$(BIN)/python -m pytest -q -n 3 --dist worksteal -m "not long and not tutorial"

test-long: prepared
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m long

test-tutorials: prepared
	$(BIN)/python -m pytest -q tests/manual -m tutorial

# Kernels and bytecode come first, so that the many processes that tests start do not each compile them.
prepared: .venv/dev.stamp
	$(BIN)/python -m compileall -q tracker sim_camera
	$(BIN)/fringe-tracker prepare

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/dev.stamp
	$(BIN)/python tests/manual/reference.py
	$(BIN)/python tests/manual/pictures.py

site: .venv/dev.stamp
	$(BIN)/mkdocs build --strict

install: .venv/install.stamp

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON=")'
	$(PYTHON) -m venv .venv

.venv/install.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -e '.[plot,fits,monitor,xlsx,tiff,hdf5]'
	touch $@

.venv/dev.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -e '.[dev]'
	touch $@ .venv/install.stamp
