# Each target sets up what it needs in .venv.
PYTHON ?= python3
VENV ?= .venv
SCENARIO ?= scenarios/distr4.yaml
# The earlier release beside which `make bench` times commands: 0.4.0.
REVISION ?= 5144060
BIN := $(VENV)/bin
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run viz test test-slow lint bench

run: $(VENV)/.base
	$(BIN)/python run.py $(SCENARIO)

viz: $(VENV)/.with-viz
	$(BIN)/python run.py viz $(SCENARIO)

test: $(VENV)/.with-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "quick or not slow"

test-slow: $(VENV)/.with-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "slow and not quick"

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.with-dev $(VENV)/.with-bench
	for name in solver engines at_once places page terms learning; do $(BIN)/python -m benchmarks.$$name || exit; done
	for name in tuning compare commands; do $(BIN)/python -m benchmarks.$$name $(REVISION) || exit; done

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: setup.cfg | $(BIN)/pip
	$(BIN)/python -m pip install --quiet -e .
	@touch $@

# Most files of the extras are never imported, so none is compiled in advance.
$(VENV)/.with-%: setup.cfg | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --no-compile -e ".[$*]"
	@touch $@ $(VENV)/.base
