"""Whole runs, through the command line."""

import csv
import html.parser
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from filelock import FileLock

import torchcep
from tests.support import HANG_SECONDS, ROOT, babble
from tests.training import tones
from torchcep._yaml import shipped_configs
from torchcep.cli import main
from torchcep.training.config import Split, load_config
from torchcep.training.data.corpora import Corpus, read_corpus
from torchcep.training.models.alignment import align
from torchcep.training.models.recognizer import load_recognizer
from torchcep.training.runs.dataset import Data
from torchcep.training.runs.run import run

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def words(tmp_path_factory):
    return tones.word_folders(tmp_path_factory.mktemp("words"))


@pytest.fixture(autouse=True)
def without_pictures_but_in_the_first_test(request, monkeypatch):
    """Drawing takes longer than these runs do."""
    if "never_overwritten" not in request.node.name:
        tones.draw_nothing(monkeypatch)


def command(*arguments):
    return main(list(map(str, arguments)))


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file, delimiter="\t" if path.suffix == ".tsv" else ","))


def weights(folder):
    return load_recognizer(folder).state_dict()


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


@pytest.mark.parametrize(("units", "precision"), [("words", "bf16-mixed"), ("characters", "32")])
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


@pytest.mark.parametrize("name", shipped_configs())
def test_every_shipped_config_trains_on_spoken_words(spoken_words, tmp_path, name):
    parts = read_corpus(spoken_words, Split()).parts
    corpus = Corpus("words", {part: clips[::60] for part, clips in parts.items()})
    run(load_config(name, [*tones.SMALL, "train.epochs=1"]), Data(corpus), tmp_path, progress=False)
    found = metrics(tmp_path)
    assert found["clips"] == len(corpus.parts["test"]) > 5 and all(
        value.isfinite().all() for value in weights(tmp_path).values()
    )
    assert (found["before"] != found["after"]) == (name in ("quick", "words", "root_dscc"))
    if "entropic" in name:
        assert found["before"]["edges"][0] != pytest.approx(torchcep.MFCC(n_mels=22).edges.tolist(), abs=30)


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


KILLING_SCRIPT = """
import os, signal, sys
from torchcep.cli import main
from torchcep.training.runs.fitting import _Task

def kill_within_the_third_epoch(task, outputs, batch, index):
    if (task.current_epoch, index) == (2, 1):
        os.kill(os.getpid(), signal.SIGKILL)

_Task.on_train_batch_end = kill_within_the_third_epoch
main(sys.argv[1:])
"""


def test_a_killed_run_resumes_and_ends_where_an_unbroken_one_does(words, tmp_path, capsys):
    arguments = [
        "quick",
        "--data",
        words,
        *tones.SMALL,
        "train.epochs=5",
        "augment.noise=0.5",
        "augment.time_masks=1",
        "--out",
    ]
    started = [sys.executable, "-c", KILLING_SCRIPT, "train", *arguments, tmp_path / "killed"]
    killed = subprocess.run(started, capture_output=True, env={**os.environ, "OMP_NUM_THREADS": "1"})
    assert killed.returncode == -signal.SIGKILL and torch.load(tmp_path / "killed/checkpoint.ckpt")["epoch"] == 1
    assert command("train", *arguments, tmp_path / "killed") == 0 and "Resuming" in capsys.readouterr().out
    assert command("train", *arguments, tmp_path / "whole") == 0
    torch.testing.assert_close(weights(tmp_path / "killed"), weights(tmp_path / "whole"), rtol=0, atol=0)
    assert table(tmp_path / "killed/history.csv") == table(tmp_path / "whole/history.csv")

    (tmp_path / "whole/metrics.json").unlink()
    (tmp_path / "whole/checkpoint.ckpt").write_text("damaged")
    assert command("train", *arguments, tmp_path / "whole") == 1 and "is damaged" in capsys.readouterr().err


RECORDING_SCRIPT = """
import sys, torch
from torchcep.cli import main
from torchcep.training.bench import evaluation
from torchcep.training.runs import scoring

def recording(recognizer, *arguments):
    transcribe, sizes = recognizer.transcribe, []
    recognizer.transcribe = lambda waveforms, lengths: sizes.append(len(lengths)) or transcribe(waveforms, lengths)
    scores = evaluation.evaluate(recognizer, *arguments)
    torch.save({"state": recognizer.state_dict(), "scored": sum(sizes)}, "recorded.pt")
    return scores

scoring.evaluate, evaluation._BATCH_SECONDS["conv"] = recording, 3
sys.exit(main(["train", *sys.argv[1:]]))
"""


def test_two_machines_with_folders_of_their_own_learn_the_same_and_score_each_clip_once(words, tmp_path):
    (tmp_path / "script.py").write_text(RECORDING_SCRIPT)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    settings = [*tones.SMALL, "train.accelerator=cpu", "train.epochs=4", "test.snrs=[-10]"]
    environment = {
        **os.environ,
        "OMP_NUM_THREADS": "1",
        "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
    }
    machines, agents = [tmp_path / f"machine{rank}" for rank in range(2)], []
    for rank, machine in enumerate(machines):
        shutil.copytree(words, machine / "words")
        arguments = [*torchrun, f"--node-rank={rank}", tmp_path / "script.py", "quick", "--data", "words", *settings]
        agents.append(subprocess.Popen(arguments, cwd=machine, env=environment))
    try:
        assert [agent.wait(HANG_SECONDS) for agent in agents] == [0, 0]
    finally:
        for agent in agents:
            agent.kill()
    (first, second), out = (torch.load(machine / "recorded.pt") for machine in machines), machines[0] / "runs/quick"
    torch.testing.assert_close(first["state"], second["state"], rtol=0, atol=0)
    assert first["state"]["frontend.filterbank.offset"].any() and metrics(out)["clips"] == metrics(out)["words"] == 12
    assert min(first["scored"], second["scored"]) > 0 and first["scored"] + second["scored"] == 2 * 12
    assert command("evaluate", out, "--data", words, "--out", tmp_path / "alone") == 0
    assert metrics(tmp_path / "alone")["error_rate"] == metrics(out)["error_rate"]


