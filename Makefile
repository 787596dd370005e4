# The targets share one virtual environment, which the first makes. Pass options with ARGS="...".
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The CUDA extra that this machine's driver supports, if any. `make train CUDA=` installs none.
CUDA ?= $(shell $(PYTHON) -m jaxlocm.system.nvidia 2>/dev/null)

.PHONY: train test check

train: $(VENV)/installed$(CUDA:%=-%)
	$(BIN)/jaxlocm train $(ARGS)

test: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

check: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxlocm needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/installed-cuda $(VENV)/installed-cuda12: $(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@

$(BIN)/uv: | $(BIN)/pip
	$(BIN)/pip install --quiet uv

$(VENV)/installed-dev: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable '.[dev]'
	@touch $@ $(VENV)/installed
