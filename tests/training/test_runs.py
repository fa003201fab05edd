"""Whole runs, through the command line."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import torchcep
from tests.support import ROOT, usually
from tests.training import tones
from tests.training.running import command, metrics, table, weights
from torchcep._files.configs import shipped_configs
from torchcep.training.config import Split, load_config
from torchcep.training.data.corpora import Corpus, read_corpus
from torchcep.training.models.alignment import align
from torchcep.training.models.recognizer import load_recognizer
from torchcep.training.runs.dataset import Data
from torchcep.training.runs.run import run

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("without_pictures")]


def test_a_run_trains_on_recordings_and_does_not_need_them_afterwards(words, tmp_path):
    (noise, rooms), out = tones.sounds(tmp_path), tmp_path / "run"
    recordings = f"frontend.degrade.noises={noise}", f"frontend.degrade.responses={rooms}"
    for folder, settings in ((out, recordings), (tmp_path / "simulated", ())):
        assert (
            command("train", "robust_v3", "--data", words, "--out", folder, *tones.SMALL, "train.epochs=1", *settings)
            == 0
        )
    assert table(out / "history.csv")[0]["loss"] != table(tmp_path / "simulated/history.csv")[0]["loss"]
    shutil.rmtree(noise), shutil.rmtree(rooms)
    assert load_recognizer(out).frontend.degrade is not None


def test_a_run_learns_saves_transcribes_and_is_never_overwritten_silently(words, tmp_path, capsys):
    noise, rooms = tones.sounds(tmp_path)
    out = tmp_path / "run"
    arguments = [
        "train",
        "quick",
        "--data",
        words,
        "--noise",
        noise,
        *tones.SMALL,
        "--rooms",
        rooms,
        "--out",
        out,
        "augment.noise=0.3",
    ]
    assert command(*arguments) == 0
    found = metrics(out)
    assert list(found["error_rate"]) == ["clean", "white_0db", "hum_0db", "room_hall"]
    assert (found["error_rate"]["clean"], found["clips"], found["backend"]) == (0, 12, "native")
    frontend = torchcep.load(out / "frontend.safetensors")
    assert (frontend.edges - torchcep.RootCepstrum().edges).abs().max() > 5 and (
        frontend.gamma - 0.08
    ).abs().max() > 1e-3
    assert (out / "frontend.png").read_bytes()[:4] == b"\x89PNG" and "Epoch" in capsys.readouterr().out

    heard, history = table(out / "hypotheses.tsv"), table(out / "history.csv")
    for condition, rate in found["error_rate"].items():
        assert [row["reference"] != row["hypothesis"] for row in heard if row["condition"] == condition].count(
            True
        ) == round(12 * rate)
    assert len(heard) == 4 * 12 and all(row["reference"] == Path(row["clip"]).parent.name for row in heard)
    assert [int(row["epoch"]) for row in history] == list(range(1, 13)) and (out / "history.png").exists()
    assert float(history[-1]["loss"]) < float(history[0]["loss"]) and float(history[-1]["validation_errors"]) == 0

    assert command("transcribe", out, tones.speak(tmp_path / "a.wav", "high", 99), tmp_path / "gone.wav") == 1
    said = capsys.readouterr()
    assert said.out == f"{tmp_path / 'a.wav'}\thigh\n" and "gone.wav" in said.err

    record = json.loads((out / "run.json").read_text())
    del record["model"]["dropout"]  # as if an earlier release, without this setting, had written it
    (out / "run.json").write_text(json.dumps(record))
    assert command(*arguments) == 0 and "already holds this run" in capsys.readouterr().out
    assert command(*arguments, "--seed", 1) == 1 and "other settings (seed)" in capsys.readouterr().err
    assert metrics(out) == found
    assert command(*arguments, "train.epochs=1", "--overwrite") == 0 and metrics(out)["after"] != found["after"]


def test_a_run_saved_in_format_version_1_still_transcribes(tmp_path, capsys):
    """Never regenerate that folder: it stands for what users have stored."""
    file = tones.speak(tmp_path / "clips/a.wav", "mid low high", 7)
    (tmp_path / "wav.scp").write_text("a clips/a.wav")
    (tmp_path / "segments").write_text("last a 0.35 -1")
    assert command("transcribe", ROOT / "tests/saved/run_v1", file.parent, tmp_path / "wav.scp") == 0
    assert capsys.readouterr().out == f"{file}\tMID LOW HIGH\nlast\tLOW HIGH\n"


@pytest.mark.parametrize(
    ("units", "precision"), usually([("words", "bf16-mixed"), ("characters", "32")], ("words", "bf16-mixed"))
)
def test_ctc_learns_continuous_speech(tmp_path, units, precision):
    settings = [*tones.SMALL, f"model.units={units}", f"train.precision={precision}", "train.learning_rate=0.03"]
    spelling = [
        "train.epochs=60",
        "train.learning_rate=0.015",
        "model.channels=48",
        "model.layers=3",
        "model.dropout=0",
    ]
    settings += spelling if units == "characters" else ["train.epochs=30"]
    assert (
        command("train", "fbank", "--data", tones.sphinx(tmp_path / "data"), "--out", tmp_path / "run", *settings) == 0
    )
    found = metrics(tmp_path / "run")
    assert found["words"] > 2 * found["clips"] and found["error_rate"]["clean"] < 0.1
    assert found["character_error_rate"]["clean"] < 0.1 and found["unit"] == "words"


def test_forced_alignment_finds_the_planted_phones(tmp_path):
    data = Data(read_corpus(tones.sphinx(tmp_path / "data"), Split()))
    config = load_config("fbank", [*tones.SMALL, "model.subsampling=2", "model.layers=1", "train.learning_rate=0.03"])
    clips = data.at(16000).clips["test"]
    for clip, segments in zip(
        clips.utterances, align(load_recognizer(run(config, data, tmp_path, progress=False)[0]), clips), strict=True
    ):
        spoken = [segment for segment in segments if segment.phone != "SIL"]
        assert [segment.phone for segment in spoken] == clip.text.split() and len(segments) == 2 * len(spoken) + 1
        for place, (phone, pause) in enumerate(zip(spoken, segments[2::2], strict=True)):
            assert 0.35 * place + 0.08 < phone.start < 0.35 * (place + 1) and pause.start == pytest.approx(
                0.35 * (place + 1), abs=0.02
            )


@pytest.mark.parametrize("name", usually(shipped_configs(), "words", "robust_v3", "entropic"))
def test_every_shipped_config_trains_on_spoken_words(spoken_words, tmp_path, name):
    parts = read_corpus(spoken_words, Split()).parts
    corpus = Corpus("words", {part: clips[::60] for part, clips in parts.items()})
    run(load_config(name, [*tones.SMALL, "train.epochs=1"]), Data(corpus), tmp_path, progress=False)
    found = metrics(tmp_path)
    assert found["clips"] == len(corpus.parts["test"]) > 5 and all(
        value.isfinite().all() for value in weights(tmp_path).values()
    )
    assert (found["before"] != found["after"]) == (name in ("quick", "words", "root_dscc", "leaf"))
    if "entropic" in name:
        assert found["before"]["edges"][0] != pytest.approx(torchcep.MFCC(n_mels=22).edges.tolist(), abs=30)


@pytest.mark.exhaustive
def test_with_no_data_it_speaks_digits_and_says_so(tmp_path, capsys):
    assert command("train", "--out", tmp_path, *tones.SMALL, "train.epochs=2", "train.batch_size=32") == 0
    said, found = capsys.readouterr().out, metrics(tmp_path)
    assert "SYNTHETIC" in said and "--data" in said and found["synthetic_speech"] and found["error_rate"]["clean"] < 0.3


def test_bad_input_is_named(words, tmp_path, capsys):
    broken = tones.word_folders(tmp_path / "broken", 3, 1)
    (broken / "low/s1_nohash_0.wav").write_text("not audio")
    for arguments, message in [
        (["--data", tmp_path / "gone"], "gone does not exist"),
        (["--data", broken], "s1_nohash_0.wav"),
        (["--data", broken / "low"], "none of the known layouts"),
        (["--data", words, "--noise", tmp_path / "quiet"], "quiet does not exist"),
        (["--data", words, "frontend.n_mel=3"], "Did you mean 'n_mels'"),
        (["--data", words, "model.type=hmm", "model.compensation=pmc"], "linear map of log energies"),
        (["--data", words, "train.learning_rate=0"], "out of range"),
        (["word", "--data", words], "Did you mean 'words'"),
    ]:
        assert command("train", *arguments, "--out", tmp_path / "run") == 1
        assert message in capsys.readouterr().err


@pytest.mark.exhaustive
def test_chinese_is_learned_and_scored_by_character_and_can_be_evaluated_elsewhere(tmp_path, capsys):
    def corpus(name, size, seed):
        rng, letters, rows = np.random.default_rng(seed), dict(zip(tones.PITCHES, "低中高", strict=True)), ["path,text"]
        for number in range(size):
            spoken = rng.choice(list(letters), rng.integers(2, 5))
            tones.speak(tmp_path / name / f"{number}.wav", " ".join(spoken), seed + number)
            rows.append(f"{number}.wav,{''.join(map(letters.get, spoken))}")
        (tmp_path / name / "all.csv").write_text("\n".join(rows))
        return tmp_path / name

    out, settings = tmp_path / "run", [*tones.SMALL, "model.channels=48", "model.dropout=0", "train.epochs=25"]
    assert command("train", "fbank", "--data", corpus("a", 80, 0), "--out", out, *settings) == 0
    assert metrics(out)["unit"] == "characters" and metrics(out)["error_rate"]["clean"] < 0.1
    (corpus("b", 2, 100) / "all.csv").write_text(text := (tmp_path / "b/all.csv").read_text() + "低低")
    noise, rooms = tones.sounds(tmp_path)
    assert command("evaluate", out, "--data", tmp_path / "b", "--noise", noise, "--rooms", rooms) == 0
    found, n_characters = metrics(out / "evaluations/b"), sum(ord(letter) > 255 for letter in text)
    assert list(found["error_rate"]) == ["clean", "white_0db", "hum_0db", "room_hall"] and found["clips"] == 2
    assert found["error_rate"]["clean"] == 2 / n_characters and "Character errors" in capsys.readouterr().out
    assert command("evaluate", out, "--data", tmp_path / "b", "--out", out) == 1 and metrics(out)["clips"] == 16
    assert command("evaluate", out, "--data", tmp_path / "b", "model.layers=1") == 1


def test_damage_to_a_runs_model_is_noticed(words, tmp_path):
    run(
        load_config("mfcc", [*tones.SMALL, "train.epochs=1"]),
        Data(read_corpus(words, Split())),
        tmp_path,
        progress=False,
    )
    whole = (tmp_path / "model.safetensors").read_bytes()
    for damaged in (whole[:-1] + bytes([whole[-1] ^ 1]), whole.replace(b"high", b"hugh"), whole[:-9]):
        (tmp_path / "model.safetensors").write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            load_recognizer(tmp_path)
