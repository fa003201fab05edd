PYTHON ?= python3
# The newest Python that torch has wheels for.
NEWEST_PYTHON ?= python3.14
BIN := .venv/bin
KERNEL := $(wildcard torchcep/csrc/*/*/* torchcep/csrc/*.h)
PYTEST := pytest -q -n 2 --dist worksteal

# Tests start many interpreters, and without bytecode each takes seconds longer to import torch.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: train test exhaustive release lint docs bench elsewhere

train: .venv/installed-train
	$(BIN)/python train.py

test: .venv/installed-test
	$(BIN)/$(PYTEST)

exhaustive: .venv/installed-test
	$(BIN)/$(PYTEST) -m "exhaustive and not release"

release: .venv/installed-test
	$(BIN)/$(PYTEST) -m release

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

# With these settings glibc keeps its memory, which favours torchaudio.
bench: .venv/installed-bench
	export MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=4000000000; \
	for name in speed spectrograms frontends learning reading exported; do $(BIN)/python benchmarks/$$name.py || exit; done
	$(BIN)/python benchmarks/memory.py

# What `make elsewhere IN=NAME` installs into an environment of its own, and the tests that it runs there.
install-newest := ".[test]"
install-lowest = ".[export,train]" pytest pytest-xdist hypothesis kaldiio $(shell $(PYTHON) tools/lowest_versions.py pyproject.toml)
tests-lowest := tests/commands tests/training tests/analysis tests/stages tests/core/test_storage.py tests/core/test_stream.py
install-runtimes := ".[runtimes]"
tests-runtimes := tests/export/test_other_runtimes.py
install-oracles := ".[oracles]"
tests-oracles := tests/compat/test_heavy_oracles.py
install-systems := ".[test]" ziglang
tests-systems := tests/ops/kernels/cpu/test_other_systems.py

elsewhere:
	$(if $(install-$(IN)),,$(error Give IN=newest, lowest, runtimes, oracles or systems))
	$(if $(filter newest,$(IN)),$(NEWEST_PYTHON),$(PYTHON)) -m venv .venv/$(IN)
	.venv/$(IN)/bin/python -m pip install --quiet pytest-xdist --editable $(install-$(IN))
	.venv/$(IN)/bin/$(PYTEST) $(tests-$(IN))

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra; `.venv/installed-test,lint` takes two in one build. A change to the C++ rebuilds the kernel.
comma := ,
.venv/installed-%: pyproject.toml setup.py $(KERNEL) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ $(addprefix .venv/installed-,$(subst $(comma), ,$*))
