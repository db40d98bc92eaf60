PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install test compat demo lint wheel

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

# Two workers. Their idle threads must sleep, or each would spin on the other's core.
test: install
	OMP_WAIT_POLICY=passive $(BIN)/python -m pytest -n 2 --dist worksteal

# The tests of every release, from git history, against today's code.
compat: install
	OMP_WAIT_POLICY=passive $(BIN)/python compat/run.py -n 2 --dist worksteal

demo: install
	$(BIN)/python -m recipes.alexnet_cifar10 --short

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: install
	$(BIN)/python -m build --wheel
