PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt
PYTEST := pytest --numprocesses auto --maxprocesses 4 --dist worksteal
LOWEST ?= .venv-lowest
SIMULATORS ?= .venv-simulators

.PHONY: demo test test-all test-slow test-simulators test-lowest lint format reference wheel

demo: $(VENV)/.runtime
	$(BIN)/sb3-adatd demo

test: $(VENV)/.dev
	$(BIN)/$(PYTEST) -m 'not slow'

test-all: $(VENV)/.dev
	$(BIN)/$(PYTEST)

test-slow: $(VENV)/.dev
	$(BIN)/$(PYTEST) -m slow

test-simulators: $(SIMULATORS)/.installed
	$(SIMULATORS)/bin/python scripts/check_simulators.py

test-lowest: $(LOWEST)/.dev
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(LOWEST)/bin/$(PYTEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

format: $(VENV)/.dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

reference: $(VENV)/.dev
	$(BIN)/python scripts/make_reference.py

wheel: $(VENV)/.dev
	$(BIN)/python scripts/check_wheel.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) --editable .
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) --editable '.[dev]'
	touch $@ $(VENV)/.runtime

$(LOWEST)/.dev: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) scripts/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/constraints.txt --editable '.[dev]'
	touch $@

$(SIMULATORS)/.installed: pyproject.toml scripts/simulators/requirements.txt
	$(PYTHON) -m venv $(SIMULATORS)
	grep '^torch==' constraints.txt > $(SIMULATORS)/constraints.txt
	$(SIMULATORS)/bin/pip install --quiet --constraint $(SIMULATORS)/constraints.txt --editable . \
		--requirement scripts/simulators/requirements.txt
	touch $@
