# Each target first installs what it needs into .venv, at the versions in constraints.txt.
PYTHON ?= $(shell for name in python3 python3.13 python3.12 python3.11 python; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$name && break; done)
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --constraint constraints.txt
OLDEST ?= build/oldest
# Tests wait for servers and clusters to start, so it takes three processes to keep two cores busy.
PYTEST := -m pytest --numprocesses 3 --dist loadfile
FAST_TESTS := tests/estimators/score/test_twin.py tests/estimators/test_agreement.py tests/estimators/test_truth.py \
	tests/estimators/learners/test_learners.py
# pip would compile on one core. Some packages ship files that are not meant to compile.
COMPILE := $(BIN)/python -m compileall -qq -j 0 -x /tests/ $(VENV)/lib api estimators flows tasks || true

.PHONY: help install demo test test-fast test-oldest lint benchmark constraints

help:
	@echo "make install      install the command as $(BIN)/ivsurv"
	@echo "make demo         analyse a synthetic trial; ARGS=... passes flags"
	@echo "make test         run the tests; ARGS=... passes arguments to pytest"
	@echo "make test-fast    run the tests of the statistics that need no cluster and no server"
	@echo "make test-oldest  run all the tests on the oldest versions that pyproject.toml allows"
	@echo "make lint         check style, types and the direction of imports"
	@echo "make benchmark    run the benchmarks; ARGS=... passes flags"
	@echo "make constraints  bring constraints.txt in line with pyproject.toml; ARGS=--upgrade renews it"

install: $(VENV)/installed

demo: $(VENV)/installed
	$(BIN)/ivsurv demo $(ARGS)

test: $(VENV)/installed-dev
	$(BIN)/python $(PYTEST) $(ARGS)

test-fast: $(VENV)/installed-dev
	$(BIN)/python $(PYTEST) $(FAST_TESTS) $(ARGS)

# Each dependency is pinned at its lower bound, so the install fails if the bounds cannot be had together.
test-oldest: $(BIN)/uv
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python $(OLDEST)
	$(BIN)/uv pip compile pyproject.toml --quiet --python $(OLDEST) --extra r --no-deps --resolution lowest-direct >$(OLDEST)/bounds.txt
	$(BIN)/uv pip install --quiet --python $(OLDEST) --compile-bytecode --constraint $(OLDEST)/bounds.txt --editable ".[dev]"
	$(OLDEST)/bin/python $(PYTEST) $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=.links $(BIN)/lint-imports --no-cache

benchmark: $(VENV)/installed-benchmarks
	$(BIN)/python benchmarks/run.py $(ARGS)

constraints: $(BIN)/uv
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-annotate --custom-compile-command "make constraints" --quiet --output-file constraints.txt $(ARGS)

$(BIN)/uv: | $(BIN)/pip
	$(BIN)/python -m pip install --quiet uv

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "Python 3.11 or later was not found: name it with PYTHON=..."; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into $(VENV). The first time takes a few minutes."
	$(INSTALL) --editable .
	$(COMPILE)
	touch $@

$(VENV)/installed-%: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into $(VENV), with the extra $*. The first time takes a few minutes."
	$(INSTALL) --editable ".[$*]"
	$(COMPILE)
	touch $@ $(VENV)/installed
