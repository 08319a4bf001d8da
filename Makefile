PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-quick test-slow lint docs

install: .venv/installed

.venv/installed: setup.cfg constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/zoo demo --out=out/demo

# These tests spend their time compiling, which XLA's older code generator does in half of it.
COMPILING := tests/zoo/test_conformance.py tests/zoo/detectors/test_flow.py
PYTEST := $(BIN)/pytest --numprocesses=2 --dist=loadgroup

# For daily work: the tests that compile little. Add a detector's own while you change it.
QUICK := tests/kernels tests/test_docstrings.py $(addprefix tests/zoo/, \
	readers findings utils data/signals/test_recognition.py data/signals/test_transform.py \
	live/test_alarms.py test_api.py test_episodes.py test_metrics.py test_minimal_detector.py)

test-quick: install
	$(PYTEST) -m "not slow" $(QUICK)

test: install
	$(PYTEST) -m "not slow" $(addprefix --ignore=,$(COMPILING))
	XLA_FLAGS=--xla_cpu_use_fusion_emitters=false $(PYTEST) $(COMPILING)

# The demo, the notebooks, all examples, several devices and hosts, and each runner at a small size.
test-slow: install
	$(PYTEST) -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Builds the manual in site/, and fails on a broken link.
docs: install
	$(BIN)/mkdocs build --strict
