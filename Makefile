# Every target sets up what it needs in .venv. PYTHON picks the interpreter.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all lint bench

demo: .venv/has-product
	$(BIN)/gpjc demo

test: .venv/has-tools
	$(BIN)/pytest -n auto --maxprocesses 4

test-all: .venv/has-tools
	$(BIN)/pytest -n auto --maxprocesses 4 -m ''

lint: .venv/has-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# BENCH takes the benchmark's options, such as BENCH=--help.
bench: .venv/has-product
	$(BIN)/python -m benchmarks.speed $(BENCH)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/has-tools: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/has-product
