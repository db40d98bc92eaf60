PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install test test-slow test-oldest demo lint wheel

install: $(VENV)/installed

# OpenVINO's only other requirement is a package that reports usage.
$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $(PINS) --editable ".[dev]"
	$(BIN)/python -m pip install --quiet $(PINS) --no-deps openvino
	touch $@

# Two workers, on one thread each.
test: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow"

# Idle threads must sleep, or each worker would spin on the other's core.
test-slow: install
	OMP_WAIT_POLICY=passive $(BIN)/python -m pytest -n 2 --dist worksteal -m slow

# All tests, in an environment of their own, with each requirement at its lower bound.
test-oldest:
	mkdir -p .venv-oldest
	grep -oE '[a-z-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/;/^hatchling/d' >.venv-oldest/pins.txt
	sed -n 's/^pytorch-//p' .venv-oldest/pins.txt >>.venv-oldest/pins.txt
	$(MAKE) VENV=.venv-oldest PINS="--constraint .venv-oldest/pins.txt" test test-slow

demo: install
	$(BIN)/python -m recipes.alexnet_cifar10 --short

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: install
	$(BIN)/python -m build --wheel
