PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test

.PHONY: docs demo test test-slow lint

demo: $(VENV)/.installed
	$(VENV)/bin/cobaya-eclipse demo

test: $(VENV)/.installed-$(EXTRAS)
	OMP_NUM_THREADS=1 $(VENV)/bin/python -m pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.installed-$(EXTRAS)
	OMP_NUM_THREADS=1 $(VENV)/bin/python -m pytest -n 2 --dist worksteal -m slow

docs: $(VENV)/.installed
	$(VENV)/bin/python docs/make_tables.py

lint: $(VENV)/.installed-$(EXTRAS)
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable '.[$*]'
	touch $@
