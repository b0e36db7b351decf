# `make demo` and `make test` need only Python 3.11 or later: each sets up .venv first.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow lint docs notebooks typeset wheel lowest benchmarks

demo: $(VENV)/.package
	$(BIN)/gpdm demo --stars --out build/demo

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

# Compiles the tables with pdflatex and opens the report in Chromium. .ci/run installs both.
typeset: $(VENV)/.test
	$(BIN)/python -m pytest tests/report/typesetting.py

# Runs every notebook. `make notebooks STORE=--store` also keeps the new outputs.
notebooks: $(VENV)/.docs
	$(BIN)/python notebooks/run.py $(STORE)

# Builds the wheel from the source archive, and runs the demo from it outside the checkout.
wheel: $(VENV)/.docs
	rm -rf dist && $(BIN)/python -m build >/dev/null
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && $(PYTHON) -m venv "$$folder" \
		&& "$$folder/bin/pip" install --quiet dist/*.whl && cd "$$folder" && bin/gpdm demo --no-cache --out report

# A short run of the package at the lowest versions that pyproject.toml allows.
lowest:
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && $(PYTHON) -m venv "$$folder" \
		&& $(PYTHON) -m tests.lowest pins >"$$folder/pins" \
		&& "$$folder/bin/pip" install --quiet -r "$$folder/pins" && "$$folder/bin/python" -m tests.lowest

benchmarks: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
