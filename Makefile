PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PSATOOL := $(BIN)/psatool

.PHONY: demo install bytecode test quick test-bounds lint soak bench sample-data clean
.DELETE_ON_ERROR:

# The demo is an ordinary pipeline to copy: each file is remade only when its inputs change.
EVENTS := sample_data/events.h5
DEMO := build/demo

demo: $(DEMO)/uncorrected.json $(DEMO)/taylor2.json $(DEMO)/fit.json $(DEMO)/aligned.json
	@$(BIN)/python sample_data/gain.py $^
	@echo "The files and plots are in $(DEMO)."

$(DEMO)/basis.h5: | install
	@mkdir -p $(DEMO)
	$(PSATOOL) build-basis --crystal agata-a -o $@ --overwrite

$(DEMO)/aligned.h5: $(EVENTS) $(DEMO)/basis.h5
	$(PSATOOL) correct $< --basis $(DEMO)/basis.h5 -o $@ --overwrite

$(DEMO)/uncorrected.h5: METHOD := --method residue --align none
$(DEMO)/taylor2.h5: METHOD := --method taylor2
$(DEMO)/uncorrected.h5 $(DEMO)/taylor2.h5 $(DEMO)/fit.h5: $(EVENTS) $(DEMO)/basis.h5
	$(PSATOOL) locate $< --basis $(DEMO)/basis.h5 $(METHOD) -o $@ --overwrite

$(DEMO)/%.json: $(DEMO)/%.h5 $(EVENTS)
	$(PSATOOL) evaluate $< --truth $(EVENTS) --plots $(DEMO)/$*-plots --overwrite --json > $@

sample-data: install
	$(PSATOOL) simulate --crystal agata-a -n 900 --source co60 --jitter-ns 10 \
		--kev-per-count 0.5 --compress --seed 1 -o $(EVENTS) --overwrite

install: $(VENV)/.has-psatool

PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

# Tests start the command hundreds of times. Under PYTHONDONTWRITEBYTECODE each would compile it.
bytecode: $(VENV)/.has-test
	$(BIN)/python -m compileall -q psatool

test: bytecode
	$(PYTEST)

quick: bytecode
	$(PYTEST) -m "not slow"

test-bounds: bytecode
	NUMBA_BOUNDSCHECK=1 $(PYTEST) -m "not slow" tests/kernels

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy psatool
	$(BIN)/lint-imports

# For example: make soak SOAK="--first 300 --runs 50" PULSES="--runs 50" CHAIN="--runs 12"
soak: $(VENV)/.has-root
	$(BIN)/python benchmarks/soak.py $(SOAK)
	$(BIN)/python benchmarks/soak_pulses.py $(PULSES)
	$(BIN)/python benchmarks/soak_chain.py $(CHAIN)

# For example: make bench BENCH="--signals signals.h5 --compton co60.h5 --single single.h5"
bench: $(VENV)/.has-bench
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
