"""Builds and runs kernel_check.cpp, with the checks that it calls; and library_check.cpp."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.support import ROOT
from torchcep.ops.kernels.cpu import native

pytestmark = pytest.mark.exhaustive

# Where the processor has AVX-512, the first case already runs 16 lanes.
UNLESS_AVX512_RUNS = [pytest.mark.release] if "avx512" in native.INSTRUCTION_SETS else []
SOURCES = ROOT / "torchcep/csrc"
INCLUDES = [f"-I{SOURCES / name}" for name in ("src", "extension")]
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
            marks=pytest.mark.release,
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
    sources = [
        path
        for path in sources
        if path.stem not in (left_out, "no_threads", "module", "operations", "signals", "file", "interface")
    ]
    build = [
        compiler,
        "-std=c++17",
        "-fno-math-errno",
        "-w",
        *flags,
        *INCLUDES,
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


def test_no_damaged_file_crashes_the_c_library_and_no_stream_allocates(tmp_path):
    """TORCHCEP_FUZZ="ROUNDS SEED" makes it longer, or another run."""
    stored = np.load(ROOT / "tests/saved/tcep_v1.npz")
    files = [tmp_path / name for name in stored if name.endswith(".tcep")]
    for path in files:
        path.write_bytes(stored[path.name].tobytes())
    sources = [path for path in SOURCES.glob("src/*/*.cpp") if path.stem != "nodes"]
    checks = [Path(__file__).with_name("portable_nodes.cpp"), ROOT / "tests/export/library_check.cpp"]
    flags = ["-std=c++17", "-fno-math-errno", "-w", *SANITIZED, "-fsanitize=float-cast-overflow", *INCLUDES]
    subprocess.run(["g++", *flags, *sources, *checks, "-ldl", "-o", tmp_path / "check"], check=True)
    command = [tmp_path / "check", *os.environ.get("TORCHCEP_FUZZ", "1000 0").split(), *files]
    result = subprocess.run(command, capture_output=True, text=True, env={"ASAN_OPTIONS": "detect_leaks=0"})
    assert result.returncode == 0, result.stdout + result.stderr
    print(result.stdout)
    # Damage that is always refused, or never, would try little.
    opened, refused = map(int, re.findall(r"\d+", result.stdout))
    assert 0.2 < opened / (opened + refused) < 0.8
