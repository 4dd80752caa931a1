PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint requirements.txt
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

.PHONY: install demo test quick lint bench wheel-test

install: .venv/installed

demo: .venv/installed
	$(BIN)/eegcohort demo --store data/demo.duckdb

test: .venv/installed-dev
	$(PYTEST)

# From files to features, and the statistics: no stage, page, browser or real data.
QUICK := comparison core features io preprocessing selection settings stats
quick: .venv/installed-dev
	$(PYTEST) -m "not real_data" $(addprefix tests/analysis/,$(QUICK))

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks

# What a user gets: a new environment that holds the wheel and no development tool. The other targets add to it.
wheel-test:
	$(PYTHON) -m venv --clear .venv
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir .venv/wheel .
	$(PIP) .venv/wheel/*.whl
	$(BIN)/python -I tests/installed.py

.venv/installed: requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/installed-dev: requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(PIP) --editable ".[dev]"
	touch .venv/installed $@
