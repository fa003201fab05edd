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
          - { targets: install-checks sanitize lint docs, torch: newest }
          - { targets: runtimes, torch: newest }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Hold torch at the lower bound in pyproject.toml
        if: matrix.torch == 'oldest'
        run: |
          python tools/lowest_versions.py pyproject.toml | grep '^torch==' > "$RUNNER_TEMP/constraints.txt"
          echo "PIP_CONSTRAINT=$RUNNER_TEMP/constraints.txt" >> "$GITHUB_ENV"
      - run: make ${{ matrix.targets }}
        env:
          # torch's CUDA build is several GB, and a runner has no room for a second copy.
          PIP_NO_CACHE_DIR: "1"
