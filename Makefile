PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python .ci/install.py --quiet
# Each module is compiled when a test first imports it, and must be kept. Idle threads of BLAS would spin.
PYTEST := PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: run test test-slow lint docs pictures bench

run: .venv/has-core
	$(BIN)/stallwart run studies/neuromodule.toml
	@echo
	@echo "Control was asked for an orbit of each period in a chaotic map of two neurons, from 500 starts."
	@echo "Two rules for adapting its gain are compared. This map has no orbit of period 3."
	@echo
	@$(BIN)/stallwart sql - < studies/neuromodule.sql
	@echo
	@$(BIN)/stallwart report neuromodule

test: .venv/has-test
	$(PYTEST) -m "not slow"

test-slow: .venv/has-dev
	$(PYTEST) -m slow

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/site --doctree-dir build/doctrees . build/site
	@echo "The manual is build/site/index.html"

pictures: .venv/has-dev
	$(BIN)/python -m tests.support.manual

bench: .venv/has-bench
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/has-core: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/has-test: pyproject.toml | $(BIN)/python
	$(INSTALL) --no-compile --editable '.[postgres,test]'
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[postgres,$*]'
	touch $@ .venv/has-core
