PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: install demo test examples docs lint validate bench gpu-check oldest

install: $(VENV)/installed

$(VENV)/installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/torchlong demo --out demo --overwrite

# Most tests are small, and gain more from processes than from threads.
test: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

examples: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 -m examples

docs: install
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Fits, reports and readers on the lowest version of everything that setup.cfg admits. On Linux
# that torch is a CUDA build of several gigabytes. Python must be 3.11.
oldest:
	$(PYTHON) -m venv --clear .oldest
	sed -n '/^dev =/q; s/^ *\([A-Za-z0-9-]*\)>=\([0-9.]*\).*/\1==\2/p' setup.cfg >.oldest/pins.txt
	.oldest/bin/pip install --quiet --constraint .oldest/pins.txt '.[tables]' hypothesis pytest xlwt
	.oldest/bin/torchlong demo --out .oldest/demo
	OMP_NUM_THREADS=1 .oldest/bin/python -m pytest tests/io tests/data tests/api/test_parts_together.py

# Long studies of accuracy, on a thread each. Name some to run only those, as for bench.
VALIDATE ?= tests blocks maximum atrophy courses maps study clock curves shapes clinical papers answers intervals forecasts warnings equations
validate: $(VALIDATE:%=validate-%)

validate-tests: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup -m long

validate-%: install
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/validate_$*.py

# Speed beside Deformetrica and Leaspy, which it installs into .peers. Leave the machine idle
# meanwhile. Name some to run only those, as in: make bench BENCH="shapes kernel"
BENCH ?= shapes study labels distances meshes scaling kernel samplers startup workers calls curves features clinical personalize reading refusals
bench: install
	status=0; for name in $(BENCH); do $(BIN)/python benchmarks/speed_$$name.py || status=1; done; exit $$status

# A GPU against the CPU, in one table. It installs nothing, so it also runs on a machine with no
# network and no VTK. With no GPU, it runs the same code, small, on the CPU.
GPU_PYTHON ?= $(if $(wildcard $(VENV)/installed),$(BIN)/python,$(PYTHON))
gpu-check:
	PYTHONPATH="$(CURDIR)$${PYTHONPATH:+:$$PYTHONPATH}" $(GPU_PYTHON) benchmarks/gpu_check.py $(CHECKS)
