PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test early-tests late-tests lint install docs

demo: .venv/install.stamp
	$(BIN)/fringe-sim demo

# Kernels and bytecode come first, so that the many processes that tests start do not each compile them.
# The tests that need none of the daemon's kernels run meanwhile. Of the rest, many wait, so three run at a time.
EARLY := $(addprefix tests/,jit estimation control optics files streams devices/test_axis.py devices/test_counting.py protocol/test_readings.py visibilities/test_errors.py protocol/test_frames.py calibration/test_bad_calibrations.py test_docs.py)

test: .venv/dev.stamp
	$(BIN)/python -m compileall -q tracker sim_camera
	$(MAKE) --no-print-directory -j 2 early-tests late-tests

early-tests:
	$(BIN)/python -m pytest -q $(EARLY)

late-tests:
	$(BIN)/fringe-tracker prepare
	$(BIN)/python -m pytest -q -n 3 --dist worksteal $(addprefix --ignore=,$(EARLY))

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
	$(PIP) -e '.[plot,fits,monitor,xlsx,tiff,hdf5]'
	touch $@

.venv/dev.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -e '.[dev]'
	touch $@ .venv/install.stamp
