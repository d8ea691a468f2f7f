PYTHON ?= python3
VENV ?= .venv
JOBS ?= 2
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
READY := $(VENV)/.ready

.PHONY: demo test lint format stubs bench

demo: $(READY)  ## Fit the paper's model to the athletes
	$(BIN)/em-coordinator fit --example ais

test: $(READY)  ## A file's tests stay in one process, where they share their servers
	$(BIN)/python -m pytest --numprocesses $(JOBS) --dist loadfile $(TESTS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python tools/generate_stubs.py --check

format: $(READY)
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

stubs: $(READY)  ## After a change to proto/
	$(BIN)/python tools/generate_stubs.py

bench: $(READY)  ## Measure everything, and rewrite the figures of docs/performance.md
	$(BIN)/python -m benchmarks $(BENCH)

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@$(PYTHON) -c 'open("$@", "w")'
