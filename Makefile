PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: test test-all test-oldest demo lint docs bench

# One stamp for each set of extras, so that a target installs only what it needs.
.PRECIOUS: $(VENV)/.has-%
$(VENV)/.has-%: pyproject.toml
	test -x $(BIN)/uv || ($(PYTHON) -m venv $(VENV) && $(BIN)/pip install --quiet uv)
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[$*]"
	touch $@

# Idle BLAS threads spin, and take the cores from the other workers.
test test-all: export OPENBLAS_NUM_THREADS = 1

# Compiling takes most of the time, and unoptimised code compiles sooner.
test: export XLA_FLAGS := --xla_backend_optimization_level=0 $(XLA_FLAGS)
test: $(VENV)/.has-test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-all: $(VENV)/.has-test
	$(BIN)/pytest -n auto --dist loadfile

test-oldest:
	UV_RESOLUTION=lowest-direct $(MAKE) test-all VENV=.cache/oldest

demo: $(VENV)/.has-examples
	$(BIN)/python -m examples.demo

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --num-workers 2

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.speed
