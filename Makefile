PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= .venv/lowest

.PHONY: demo test test-lowest bench

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@

demo: .venv/.installed
	$(BIN)/dsse run quick --out results/quick

test: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# Every dependency at its lower bound in pyproject.toml, which needs PYTHON to be 3.11 or 3.12.
# Some tests alone: make test-lowest ONLY=tests/feeders
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) -c "import tomllib; needs = tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies']; \
	print(*(need.replace('>=', '==') for need in needs), sep='\n')" > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/constraints.txt --editable ".[test]"
	$(LOWEST)/bin/dsse check feeder220
	$(LOWEST)/bin/dsse schema scenario > $(LOWEST)/scenario.json
	$(LOWEST)/bin/pytest $(ONLY)

# One benchmark alone: make bench ONLY=bcse
bench: .venv/.installed
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	$(BIN)/python -m benchmarks $(ONLY)
