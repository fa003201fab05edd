import numpy as np
import pytest
import soundfile

import torchcep
from tests.training import tones
from torchcep import cli
from torchcep._files.configs import as_yaml, parse_yaml, read_config


@pytest.fixture
def whistles(tmp_path):
    """Three classes near 15 kHz, which audio at 16 kHz would not hold."""
    rng, time = np.random.default_rng(0), np.arange(12000) / 48000
    for number in range(90):
        tone = rng.uniform(0.1, 0.3) * np.sin(2 * np.pi * ((15000 + 30 * (number % 3)) * time + rng.random()))
        (folder := tmp_path / "data" / ("no", "$b", "c")[number % 3]).mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / f"s{number // 6}_nohash_{number}.wav", tone + 0.05 * rng.standard_normal(12000), 48000)
    return str(tmp_path / "data")


def test_it_writes_a_config_at_the_corpuss_own_rate_and_a_picture(whistles, tmp_path, capsys):
    out, settings = tmp_path / "tuned.yaml", ["frontend.n_mels=8", "frontend.hop_length=80"]
    assert cli.main(["tune", whistles, "--frontend", "Fbank", "--out", str(out), "train.epochs=7", *settings]) == 0
    frontend = torchcep.from_config(out)
    assert "Chose a window" in capsys.readouterr().out and read_config(out)["train"] == {"epochs": 7}
    assert (frontend.sample_rate, frontend.hop_length, frontend.n_features) == (48000, 240, 8)
    assert abs(frontend.edges.median() - 15000) < 1000 and out.with_suffix(".png").stat().st_size > 10_000
    out.write_text("mine")
    assert cli.main(["tune", whistles, "--out", str(out)]) == 1 and out.read_text() == "mine"


def test_a_written_config_keeps_words_that_yaml_could_take_for_flags():
    values = {"corpus": {"columns": {"text": "no", "path": "040"}}, "floor": 1e-7, "flag": False}
    assert parse_yaml(as_yaml(values), "text") == values


def test_transcripts_are_refused(tmp_path, capsys):
    assert cli.main(["tune", str(tones.sphinx(tmp_path / "data", 4)), "--out", str(tmp_path / "a.yaml")]) == 1
    assert "one class for each clip" in capsys.readouterr().err


@pytest.mark.exhaustive
def test_training_tunes_first(whistles, tmp_path):
    settings = ["frontend.edges=tuned", "frontend.sample_rate=48000", "frontend.n_mels=8", "train.epochs=1"]
    assert (
        cli.main(["train", "fbank", "--data", whistles, "--out", str(tmp_path / "run"), *tones.SMALL, *settings]) == 0
    )
    assert abs(torchcep.load(tmp_path / "run/frontend.safetensors").edges.median() - 15000) < 1000
