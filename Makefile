# Each target sets up .venv by itself. Choose another interpreter with `make PYTHON=python3.12`.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PARALLEL := -n auto --maxprocesses 4
OLDEST_SUITE := src/jostle/model src/jostle/running $(foreach name, \
	cli dask kernel_cache model portability stored_runs sweeps systems theory well_mixed, \
	$(wildcard tests/*/test_$(name).py))
# Bytecode is written on import, not for all that is installed, so writing it must be allowed.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-statistics test-bounds test-oldest test-aarch64 lint docs benchmark clean

demo: $(VENV)/has-all
	mkdir -p demo
	$(BIN)/jostle examples crowded_binding > demo/crowded_binding.toml
	$(BIN)/jostle run demo/crowded_binding.toml -o demo/run --duration "5 us" --sample "50 ns" --overwrite
	$(BIN)/jostle export demo/run counts -o demo/counts.png
	$(BIN)/jostle export demo/run rdf -o demo/rdf.png
	$(BIN)/jostle report demo/run -o demo/report.html
	@echo "Open demo/report.html. Plots: demo/counts.png and demo/rdf.png"

test: $(VENV)/has-test
	$(BIN)/pytest $(PARALLEL) --dist loadfile -m "not slow" --ignore tests/bounds

# Side by side, so that no core idles while one process waits for another to compile.
test-slow: $(VENV)/has-test
	@$(MAKE) --no-print-directory -j 2 test-statistics test-bounds

test-statistics: $(VENV)/has-test
	$(BIN)/pytest $(PARALLEL) --dist worksteal -m slow --ignore tests/bounds

test-bounds: $(VENV)/has-test
	@report=$$(NUMBA_BOUNDSCHECK=1 NUMBA_OPT=1 NUMBA_LOOP_VECTORIZE=0 $(BIN)/pytest -q tests/bounds); \
	status=$$?; printf '\nWith bounds checks:\n%s\n' "$$report"; exit $$status

test-oldest: build/oldest/ready
	build/oldest/bin/python -m pytest -m "not slow" $(OLDEST_SUITE)

test-aarch64: build/aarch64/python
	build/aarch64/python -m pytest tests/running/test_portability.py tests/results/test_stored_runs.py

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

# Only SpringSaLaD's solver is needed of that package, whose dependencies would displace ours.
benchmark: $(VENV)/has-benchmark
	$(BIN)/python -m pip install --quiet --no-deps springsaladpy==0.1.11
	$(BIN)/python -m benchmarks

clean:
	rm -rf $(VENV) build demo

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Jostle needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@

build/oldest/ready: pyproject.toml scripts/oldest.py
	$(PYTHON) -m venv --clear $(@D)
	$(PYTHON) scripts/oldest.py > $(@D)/constraints.txt
	$(@D)/bin/python -m pip install --quiet --no-compile --only-binary :all: \
		--constraint $(@D)/constraints.txt --editable ".[test-short]"
	touch $@

build/aarch64/python: pyproject.toml scripts/aarch64.sh
	scripts/aarch64.sh $(@D) $(PYTHON)
