"""The look at the data that comes before any training."""

import json
import os
import shutil
import sys
import time

import numpy as np
import pytest
import soundfile

from tests.support import python
from tests.training import tones
from torchcep.cli import main
from torchcep.training.data import survey


@pytest.fixture
def look(capsys):
    def run(*arguments, status=0):
        assert main(["data", *map(str, arguments)]) == status
        return "".join(capsys.readouterr())

    return run


def manifest(folder, texts, column="text"):
    rows = [f"{tones.speak(folder / f'{place}.wav', 'low', place).name},{text}" for place, text in enumerate(texts)]
    (folder / "all.csv").write_text("\n".join([f"path,{column}", *rows]))
    return folder


def test_it_prints_the_layout_the_task_the_labels_and_the_hours(tmp_path, look):
    paths = list(tones.word_folders(tmp_path, 5, 1).glob("*/*.wav"))
    said = look(tmp_path)
    assert "folders of words" in said and "classification, over 3 labels: 'high', 'low', 'mid'" in said
    assert f"{sum(soundfile.info(path).duration for path in paths) / 3600:.3g} hours" in said and "case is kept" in said


@pytest.mark.parametrize(
    ("texts", "column", "settings", "task"),
    [
        (["开门", "关门"], "text", [], "CTC, over 3 characters"),
        (["开 门", "关 门"], "text", [], "characters"),
        (["开门", "关门"], "label", [], "classification, over 2 labels"),
        (["on", "no"], "text", [], "classification"),
        (["on", "no"], "text", ["model.units=characters"], "CTC, over 2 characters"),
        (["dog bark", "rain"], "category", [], "classification, over 2 labels"),
        (["On! no", "no on"], "text", ["corpus.case=lower", "corpus.punctuation=remove"], "CTC, over 2 words"),
    ],
)
def test_the_task_follows_the_script_the_column_and_the_settings(tmp_path, look, texts, column, settings, task):
    assert task in look(manifest(tmp_path, 4 * texts, column), *settings)


def test_every_bad_clip_is_named_at_once_and_can_be_skipped(tmp_path, look):
    for part in ("train", "test"):
        tones.word_folders(tmp_path / part, 5, 1, first_seed=100 * len(part))
    cut = tmp_path / "test/low/cut_0.flac"
    soundfile.write(cut, np.random.default_rng(0).uniform(-1, 1, 9000), 16000)
    cut.write_bytes(cut.read_bytes()[:9000])
    (tmp_path / "train/low/s0_nohash_0.wav").write_bytes(b"")
    soundfile.write(tmp_path / "train/mid/s1_nohash_0.wav", np.zeros(0), 16000)
    soundfile.write(tmp_path / "train/mid/s2_nohash_0.wav", np.array([0, np.nan]), 16000, "FLOAT")
    soundfile.write(tmp_path / "train/high/s3_nohash_0.wav", np.zeros(400_000), 1000)
    shutil.copy(tmp_path / "test/high/s0_nohash_0.wav", tmp_path / "train/high/s4_nohash_0.wav")
    said = look(tmp_path, status=1)
    for name, cause in {
        "low/cut_0.flac": "cut short",
        "train/low/s0": "the file is empty",
        "mid/s1": "no samples",
        "mid/s2": "NaN",
        "high/s3": "lasts 400 s",
        "high/s4": "in the test part too",
    }.items():
        assert any(name in line and cause in line for line in said.splitlines()), name
    assert "6 bad clips" in said and "--skip-bad" in said and "corpus.max_seconds" in said
    assert "Skipping 6 bad clips" in look(tmp_path, "--skip-bad")
    assert "3 bad clips (3 unreadable)" in look(tmp_path, "corpus.bad_clips=keep", status=1)


