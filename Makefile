PYTHON ?= python3
BIN := .venv/bin
RECENT := -c 'import sys; sys.exit(sys.version_info < (3, 11))'

.PHONY: demo test test-oldest lint docs notebooks wheel

demo: .venv/.installed
	$(BIN)/rlrp demo

test: .venv/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

test-oldest: .venv/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python .ci/test_oldest.py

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

# An environment is kept only if its Python is recent enough and has pip.
.venv/.usable:
	@if ! { $(BIN)/python $(RECENT) && $(BIN)/python -m pip --version; } >/dev/null 2>&1; then \
		$(PYTHON) $(RECENT) || { \
			echo "Python 3.11 or later is needed, and $(PYTHON) is not." >&2; \
			echo "Name another, as in: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; \
			exit 1; }; \
		echo "$(PYTHON) -m venv --clear .venv"; \
		$(PYTHON) -m venv --clear .venv; \
	fi
	@touch $@

.venv/.installed: pyproject.toml | .venv/.usable
	$(BIN)/pip install -e .
	touch $@

.venv/.installed-dev: pyproject.toml | .venv/.usable
	$(BIN)/pip install -e '.[dev]'
	touch $@ .venv/.installed
