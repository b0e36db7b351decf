# `make demo` and `make test` need only Python 3.11 or later: each sets up .venv first.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow lint docs notebooks typeset wheel lowest newest benchmarks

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
		&& $(PYTHON) -m tests.smoke pins >"$$folder/pins" \
		&& "$$folder/bin/pip" install --quiet -r "$$folder/pins" && "$$folder/bin/python" -m tests.smoke

# The same on Python 3.13, which installs a newer JAX. It runs twice, to load what it has compiled.
newest:
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && python=python3.13 \
		&& if ! $$python -c "" 2>/dev/null && type micromamba >/dev/null 2>&1; then \
			micromamba create -y -q -p "$$folder/base" -c conda-forge python=3.13 \
			&& python="$$folder/base/bin/python" || true; fi \
		&& if ! $$python -c "" 2>/dev/null; then echo "Skipped: there is no Python 3.13."; exit 0; fi \
		&& $$python -m venv "$$folder/venv" && "$$folder/venv/bin/pip" install --quiet . \
		&& export XDG_CACHE_HOME="$$folder" \
		&& "$$folder/venv/bin/python" -m tests.smoke && "$$folder/venv/bin/python" -m tests.smoke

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
