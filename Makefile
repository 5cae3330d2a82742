PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n 2 --dist loadgroup

.PHONY: run run-gpu test test-all test-slow lint

run: .venv/installed
	$(BIN)/rakempc run experiment=quick

run-gpu: .venv/installed-cuda
	$(BIN)/rakempc run experiment=quick cluster.device=gpu

test: .venv/installed-dev
	$(PYTEST) -m "not slow"

test-all: test test-slow

test-slow: .venv/installed-dev .venv/installed-census
	$(PYTEST) -m slow

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))' || \
	  { echo "rakempc needs Python 3.11 to 3.13: try make PYTHON=python3.13" >&2; exit 1; }
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/installed-cuda: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e ".[cuda]"
	touch .venv/installed $@

# In a folder of its own, or every JAX would look for a card. It exists for Linux only.
CENSUS := import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["census"])
.venv/installed-census: pyproject.toml constraints.txt | $(BIN)/pip
	[ "$$(uname)" != Linux ] || $(BIN)/pip install --quiet --no-deps --upgrade -c constraints.txt \
	  --target .venv/census $$($(BIN)/python -c '$(CENSUS)')
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch .venv/installed $@
