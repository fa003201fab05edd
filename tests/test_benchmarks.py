"""Each benchmark still starts. None is timed."""

import runpy
import subprocess

import pytest

from tests.support import ROOT
from torchcep.ops.kernels.cpu import native

FOLDER = ROOT / "benchmarks"


@pytest.mark.parametrize("script", sorted(path.name for path in FOLDER.glob("*.py")))
def test_a_script_finds_all_that_it_imports(script, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    assert runpy.run_path(str(FOLDER / script))["__doc__"]


@pytest.mark.exhaustive
def test_the_kernels_profile_builds_as_its_header_says(tmp_path):
    if "avx2" not in native.INSTRUCTION_SETS:
        pytest.skip("it is written for AVX2")
    command = (FOLDER / "kernel_profile.cpp").read_text().splitlines()[1].strip("/ &").replace("-O3", "-O0").split()
    subprocess.run([*command[:-1], tmp_path / "profile"], cwd=ROOT, check=True)
    assert (tmp_path / "profile").exists()
