PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
COMPILE := $(BIN)/python -m compileall -qq -j 0

.PHONY: demo compare quick test lint constraints

demo: $(VENV)/.runtime
	$(BIN)/dergate demo

compare: $(VENV)/.runtime
	$(BIN)/dergate simulate house --duration 6d

quick: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -m quick -n auto --maxprocesses 4 --dist worksteal

# One worker more than there are cores, since many tests wait on sockets and timers. They start
# many processes, and under PYTHONDONTWRITEBYTECODE each would compile the source again.
test: $(VENV)/.dev
	tools/install-test-tools
	$(COMPILE) gateway device_adapters ems sim_ieds
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n $$(($$(nproc) + 1)) --maxprocesses 4 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Pins every package to its newest release that pyproject.toml allows.
constraints:
	rm -rf build/pins
	$(PYTHON) -m venv build/pins
	build/pins/bin/python -m pip install --quiet '.[dev]'
	build/pins/bin/python -m pip list --format freeze --exclude dergate --exclude pip \
		--exclude setuptools > constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

# pip would compile on one core, and the libraries' own tests too.
$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]' --no-compile
	-$(COMPILE) -x '/tests?/' $(VENV)/lib
	touch $@ $(VENV)/.runtime
