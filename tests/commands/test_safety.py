"""No command loses a file, leaves speech behind, or passes off a failure as success."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import soundfile

import torchcep
from tests.support import HANG_SECONDS, ROOT, babble
from tests.training.running import command

SMALL = "model.channels=8", "model.layers=1", "test.snrs=[]", "test.channels=[]"


def record(path, seconds=0.5, seed=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, babble(int(16000 * seconds), seed=seed).numpy(), 16000)
    return path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def words_in(folder):
    for number in range(16):
        record(folder / "ab"[number % 2] / f"s{number // 2}_nohash_0.wav", 0.3, number)
    return folder


# Each command's words, and a file that it writes.
WRITERS = {
    "npy": ("extract a.wav --frontend Fbank --out out", "out/a.npy"),
    "htk": ("extract a.wav --frontend Fbank --format htk --out out", "out/a.htk"),
    "ark's index": ("extract a.wav --frontend Fbank --format ark --out out/wav.ark", "out/wav.scp"),
    "picture": ("plot a.wav --frontend Fbank --out out/a.png", "out/a.png"),
    "draws": ("plot a.wav --frontend Fbank --degrade --draws 1 --out out/take.png", "out/take-1.wav"),
    "C": ("export MFCC --format c --out out", "out/example.c"),
}


@pytest.mark.parametrize(("words", "output"), WRITERS.values(), ids=WRITERS)
def test_a_command_replaces_only_what_it_wrote(words, output, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    record(tmp_path / "a.wav")
    assert command(*words.split()) == 0
    shutil.copytree("out", "moved")
    assert (
        command(
            *words.replace(" out", " moved").replace("Fbank", "MFCC").replace("export MFCC", "export Fbank").split()
        )
        == 0
    )
    (tmp_path / output).write_text("mine")
    before = contents(tmp_path)
    assert command(*words.split()) == 1 and contents(tmp_path) == before
    assert f"{output} exists" in capsys.readouterr().err
    assert command(*words.split(), "--overwrite") == 0 and (tmp_path / output).read_bytes() != b"mine"


@pytest.mark.parametrize(
    "words",
    [
        "plot take-1.wav --frontend Fbank --degrade --out take.png",
        "extract data --frontend Fbank --format ark --out data/wav.ark",
        "extract data/wav.scp --frontend Fbank --format ark --out take-1.wav",
        "extract data/wav.scp --frontend Fbank --format ark --out link.wav",
        "export mine.safetensors --out mine.safetensors",
    ],
)
def test_an_input_is_never_replaced(words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    os.link(record(tmp_path / "take-1.wav"), "link.wav")
    (tmp_path / "data").mkdir()
    (tmp_path / "data/wav.scp").write_text("one take-1.wav\n")
    torchcep.MFCC().save("mine.safetensors")
    before = contents(tmp_path)
    assert command(*words.split(), "--overwrite") == 1 and contents(tmp_path) == before
    assert "would overwrite an input" in capsys.readouterr().err


def test_training_and_evaluating_spare_files_of_the_same_names(tmp_path):
    data, out = words_in(tmp_path / "data"), tmp_path / "out"
    training = "train", "MFCC", "--data", data, *SMALL, "train.epochs=1"
    out.mkdir()
    for name in ("run.json", "metrics.json"):
        (out / name).write_text('{"mine": 1}')
        assert command(*training, "--out", out) == 1 and (out / name).read_text() == '{"mine": 1}'
    (out / "run.json").unlink()
    assert command(*training, "--out", tmp_path / "run") == 0
    assert command("evaluate", tmp_path / "run", "--data", data, "--out", out) == 1
    assert (out / "metrics.json").read_text() == '{"mine": 1}'
    manifest = data / "history.csv"
    manifest.write_text("path,label\n" + "".join(f"{path},{path.parent.name}\n" for path in data.glob("*/*.wav")))
    before = manifest.read_text()
    assert command("train", "MFCC", "--data", manifest, *SMALL, "--out", data, "--overwrite") == 1
    assert manifest.read_text() == before


def test_a_failed_write_names_the_file_and_the_next_clears_what_a_killed_one_left(tmp_path, monkeypatch, capsys):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    words = "export", "MFCC", "--format", "c", "--out", tmp_path
    with monkeypatch.context() as patch:
        patch.setattr("pathlib.Path.replace", full_disk)
        patch.setattr("pathlib.Path.unlink", lambda *_, **__: None)
        assert command(*words) == 1
    assert "frontend.tcep" in capsys.readouterr().err and list(tmp_path.glob(".*.partial"))
    assert command(*words) == 0 and not list(tmp_path.glob(".*.partial"))


def stopped(words, number, is_under_way, scratch):
    """The status of a command that got this signal in the midst of its work."""
    scratch.mkdir(exist_ok=True)
    line, settings = [sys.executable, "-m", "torchcep", *map(str, words)], {**os.environ, "TMPDIR": str(scratch)}
    with subprocess.Popen(line, env=settings, cwd=ROOT, stdout=subprocess.DEVNULL) as job:
        while job.poll() is None and not is_under_way():
            time.sleep(0.005)
        job.send_signal(number)
        return job.wait(HANG_SECONDS)


def speech_in(folder):
    return [path for path in folder.rglob("*") if path.is_file() and path.stat().st_size]


@pytest.mark.skipif(os.name != "posix", reason="it sends signals")
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL] if os.name == "posix" else [])
def test_decoded_speech_is_private_and_goes_at_the_end_or_with_the_next_command(number, tmp_path, monkeypatch):
    record(tmp_path / "call.mp3", 6)
    (tmp_path / "wav.scp").write_text(f"call {tmp_path / 'call.mp3'}\n")
    # So many that the command is still at work when the signal comes.
    (tmp_path / "segments").write_text("".join(f"s{n} call {n / 1000} {n / 1000 + 0.1}\n" for n in range(5000)))
    scratch, words = tmp_path / "tmp", ["extract", tmp_path / "wav.scp", "--frontend", "Fbank", "--out", tmp_path / "o"]
    status = stopped(words, number, lambda: any(tmp_path.glob("o/*.npy")), scratch)
    assert [folder.stat().st_mode & 0o777 for folder in scratch.glob("torchcep-*")] == [0o700]
    if number == signal.SIGKILL:
        assert speech_in(scratch)
        monkeypatch.setattr("tempfile.tempdir", str(scratch))
        assert command("info") == 0
    assert status in (128 + number, -number) and not speech_in(scratch)


def test_a_parquet_files_audio_is_gone_when_the_command_ends(tmp_path, monkeypatch):
    import pyarrow.parquet

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    record(tmp_path / "cache/torchcep/parquet/left by 0.3/calls/1.wav")
    rows = [{"audio": {"bytes": record(tmp_path / "a.wav").read_bytes(), "path": "a.wav"}}]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), tmp_path / "calls.parquet")
    assert command("extract", tmp_path / "calls.parquet", "--frontend", "Fbank", "--out", tmp_path) == 0
    assert np.load(tmp_path / "calls/1.npy").shape == (48, 80) and not speech_in(tmp_path / "cache/torchcep/parquet")


@pytest.mark.skipif(os.name != "posix", reason="it sends signals")
def test_a_terminated_training_fails(tmp_path):
    words = "train", "MFCC", "--data", words_in(tmp_path / "data"), "--out", tmp_path / "run", *SMALL
    is_under_way = (tmp_path / "run/checkpoint.ckpt").exists
    assert stopped([*words, "train.epochs=10000"], signal.SIGTERM, is_under_way, tmp_path / "tmp") == 143
