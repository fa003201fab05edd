PYTHON ?= python3
BIN := .venv/bin
KERNEL := $(wildcard torchcep/ops/kernels/cpu/csrc/*/*)

.PHONY: train test sanitize lint docs bench runtimes oracles lowest

train: .venv/installed-train
	$(BIN)/python train.py

test: .venv/installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal

sanitize: .venv/installed-test
	$(BIN)/pytest -q -n 2 -m "sanitizers and not exhaustive" tests/ops/test_kernel_check.py

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python tools/check_private_names.py torchcep
	$(BIN)/python tools/check_docstrings.py
	$(BIN)/clang-format --dry-run --Werror $(KERNEL) torchcep/ops/kernels/cuda/*.cu* tests/*/*.cpp tests/*/*.h benchmarks/*.cpp

docs: .venv/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs
	@echo "Open build/docs/index.html."

bench: .venv/installed-bench
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/frontends.py
	$(BIN)/python benchmarks/memory.py

runtimes:
	$(PYTHON) -m venv .venv/runtimes
	.venv/runtimes/bin/python -m pip install --quiet --editable ".[runtimes]"
	.venv/runtimes/bin/pytest -q -m runtimes tests/export/test_other_runtimes.py

oracles:
	$(PYTHON) -m venv .venv/oracles
	.venv/oracles/bin/python -m pip install --quiet --editable ".[oracles]"
	.venv/oracles/bin/pytest -q -m oracles tests/compat/test_heavy_oracles.py
	.venv/oracles/bin/python benchmarks/drop_in.py

lowest:
	$(PYTHON) -m venv .venv/lowest
	.venv/lowest/bin/python -m pip install --quiet --editable ".[train]" pytest pytest-xdist hypothesis kaldiio \
		$$($(PYTHON) tools/lowest_versions.py pyproject.toml)
	.venv/lowest/bin/pytest -q -n 2 --dist worksteal tests/commands tests/training tests/analysis tests/stages \
		tests/frontends/test_storage.py tests/frontends/test_streaming.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra. A change to the C++ rebuilds the kernel.
.venv/installed-%: pyproject.toml setup.py $(KERNEL) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
