PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs notebooks wheel

demo: .venv/.installed
	$(BIN)/rlrp demo

test: .venv/.installed-dev
	$(BIN)/pytest

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed-dev
	$(BIN)/mkdocs build
	$(BIN)/pytest -m commands tests/test_docs_commands.py

notebooks: .venv/.installed-dev
	$(BIN)/pytest --nbmake notebooks

wheel: .venv/.installed-dev
	PYTHON=$(PYTHON) bash .ci/check-installs

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -e .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -e '.[dev]'
	touch $@ .venv/.installed
