# Each target sets up .venv by itself. Choose the interpreter with `make test PYTHON=python3.12`.
PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: help demo test lint

help:
	@echo "make demo   gap-fill simulated swaths, leaving a map, a picture and a report in demo/"
	@echo "make test   run the tests"
	@echo "make lint   check style and types"

demo: $(INSTALLED)
	$(BIN)/streamnngp demo demo

test: $(INSTALLED)
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check --progress-bar off \
		--constraint constraints.txt --editable ".[test,lint]"
	@touch $@

# pip arrives last, so an environment whose creation failed is made again.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
		echo "streamnngp needs Python 3.11 or later, and '$(PYTHON)' is older or missing;" \
			"name another, as in: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; \
		exit 1; }
	$(PYTHON) -m venv --clear .venv
