# Every target but one sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs bench accelerator notebooks install-check tpu-check

demo: $(VENV)/demo.stamp
	$(BIN)/python -m benchmarks.demo

# ARGS="-m slow" runs the tests that this leaves out, and ARGS="-m ''" all of them.
# The workers fill the cores, so more threads for BLAS would only wait for each other.
test: export OPENBLAS_NUM_THREADS = 1
test: $(VENV)/dev.stamp
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder -m "not slow" $(ARGS)

lint: $(VENV)/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Any warning fails the build, and a broken link is one.
docs: $(VENV)/dev.stamp
	rm -rf build/site build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning -c docs -d build/doctrees . build/site
	@echo "Open build/site/index.html"

bench: $(VENV)/dev.stamp
	$(BIN)/python -m benchmarks $(ARGS)

# This one installs nothing: it runs on whatever device PYTHON's own JAX has.
accelerator:
	$(PYTHON) -m benchmarks.accelerator $(ARGS)

# ARGS=--inplace keeps the outputs.
notebooks: $(VENV)/dev.stamp
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute $(ARGS) notebooks/*.ipynb

install-check: $(VENV)/dev.stamp
	bash .ci/install-check $(abspath $(BIN))/python

tpu-check:
	PYTHON=$(PYTHON) bash .ci/tpu-check $(ARGS)

# PINS="jax==0.7.2" holds a package at one release.
$(VENV)/%.stamp: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]" $(PINS)
	touch $@
