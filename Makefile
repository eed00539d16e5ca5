# Every target sets up its own environment. Only Python 3.11 or later and make are needed.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip install --quiet
PLUGINS = $(wildcard plugins/*/pyproject.toml plugins/*/src/*.py plugins/*/src/*/*.py)

.PHONY: demo test test-all lint docs test-install test-oldest test-cluster clean

demo: $(VENV)/.base
	$(BIN)/spectralx demo --force

# Idle BLAS threads would otherwise spin, and take the other worker's core.
PYTEST = OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/python -m pytest -n 2 -q --dist worksteal

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.test
	$(PYTEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# From a built wheel and from a git URL, each run outside the checkout.
test-install:
	PYTHON=$(PYTHON) bash .ci/install

# The tests again, with every dependency at the lower bound that pyproject.toml states.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -nE 's/^    "([A-Za-z0-9_]+)(\[.*\])?>=(.*)",$$/\1==\3/p' pyproject.toml > .venv-oldest/bounds.txt
	$(MAKE) test-all VENV=.venv-oldest CONSTRAINTS="-c .venv-oldest/bounds.txt"

# The manual's example on a SLURM of its own, and then on three hosts that are network namespaces.
# It needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
test-cluster: $(VENV)/.test
	$(PIP) -e ".[cluster]"
	bash .ci/slurm $(BIN)/python .ci/on_slurm.py
	bash .ci/hosts $(BIN)/python .ci/on_hosts.py

clean:
	rm -rf .venv .venv-oldest site demo-output

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(PIP) -e .
	touch $@

$(VENV)/.test: pyproject.toml $(PLUGINS) | $(BIN)/python
	$(PIP) $(CONSTRAINTS) -e ".[all,test]"
	$(PIP) --no-deps plugins/codes plugins/inclusive plugins/pade plugins/radiative
	touch $@

$(VENV)/.dev: $(VENV)/.test
	$(PIP) -e ".[dev]"
	touch $@