def test_missing_files_and_segments_past_the_end_are_named(tmp_path, look):
    tones.speak(tmp_path / "a.wav", "low mid")
    rows = [
        "x,a.wav,0,0.2,0",
        "y,a.wav,0.2,0.4,0",
        "z,a.wav,0.4,1,0",
        "late,a.wav,0.5,9,0",
        "side,a.wav,0,1,1",
        "no,b.wav,0,1,0",
    ]
    (tmp_path / "all.csv").write_text(
        "\n".join(["id,path,start,end,channel,text", *(f"{row},{row[0]}" for row in rows)])
    )
    said = look(tmp_path, status=1)
    assert all(part in said for part in ("late (", "the file ends at", "no channel 1", "no such file", "3 bad clips"))


def test_clips_too_short_for_their_text_are_counted_exactly(tmp_path, look):
    # 0.5 s gives 48 frames, and so 16 steps. A doubled letter needs one more.
    for place, text in enumerate(["abcdefghijklmnop", "abcdefghijklmnopq", "aabcdefghijklmno", "ab", "ba"]):
        soundfile.write(tmp_path / f"{place}.wav", np.full(8000, place / 10), 16000)
        part = ["train", "train", "train", "dev", "test"][place]
        with (tmp_path / "all.csv").open("a") as table:
            table.write("path,text,split\n" * (place == 0) + f"{place}.wav,{text},{part}\n")
    said = look(tmp_path, "model.units=characters", status=1)
    assert "2 too short" in said and "0.wav" not in said and "lower model.subsampling" in said
    look(tmp_path, "model.units=characters", "model.subsampling=2")


def test_a_second_look_decodes_only_what_has_changed(tmp_path, look, monkeypatch):
    tones.word_folders(tmp_path / "words", 3, 1)
    time.sleep(0.05)
    look(tmp_path / "words")
    decoded, examine = [], survey.examine
    monkeypatch.setattr(survey, "examine", lambda path, **options: decoded.append(path) or examine(path, **options))
    changed = tmp_path / "words/low/s0_nohash_0.wav"
    times = changed.stat()
    changed.write_bytes(b"X" + changed.read_bytes()[1:])
    os.utime(changed, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert "s0_nohash_0.wav" in look(tmp_path / "words", status=1) and decoded == [changed]


@pytest.mark.parametrize("cache", ["damaged", "a file in its place"])
def test_a_cache_that_cannot_be_used_only_costs_time(tmp_path, look, monkeypatch, cache):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    obstacle = tmp_path / ("cache/torchcep/audio-1.sqlite" if cache == "damaged" else "cache")
    obstacle.parent.mkdir(parents=True, exist_ok=True)
    obstacle.write_text("no database" * 999)
    assert "3 labels" in look(tones.word_folders(tmp_path / "words", 3, 1))


LARGE_SCRIPT = """
import pathlib, re, sys
import torchcep.training.runs.run
from torchcep.cli import main
from torchcep.training.data import survey

def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]) // 1024

decoded, examine, before = [0], survey.examine, peak()

def counting(path, **options):
    decoded[0] += 1
    return examine(path, **options)

survey.examine, sys.stderr = counting, sys.stdout
print("", main(["data", sys.argv[1]]), decoded[0], peak() - before)
"""


@pytest.mark.release
@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's peak memory")
def test_400_000_clips_show_progress_in_bounded_memory_and_are_read_once(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.zeros(400), 1000)
    whole, text = (tmp_path / "a.wav").read_bytes(), "some words of about the length of a sentence in Common Voice"
    with (tmp_path / "all.jsonl").open("w") as table:
        for number in range(400_000):
            path = tmp_path / f"clips/{number // 1000}/a_rather_long_name_{number}.wav"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(whole[:-4] + number.to_bytes(4))
            table.write(
                json.dumps({"audio_filepath": str(path), "duration": 0.4, "text": f"{text} {number % 99}"}) + "\n"
            )
    for expected in (400_000, 0):
        said = python("-c", LARGE_SCRIPT, tmp_path / "all.jsonl")
        status, decoded, megabytes = map(int, said.split()[-3:])
        print(f"{decoded} files decoded, in {megabytes} MB")
        assert (status, decoded) == (0, expected) and megabytes < 500 and "Checking the train part" in said
