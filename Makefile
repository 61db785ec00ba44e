PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-versions test-exhaustive zoo lint papers benchmark notebooks api

demo: $(VENV)/.base
	$(BIN)/python -m experiments.demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m slow

test-versions: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal tests/numerics tests/studies/test_identity.py \
		tests/model/test_own_functions.py tests/model/test_priors.py tests/inference/classical/test_mle.py \
		tests/inference/bayes/test_crossing.py tests/model/test_plans.py tests/studies/test_hardware.py tests/test_released.py

test-exhaustive: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 -m exhaustive

zoo: $(VENV)/.base
	$(BIN)/python -m experiments.zoo

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

papers: $(VENV)/.base
	$(BIN)/python -m experiments.papers

benchmark: $(VENV)/.benchmark
	$(BIN)/python -m experiments.benchmarks

notebooks: $(VENV)/.dev
	$(BIN)/jupyter execute --inplace --NbClientApp.timeout=900 notebooks/*.ipynb

api: $(VENV)/.base
	$(BIN)/python docs/make_api.py > docs/api.md

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
