# Every target sets up what it needs in .venv. Only Python 3.11 or newer has to be there.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: help demo test lint docs bench lock boutiques

help:
	@echo "make demo       process a simulated cohort in demo/"
	@echo "make test       run the tests (TESTS=tests/store for some)"
	@echo "make lint       check style, types, the layers and import circles"
	@echo "make docs       build the manual as a site in build/docs/"
	@echo "make bench      run the benchmark"
	@echo "make lock       pin the image's dependencies anew (LOCK=--upgrade for the newest)"
	@echo "make boutiques  write the Boutiques descriptor anew"

demo: .venv/has-boldwash
	$(BIN)/boldwash --demo demo

# Many tests start the command. Where PYTHONDONTWRITEBYTECODE is set, each would compile it anew.
# There are three processes for two cores, as the tests of batch systems mostly wait.
test: .venv/has-test
	$(BIN)/python -m compileall -q bidsapp
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 3 --dist loadfile $(TESTS)

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python scripts/import_circles.py bidsapp

docs: .venv/has-docs
	$(BIN)/python scripts/reference.py
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

bench: .venv/has-test
	$(BIN)/python -m tests.benchmarks

lock: | $(BIN)/pip
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile --quiet pyproject.toml --extra cluster --python-version 3.11 --python-platform linux \
		--generate-hashes --no-annotate --custom-compile-command "make lock" $(LOCK) \
		--output-file container/requirements.lock

boutiques: .venv/has-boldwash
	$(BIN)/boldwash --boutiques > container/boutiques.json

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/has-boldwash: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/has-test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test]'
	@touch $@ .venv/has-boldwash

.venv/has-lint: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[cluster,lint]'
	@touch $@ .venv/has-boldwash

.venv/has-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[docs]'
	@touch $@ .venv/has-boldwash
