PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-slow lint bench

demo: .venv/product
	$(BIN)/hil run digester

test: .venv/tools
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow"

test-slow: .venv/tools
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/tools
	$(BIN)/python -m benchmarks

.venv/product: pyproject.toml
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/tools: .venv/product
	$(PIP) --editable ".[dev]"
	touch $@
