PYTHON ?= python3
# The newest Python that torch has wheels for.
NEWEST_PYTHON ?= python3.14
BIN := .venv/bin
KERNEL := $(wildcard torchcep/csrc/*/*/* torchcep/csrc/*.h)

# Tests start many interpreters, and without bytecode each takes seconds longer to import torch.
unexport PYTHONDONTWRITEBYTECODE
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: train test exhaustive release-tests sanitize lint docs bench runtimes oracles systems lowest newest newest-quick install-checks

train: .venv/installed-train
	$(BIN)/python train.py

test: .venv/installed-test
	$(PYTEST)

exhaustive: .venv/installed-test
	$(PYTEST) -m "exhaustive and not release"

release-tests: .venv/installed-test
	$(PYTEST) -m release

sanitize: .venv/installed-test
	$(PYTEST) -m "sanitizers and not exhaustive" tests/ops/kernels/cpu/test_csrc.py

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python tools/check_private_names.py torchcep
	$(BIN)/python tools/check_docstrings.py
	$(BIN)/clang-format --dry-run --Werror $(KERNEL) torchcep/ops/kernels/cuda/*.cu* tests/gpu/*.cpp tests/ops/kernels/*/*.cpp tests/ops/kernels/*/*.h benchmarks/*.cpp \
		tests/export/*.cpp torchcep/csrc/*.c examples/spotter/*.c

docs: .venv/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs
	@echo "Open build/docs/index.html."

bench: .venv/installed-bench
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/frontends.py
	$(BIN)/python benchmarks/learning.py
	$(BIN)/python benchmarks/memory.py
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/exported.py
	$(BIN)/python benchmarks/gpu_counts.py

runtimes:
	$(PYTHON) -m venv .venv/runtimes
	.venv/runtimes/bin/python -m pip install --quiet --editable ".[runtimes]"
	.venv/runtimes/bin/pytest -q -m runtimes tests/export/test_other_runtimes.py

oracles:
	$(PYTHON) -m venv .venv/oracles
	.venv/oracles/bin/python -m pip install --quiet --editable ".[oracles]"
	.venv/oracles/bin/pytest -q -m oracles tests/compat/test_heavy_oracles.py
	.venv/oracles/bin/python benchmarks/drop_in.py

systems: .venv/installed-test
	$(BIN)/python -m pip install --quiet ziglang
	$(PYTEST) -m systems tests/ops/kernels/cpu/test_other_systems.py

newest: .venv/newest/installed-test
	.venv/newest/bin/pytest -q -n 2 --dist worksteal

# What most depends on the versions of Python and of the libraries: reading audio, the commands, and training.
newest-quick: .venv/newest/installed-test
	.venv/newest/bin/pytest -q -n 2 --dist worksteal tests/io tests/commands tests/migrations tests/core/test_storage.py \
		tests/training/test_layouts.py tests/training/test_runs.py
	.venv/newest/bin/pytest -q -n 2 --dist worksteal -m exhaustive tests/io

# Most of the wait, and it touches nothing in the checkout, so other installs may run beside it.
.venv/newest/installed-torch:
	$(NEWEST_PYTHON) -m venv .venv/newest
	.venv/newest/bin/python -m pip install --quiet torch
	touch $@

.venv/newest/installed-test: pyproject.toml setup.py $(KERNEL) .venv/newest/installed-torch
	.venv/newest/bin/python -m pip install --quiet --editable ".[test]"
	touch $@

lowest:
	$(PYTHON) -m venv .venv/lowest
	.venv/lowest/bin/python -m pip install --quiet --editable ".[train]" pytest pytest-xdist hypothesis kaldiio \
		$$($(PYTHON) tools/lowest_versions.py pyproject.toml)
	.venv/lowest/bin/pytest -q -n 2 --dist worksteal tests/commands tests/training tests/analysis tests/stages \
		tests/core/test_storage.py tests/core/test_stream.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Each install builds the kernel, so this takes at once all that the checks need.
install-checks: .venv/installed-test,lint,docs
	touch .venv/installed-test .venv/installed-lint .venv/installed-docs

# One stamp for each extra. A change to the C++ rebuilds the kernel.
.venv/installed-%: pyproject.toml setup.py $(KERNEL) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
