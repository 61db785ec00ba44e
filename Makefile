PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-versions test-shipped test-plain test-tpu-lowering test-exhaustive zoo lint papers benchmark accelerators notebooks examples docs

demo: $(VENV)/.base
	$(BIN)/python -m experiments.demo

test: $(VENV)/.test
	$(PYTEST)

test-slow: $(VENV)/.dev
	$(PYTEST) -m "(long or slow) and not exhaustive"

# The tests that depend most on JAX's version.
VERSIONS := compile numerics/test_roots.py test_derivatives.py model/test_supports.py sensitivity \
	studies/checkpoint studies/test_device_tally.py studies/test_routes.py
test-versions: $(VENV)/.test
	$(PYTEST) jaxrel $(VERSIONS:%=tests/%)

# Tests that compare with independent values, under the settings that users have.
SHIPPED := inference/classical/test_mle.py inference/bayes/test_reference_posteriors.py studies/test_studies.py \
	test_float32.py test_released.py
test-shipped: $(VENV)/.test
	JAXREL_TEST_OPTIMISED=1 $(PYTEST) $(SHIPPED:%=tests/%)

# What reads a user's function or compiles a sweep, with every private part of JAX turned off.
PLAIN := compile/test_internals.py inference/classical/test_mle.py inference/bayes/test_losses.py \
	model/test_own_functions.py models/test_groups.py sensitivity studies/checkpoint studies/test_studies.py \
	targets/test_own.py test_released.py
test-plain: $(VENV)/.test
	JAXREL_PLAIN=1 $(PYTEST) $(PLAIN:%=tests/%)

# What can be checked of a TPU's programs without its compiler.
test-tpu-lowering: $(VENV)/.test
	$(BIN)/python -m pytest -m exhaustive "tests/studies/test_studies.py::test_programs_lower_for_accelerators[tpu]"

# These take longer to run than to compile, so they are optimised.
HEAVY := test_calibration.py or generalized_gamma or plateau
test-exhaustive: $(VENV)/.test
	$(PYTEST) -m exhaustive -k "not ($(HEAVY))"
	JAXREL_TEST_OPTIMISED=1 $(PYTEST) -m exhaustive -k "$(HEAVY)"

zoo: $(VENV)/.test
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

# The real compilers, without a device. libtpu would ask a cloud's server about its machine, so it gets no network.
COMPILERS := .venv-accelerators
OFFLINE := unshare -n $(if $(filter 0,$(shell id -u)),,-r) env TPU_SKIP_MDS_QUERY=1 JAX_PLATFORMS=cpu
accelerators: accelerator-a100 accelerator-v5e
accelerator-a100: STUDIES ?= $(A100)
accelerator-v5e: STUDIES ?= $(V5E)

accelerator-a100: $(COMPILERS)/.gpu-compiler
accelerator-v5e: $(COMPILERS)/.tpu

accelerator-a100 accelerator-v5e: accelerator-%:
	$(OFFLINE) $(COMPILERS)/bin/python -m experiments.accelerators $* $(STUDIES)

# Two installs must not write to the environment at once.
$(COMPILERS)/.tpu: | $(COMPILERS)/.gpu-compiler

$(COMPILERS)/bin/python:
	$(PYTHON) -m venv $(COMPILERS)

$(COMPILERS)/.%: pyproject.toml | $(COMPILERS)/bin/python
	$(COMPILERS)/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@

notebooks: $(VENV)/.dev
	$(BIN)/python -m docs.notebooks $(PAGES)

examples: $(VENV)/.base
	MPLBACKEND=Agg $(BIN)/python -m docs.examples $(PAGES)

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/html

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
