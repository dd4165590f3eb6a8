PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install test lint bench clean
.DELETE_ON_ERROR:

install: $(VENV)/.has-psatool

test: $(VENV)/.has-test
	$(BIN)/pytest

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy psatool

# For example: make bench BENCH="--signals signals.h5 --single events.h5"
bench: $(VENV)/.has-psatool
	$(BIN)/python benchmarks/bench.py $(BENCH)

clean:
	rm -rf $(VENV) build

$(VENV)/.has-psatool: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: $(VENV)/.has-psatool
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
