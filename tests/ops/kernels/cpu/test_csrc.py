"""Builds and runs kernel_check.cpp, with tail_check.cpp."""

import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import ROOT
from torchcep.ops.kernels.cpu import native

pytestmark = pytest.mark.sanitizers

# Where the processor has AVX-512, the first case already runs 16 lanes.
UNLESS_AVX512_RUNS = [pytest.mark.exhaustive] if "avx512" in native.INSTRUCTION_SETS else []
SOURCES = ROOT / "torchcep/ops/kernels/cpu/csrc"
SANITIZED = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-Wl,--no-as-needed", "-fopenmp"]


@pytest.mark.parametrize(
    ("compiler", "flags", "emulator", "left_out", "expected"),
    [
        pytest.param("g++", SANITIZED, [], "nodes", "with 4 lanes", id="AddressSanitizer"),
        pytest.param(
            "g++",
            SANITIZED,
            [],
            "portable_nodes",
            "with 4 lanes",
            id="with every build of the nodes",
            marks=pytest.mark.exhaustive,
        ),
        pytest.param(
            "g++",
            [*SANITIZED, "-DTORCHCEP_BASELINE_LANES=16"],
            [],
            "nodes",
            "with 16 lanes",
            id="the AVX-512 layout",
            marks=UNLESS_AVX512_RUNS,
        ),
        pytest.param(
            "aarch64-linux-gnu-g++",
            ["-O3", "-static"],
            ["qemu-aarch64"],
            "portable_nodes",
            "neon with 4 lanes",
            id="aarch64",
        ),
    ],
)
def test_kernels_agree_with_a_plain_dft(tmp_path, compiler, flags, emulator, left_out, expected):
    if missing := [tool for tool in (compiler, *emulator) if not shutil.which(tool)]:
        pytest.skip(f"needs {' and '.join(missing)}")
    sources = [*Path(__file__).parent.glob("*.cpp"), *SOURCES.rglob("*.cpp")]
    sources = [path for path in sources if path.stem != left_out and path.parent.name != "python"]
    build = [
        compiler,
        "-std=c++17",
        "-fno-math-errno",
        "-w",
        *flags,
        f"-I{SOURCES}",
        *sources,
        "-ldl",
        "-o",
        tmp_path / "check",
    ]
    subprocess.run(build, check=True)
    # The leak checker needs ptrace, which containers often forbid.
    result = subprocess.run(
        [*emulator, tmp_path / "check"],
        capture_output=True,
        text=True,
        env={"ASAN_OPTIONS": "detect_leaks=0", "PATH": "/usr/bin:/usr/local/bin"},
    )
    assert result.returncode == 0 and expected in result.stdout and "agrees" in result.stdout, (
        result.stdout + result.stderr
    )
