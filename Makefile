# Both targets need only Python 3.11 or later. They set up .venv on first use.
VENV ?= .venv
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := $(VENV)/Scripts
else
PYTHON ?= python3
BIN := $(VENV)/bin
endif

.PHONY: demo test lint

demo: $(VENV)/has-product
	$(BIN)/python -m vc3ph run feeder126

test: $(VENV)/has-tests
	$(BIN)/python -m pytest -n auto

lint: $(VENV)/has-tests
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-product: setup.cfg | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable .
	echo done > $@

$(VENV)/has-tests: setup.cfg | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	echo done > $@
