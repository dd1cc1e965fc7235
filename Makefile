PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
READY = $(VENV)/.installed
# Python compiles the modules that it uses, which are a small part of those installed.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-long test-newest test-oldest coverage lint wheel-check benchmark docs examples notebooks lock

demo: $(READY)
	$(BIN)/python examples/demo.py

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m "not long"

test-long: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m long

test-newest:
	.ci/newest $(TESTS)

test-oldest:
	.ci/oldest $(PYTHON)

coverage: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadgroup --cov --cov-report term-missing:skip-covered

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check:
	.ci/wheel-check $(PYTHON)

benchmark: $(READY)
	$(BIN)/python -m benchmarks.speed --device $(or $(DEVICE),cpu)

# The manual, in site/html. Any warning is an error.
docs: $(READY)
	rm -rf docs/reference/generated
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir site/doctrees . site/html

examples: $(READY)
	$(BIN)/python docs/run_examples.py --errors

notebooks: $(READY)
	$(BIN)/python notebooks/run.py

# Needs uv. The file lists versions only, for every supported Python and platform.
lock:
	uv pip compile pyproject.toml --group dev --universal --python-version 3.11 --no-header --no-annotate -q -o requirements.lock

$(READY): pyproject.toml requirements.lock
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-deps --no-compile -r requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	touch $@
