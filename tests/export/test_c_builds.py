"""The exported project as users build it: shared, as WebAssembly, and within the example that spots words."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import soundfile
import torch

import torchcep
from tests.export.c_interface import (
    FUNCTIONS,
    IN_C,
    KINDS,
    InC,
    agrees,
    can_stream,
    contents_of,
    expected_of,
    load_library,
)
from tests.support import HANG_SECONDS, ROOT
from tests.training import tones
from torchcep import cli
from torchcep.export import to_c
from torchcep.ops.kernels.cpu import native

pytestmark = pytest.mark.exhaustive


def run(*command, **options):
    if not shutil.which(command[0]) and not os.environ.get("CI"):
        pytest.skip(f"needs {command[0]}")
    result = subprocess.run(list(map(str, command)), capture_output=True, timeout=HANG_SECONDS, **options)
    assert result.returncode == 0, (result.stdout + result.stderr).decode()
    return result.stdout.decode()


def built(folder, *options):
    run("cmake", "-S", folder, "-B", folder / "build", *options)
    run("cmake", "--build", folder / "build", "--parallel", "2")
    return folder / "build"


def exported_from_a_wheel(folder):
    """The wheel is built from a copy that has no setup.py, and is given the kernel that is built already."""
    source, installed, export = folder / "source", folder / "installed", folder / "export"
    for name in ("torchcep", "configs"):
        shutil.copytree(ROOT / name, source / name)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", folder, source)
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(installed)
    shutil.copy(native.kernel.__file__, installed / "torchcep/ops/kernels/cpu")
    run(sys.executable, "-m", "torchcep", "export", "mfcc", "--format", "c", "--out", export, cwd=installed)
    return export


@pytest.mark.skipif(sys.platform != "linux", reason="reads an ELF file")
def test_a_shared_library_from_a_wheel_under_a_parents_fast_math(speech, tmp_path):
    options = "-DBUILD_SHARED_LIBS=ON", "-DCMAKE_CXX_FLAGS=-ffast-math"
    build, audio = built(exported_from_a_wheel(tmp_path), *options), speech[:24000]
    run("strip", path := build / "libtorchcep.so")
    assert path.stat().st_size < 1_000_000
    needed = re.findall(r"NEEDED.*\[(\S+?)\.so", run("readelf", "--dynamic", path))
    assert {name for name in needed if not name.startswith("ld-")} <= {"libstdc++", "libgcc_s", "libm", "libc"}
    assert set(re.findall(r" T (\w+)", run("nm", "--dynamic", path))) == {name for _, name, _ in FUNCTIONS}
    for name in KINDS:
        frontend, samples = IN_C[name](), (32767 * audio).short()
        in_c, expected = InC(contents_of(frontend), load_library(path)), expected_of(frontend, audio)
        assert agrees(in_c.compute(audio), expected, name)
        assert not can_stream(frontend) or agrees(in_c.in_chunks(audio, [1, 160, 12000]), expected, name)
        (tmp_path / "x.tcep").write_bytes(contents_of(frontend))
        printed = run(build / "example", tmp_path / "x.tcep", input=samples.numpy().tobytes()).splitlines()
        assert agrees(torch.from_numpy(np.loadtxt(printed)), expected_of(frontend, samples), name)
    # Loading the library has left this process its subnormal numbers.
    assert sys.float_info.min / len(KINDS) > 0


def test_fast_math_is_refused_without_cmake(tmp_path):
    to_c(torchcep.MFCC(), tmp_path)
    with pytest.raises(AssertionError, match=r"#error.*fast-math"):
        run("g++", "-std=c++17", "-ffast-math", "-E", "-o", os.devnull, tmp_path / "src/fused/kernels.cpp")


def test_webassembly_in_node(speech, tmp_path):
    run("emcc", "--version")
    to_c(torchcep.MFCC(), tmp_path)
    build, audio = built(tmp_path, "-DTORCHCEP_WASM=ON"), (32767 * speech[:24000]).short() / 32768
    audio.numpy().tofile(tmp_path / "audio")
    for name in KINDS:
        frontend = IN_C[name]()
        (tmp_path / "x.tcep").write_bytes(contents_of(frontend))
        found = json.loads(
            run("node", ROOT / "tests/export/in_node.mjs", build, tmp_path / "x.tcep", tmp_path / "audio")
        )
        assert len(found["features"]) == (5 if can_stream(frontend) else 2)
        inputs = audio, (32768 * audio).short(), audio, audio, audio
        for features, samples in zip(found["features"], inputs, strict=False):
            assert agrees(torch.tensor(features).view(-1, frontend.n_features), expected_of(frontend, samples), name)
        causes = ["damaged", "Float32Array", "None" if can_stream(frontend) else "whole utterance", "closed"]
        assert all(cause in str(failure) for cause, failure in zip(causes, found["failures"], strict=True))


def test_the_guide_leads_to_a_program_that_spots_words(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tones.draw_nothing(monkeypatch)
    tones.word_folders(tmp_path / "WORDS", 12, 4)
    shutil.copytree(ROOT / "examples/spotter", "examples/spotter")
    guide = (ROOT / "docs/c-library.md").read_text().partition("## Spotting words")[2]
    *steps, listening = map(shlex.split, "".join(re.findall(r"```sh\n(.*?)```", guide, re.DOTALL)).splitlines())
    for program, *arguments in steps:
        if arguments[0] == "train.py":
            assert cli.main(["train", *arguments[1:], *tones.SMALL, "frontend.degrade=false"]) == 0
        else:
            run(
                *{"python": [sys.executable], "torchcep": [sys.executable, "-m", "torchcep"]}.get(program, [program]),
                *arguments,
            )

    said = ["low", "high", "high", "mid", "low", "mid", "high", "low", "low", "mid"]
    clips = (tones.speak(tmp_path / "x.wav", word, 1000 + seed) for seed, word in enumerate(said))
    samples = torch.cat([torch.from_numpy(soundfile.read(clip, dtype="int16")[0]) for clip in clips])
    heard = [
        line.split()
        for line in run(*listening[listening.index("|") + 1 :], input=samples.numpy().tobytes()).splitlines()
    ]
    assert [word for _, word, _ in heard] == said
    best = torchcep.load_recognizer("runs/spotter")(samples).detach().exp().amax(1)
    assert all(
        float(chance) == pytest.approx(float(best[round(float(time) / 0.03)]), abs=2e-3) for time, _, chance in heard
    )
