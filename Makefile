PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test test-slow test-train lint benchmark paper
demo: .venv/has-core
	$(BIN)/python examples/demo.py

# The tests import only a small part of their libraries. So pip compiles none of it, and Python is
# allowed to keep the bytecode of what it does import: many tests start a new Python.
.venv/has-test: PIP_FLAGS = --no-compile
PYTEST = PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -n auto -q -rs
test: .venv/has-test
	$(PYTEST) -m "not slow and not train"

test-slow: .venv/has-test
	$(PYTEST) -m slow

# One known release, since PyTorch is a big download.
.venv/has-train .venv/has-benchmark: PIP_FLAGS = torch==2.13.0
test-train: .venv/has-test .venv/has-train
	OMP_NUM_THREADS=1 $(PYTEST) -m train

lint: .venv/has-test .venv/has-train .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# These two rewrite the figures in docs/, and the first also those of the README.
benchmark: .venv/has-benchmark
	$(BIN)/python -m benchmarks.speed --write
	$(BIN)/python -m benchmarks.integers --write
	$(BIN)/python -m benchmarks.every_batch --write
	$(BIN)/python -m benchmarks.compile_time --write
	$(BIN)/python -m benchmarks.models --write
	$(BIN)/python -m benchmarks.big_network --write
	$(if $(CSEC_MODELS),$(BIN)/python -m benchmarks.public_models --write)
	$(BIN)/python -m benchmarks.adders --write
	$(BIN)/python -m benchmarks.hardware --write
	$(BIN)/python -m benchmarks.small_cores --write
	$(BIN)/python -m benchmarks.models_on_cores --write
	$(BIN)/python -m benchmarks.parts --write
	$(BIN)/python -m benchmarks.networks_as_c --write
	$(BIN)/python -m benchmarks.quantized --write
	$(BIN)/python -m benchmarks.readme --write

paper: .venv/has-benchmark
	$(BIN)/python -m benchmarks.paper --write

# Debian and Ubuntu ship Python without its venv module's pip.
$(BIN)/pip:
	$(PYTHON) -m venv .venv || { bash .ci/packages python3-venv && $(PYTHON) -m venv --clear .venv; }

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet $(PIP_FLAGS) --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
