# Each target makes the environment in .venv, with as much as it needs.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet

.PHONY: demo test lint benchmark

demo: .venv/with-base
	$(BIN)/python examples/demo.py

test: .venv/with-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint proto
	$(BIN)/python proto/generate.py --check

benchmark: .venv/with-benchmark
	$(BIN)/python -m benchmarks $(NAMES)

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/with-base: pyproject.toml | .venv/pyvenv.cfg
	$(PIP) --editable .
	touch $@

.venv/with-%: pyproject.toml | .venv/pyvenv.cfg
	$(PIP) --editable ".[$*]"
	touch $@
