PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-gpu compile-for-cards laws-on-card test-wheel lint hooks docs

demo: $(VENV)/.installed
	$(BIN)/mc2jax solve mc2jax/examples/refinery.lp

test: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m 'not slow'

test-slow: $(VENV)/.installed-test-slow
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

# The CUDA plugin complains wherever it finds no card, so it gets an environment of its own.
HAS_CARD = $(shell nvidia-smi -L 2>/dev/null | head -1)
LAW_TESTS = tests/random tests/kernels tests/drivers tests/prepared tests/sampling/test_sparse_sweep.py
test-gpu:
	$(MAKE) VENV=$(VENV)/gpu $(if $(HAS_CARD),laws-on-card) compile-for-cards

compile-for-cards: $(VENV)/.installed-test-gpu
	JAX_PLATFORMS=cpu $(BIN)/pytest -q -n 2 --dist worksteal tests/gpu/test_compiling.py

laws-on-card: $(VENV)/.installed-test $(VENV)/.installed-cuda
	JAX_PLATFORMS=cuda,cpu $(BIN)/pytest -q tests/gpu/test_on_card.py $(LAW_TESTS)

# The wheel must hold all that the commands need, away from the checkout.
test-wheel: $(VENV)/.installed-test
	set -e; bin=$(abspath $(BIN)); away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$$bin/python -m pip install -q --no-deps --target "$$away" .; cd "$$away"; \
	$$bin/python -c 'import mc2jax, os; assert os.path.samefile(mc2jax.__path__[0], "mc2jax")'; \
	$$bin/python -m mc2jax example refinery --plot refinery.png

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

hooks: $(VENV)/.installed-lint
	$(BIN)/pre-commit install

# Always from scratch, since Sphinx warns only about the pages that it reads again.
docs: $(VENV)/.installed-docs
	rm -rf build/site docs/generated
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site . build/site

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mc2jax needs Python 3.11 or newer: run make with PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# Most modules of these packages are never imported, so none is compiled in advance.
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e '.[$*]'
	touch $@
