PYTHON ?= python3
CUDA ?= 12
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n 2 --dist loadgroup
# The tests start hundreds of Pythons, each of which would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run run-gpu test test-all test-slow test-exhaustive test-newest lint

run: .venv/installed
	$(BIN)/rakempc run experiment=quick

run-gpu: .venv/installed-$(if $(filter-out 12,$(CUDA)),cuda$(CUDA),cuda)
	$(BIN)/rakempc run experiment=quick cluster.device=gpu

test: .venv/installed-dev
	$(PYTEST) -m "not (slow or exhaustive)"

test-all: test test-slow

test-slow: .venv/installed-dev .venv/installed-census
	$(PYTEST) -m "slow and not exhaustive"

test-exhaustive: .venv/installed-dev .venv/installed-census
	$(PYTEST) -m exhaustive

# On the newest JAX that pyproject.toml allows, which needs a newer Python than the oldest does.
NEWEST_PYTHON ?= python3.13
test-newest: .venv/installed-newest
	.venv/newest/bin/pytest -n 2 --dist loadgroup tests/solvers -m "not (slow or exhaustive) or newest"
	.venv/newest/bin/pytest -n 2 --dist loadgroup -m newest \
	  tests/mpc/test_gpu_program.py tests/mpc/test_kernel_program.py tests/bench/test_gpu_check.py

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

.venv/installed-cuda .venv/installed-cuda13: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e ".[$(@:.venv/installed-%=%)]"
	touch .venv/installed $@

# In a folder of its own, or every JAX would look for a card. It exists for Linux only.
CENSUS := import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["census"])
.venv/installed-census: pyproject.toml constraints.txt | $(BIN)/pip
	[ "$$(uname)" != Linux ] || $(BIN)/pip install --quiet --no-deps --upgrade -c constraints.txt \
	  --target .venv/census $$($(BIN)/python -c '$(CENSUS)')
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev,sumo]"
	touch .venv/installed $@

.venv/installed-newest: pyproject.toml constraints.txt | $(BIN)/pip
	$(NEWEST_PYTHON) -m venv .venv/newest
	grep -v -E '^jax(lib|-cuda.*)?==' constraints.txt > .venv/newest/constraints.txt
	.venv/newest/bin/pip install --quiet --upgrade -c .venv/newest/constraints.txt -e . \
	  jax jaxlib casadi pytest pytest-xdist "cuda-bindings; sys_platform == 'linux'"
	touch $@
