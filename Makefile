# Each target sets up its own environment, in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs benchmark

demo: $(VENV)/data.installed
	$(BIN)/python examples/logistic_regression.py

test: $(VENV)/test.installed
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: $(VENV)/test.installed $(VENV)/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Builds the manual, and runs its code blocks, the docstrings' examples and the notebooks.
docs: $(VENV)/test.installed $(VENV)/docs.installed
	$(BIN)/mkdocs build --strict
	$(BIN)/python -m pytest -n 2 --doctest-modules qnopt tests/manual.py

benchmark: $(VENV)/bench.installed
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
