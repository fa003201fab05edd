name: Tests

on:
  pull_request:
  push:
    branches: [main]

permissions:
  contents: read

concurrency:
  group: tests-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    name: make ${{ matrix.targets }}, ${{ matrix.torch }} torch
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { targets: test, torch: oldest }
          - { targets: test, torch: newest }
          - { targets: exhaustive, torch: newest }
          - { targets: ".venv/installed-lint,docs lint docs", torch: newest }
          - { targets: elsewhere IN=runtimes, torch: newest }
          - { targets: elsewhere IN=systems, torch: newest }
          - { targets: elsewhere IN=newest, torch: newest }
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          # The last is the default.
          python-version: |
            3.14
            3.11
      - if: endsWith(matrix.targets, 'systems')
        run: sudo apt-get update && sudo apt-get install --yes --no-install-recommends wine wine64
      - if: matrix.targets == 'exhaustive'
        run: sudo apt-get update && sudo apt-get install --yes --no-install-recommends emscripten
      - name: Hold torch at the lower bound in pyproject.toml
        if: matrix.torch == 'oldest'
        run: |
          python tools/lowest_versions.py pyproject.toml | grep '^torch==' > "$RUNNER_TEMP/constraints.txt"
          # The interpreter of that torch's Triton fails on a newer NumPy.
          echo "numpy<2.4" >> "$RUNNER_TEMP/constraints.txt"
          echo "PIP_CONSTRAINT=$RUNNER_TEMP/constraints.txt" >> "$GITHUB_ENV"
      - run: make ${{ matrix.targets }}
        env:
          # torch's CUDA build is several GB, and a runner has no room for a second copy.
          PIP_NO_CACHE_DIR: "1"