def test_other_audio_under_the_same_names_is_other_data(tmp_path, capsys):
    first, second = (tones.word_folders(tmp_path / name, 4, 1, first_seed=len(name) * 50) for name in ("a", "bb"))
    arguments = "train", "mfcc", *tones.SMALL, "train.epochs=1", "--out", tmp_path / "run", "--data"
    assert command(*arguments, first) == 0 and command(*arguments, second) == 1
    assert "a run on other data" in capsys.readouterr().err
    assert (
        command(*arguments, shutil.move(first, tmp_path / "moved")) == 0 and "already holds" in capsys.readouterr().out
    )


def test_a_run_of_the_first_release_resumes_by_its_rules(tmp_path, capsys):
    """Its record had no format, digests or corpus section. It took one-word texts as classes, and had its PNCC."""
    data, out = tones.word_folders(tmp_path / "data", 4, 1), tmp_path / "run"
    soundfile.write(data / "low/s0_nohash_1.wav", [], 16000)
    old_pncc = (
        "frontend={type: PNCC, mean_power: first_frame, filterbank: gammatone, conventions: {preemphasis_over: frame}}"
    )
    arguments = "train", "--data", data, *tones.SMALL, "train.epochs=1", "--out", out
    assert command(*arguments, old_pncc, "corpus.bad_clips=keep") == 0
    expected, record = (
        torchcep.load(out / "frontend.safetensors")(babble(2000)),
        json.loads((out / "run.json").read_text()),
    )
    del record["format"], record["corpus"], record["data"]["audio"], record["data"]["noise_and_room_audio"]
    record["frontend"], record["model"]["units"] = "PNCC", "characters"
    (out / "run.json").write_text(json.dumps(record))
    (out / "metrics.json").unlink()
    assert command(*arguments, "frontend=PNCC", "model.units=characters") == 0 and "Resuming" in capsys.readouterr().out
    assert torch.equal(torchcep.load(out / "frontend.safetensors")(babble(2000)), expected)


def test_runs_started_at_once_get_folders_of_their_own_whatever_slurm_says(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, value in {
        "SLURM_NTASKS": "4",
        "SLURM_JOB_NAME": "job",
        "SLURM_PROCID": "2",
        "SLURM_LOCALID": "2",
    }.items():
        monkeypatch.setenv(name, value)
    (tmp_path / "runs/mfcc").mkdir(parents=True)
    with FileLock(tmp_path / "runs/mfcc/.lock"):
        assert command("train", "mfcc", "--data", words, *tones.SMALL, "train.epochs=1") == 0
    assert metrics(tmp_path / "runs/mfcc-2")["clips"] == 12 and (tmp_path / "runs/mfcc-2/history.csv").exists()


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


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data.strip())


def test_a_comparison_goes_on_where_it_stopped_and_keeps_names_as_text(words, tmp_path, monkeypatch):
    odd = tmp_path / "<script>$a_{$ & b.yaml"
    odd.write_text("frontend: Fbank\nmodel: {channels: 99}")
    noise, _ = tones.sounds(tmp_path, ["<i>hum"])
    out, trained, train = tmp_path / "out", [], torchcep.training.runs.run._train_and_test
    arguments = ["compare", "mfcc", odd, "--data", words, "--noise", noise, "--seeds", 2, "--out", out]
    arguments += [*tones.SMALL[1:], "train.epochs=2", "test.snrs=[10, -10]"]

    def interrupted_once(setting, *rest):
        trained.append(setting.config)
        if len(trained) == 3:
            raise KeyboardInterrupt
        return train(setting, *rest)

    monkeypatch.setattr("torchcep.training.runs.run._train_and_test", interrupted_once)
    assert [command(*arguments), command(*arguments)] == [130, 0]
    assert [config.seed for config in trained] == [0, 0, 1, 1, 1] and {config.model.channels for config in trained} == {
        64
    }
    page = Page((out / "report.html").read_text())
    assert not page.tags & {"script", "i", "link"} and {odd.stem, "<i>hum_10db"} <= set(page.texts)
    assert len(page.sources) == 1 and all(source.startswith("data:image/png") for source in page.sources)
    rates = [metrics(out / f"mfcc/seed-{seed}")["error_rate"]["white_-10db"] for seed in range(2)]
    assert json.loads((out / "summary.json").read_text())["mfcc"]["mean"]["white_-10db"] == pytest.approx(
        sum(rates) / 2
    )


def test_the_claims_command_writes_every_table_and_figure(words, tmp_path, monkeypatch):
    monkeypatch.setattr("torchcep.training.claims.findings._RESAMPLES", 20)
    noise, rooms = tones.sounds(tmp_path, ["helicopter", "street", "cafe", "music"])
    folders = ["--data", words, "--phones", tones.sphinx(tmp_path / "phones"), "--noise", noise, "--rooms", rooms]
    settings = ["model.channels=8", "model.states=2", "model.mixtures=1", "train.epochs=1"]
    assert command("claims", *folders, "--out", tmp_path / "out", "--seeds", 1, *settings) == 0
    page = (tmp_path / "out/claims.md").read_text()
    assert page.count("\n## ") == 4 and page.count("![") == len(list((tmp_path / "out/figures").iterdir())) == 4
    assert "Model-labelled" in (tmp_path / "out/phones.ctm").read_text()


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
