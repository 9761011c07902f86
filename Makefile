PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: install demo test lint validate bench

install: $(VENV)/installed

$(VENV)/installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/torchlong demo --out demo --overwrite

# Most tests are small, and gain more from processes than from threads.
test: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Long studies of accuracy.
validate: install
	$(BIN)/python benchmarks/validate_curves.py
	$(BIN)/python benchmarks/validate_shapes.py
	$(BIN)/python benchmarks/validate_answers.py
	$(BIN)/python benchmarks/validate_intervals.py

# Speed beside Deformetrica and Leaspy, which it installs into .peers. Leave the machine idle meanwhile.
bench: install
	$(BIN)/python benchmarks/speed_shapes.py
	$(BIN)/python benchmarks/speed_meshes.py
	$(BIN)/python benchmarks/speed_curves.py
	$(BIN)/python benchmarks/speed_personalize.py
	$(BIN)/python benchmarks/speed_reading.py
