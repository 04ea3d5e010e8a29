PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test lint install docs

demo: .venv/install.stamp
	$(BIN)/fringe-sim demo

# Kernels and bytecode come first, so that the many processes that tests start do not each compile them.
test: .venv/dev.stamp
	$(BIN)/python -m compileall -q tracker sim_camera
	$(BIN)/fringe-tracker prepare
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/dev.stamp
	$(BIN)/python tests/reference.py

install: .venv/install.stamp

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON=")'
	$(PYTHON) -m venv .venv

.venv/install.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -e '.[plot,fits,monitor,xlsx]'
	touch $@

.venv/dev.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -e '.[dev]'
	touch $@ .venv/install.stamp
