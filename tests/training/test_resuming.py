"""Runs that are stopped, repeated, started at once or spread over machines."""

import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import torch
from filelock import FileLock

import torchcep
from tests.support import HANG_SECONDS, ROOT, babble
from tests.training import tones
from tests.training.running import command, metrics, table, weights

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("without_pictures")]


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


@pytest.mark.exhaustive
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
    recognize, sizes = recognizer.recognize, []
    recognizer.recognize = lambda clips, *rest: sizes.append(len(clips)) or recognize(clips, *rest)
    scores = evaluation.evaluate(recognizer, *arguments)
    torch.save({"state": recognizer.state_dict(), "scored": sum(sizes)}, "recorded.pt")
    return scores

scoring.evaluate, evaluation._BATCH_SECONDS["conv"] = recording, 3
sys.exit(main(["train", *sys.argv[1:]]))
"""


@pytest.mark.exhaustive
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


def test_a_run_of_release_0_3_resumes_with_that_releases_defaults(tmp_path, capsys):
    data, out = (
        tones.word_folders(tmp_path / "data", 4, 1),
        shutil.copytree(ROOT / "tests/saved/run_v2", tmp_path / "run"),
    )
    settings = *tones.SMALL, "model.channels=8", "train.epochs=1", "frontend.degrade=true"
    assert command("train", "PCEN", "--data", data, *settings, "--out", out) == 0
    frontend = torchcep.load(out / "frontend.safetensors")
    assert "Resuming" in capsys.readouterr().out and frontend.degrade.preset == "harsh"
    assert torch.equal(frontend(babble(2000)), torchcep.PCEN(start="one")(babble(2000)))


@pytest.mark.parametrize("setting", ["frontend.degrade.noises", "augment.noise_folder"])
def test_other_audio_in_a_folder_of_noise_makes_another_run(words, tmp_path, capsys, setting):
    noise, _ = tones.sounds(tmp_path)
    arguments = (
        "train",
        "mfcc",
        "--data",
        words,
        *tones.SMALL,
        "train.epochs=1",
        f"{setting}={noise}",
        "--out",
        tmp_path / "run",
    )
    assert command(*arguments) == 0
    soundfile.write(noise / "hum/a.wav", babble(20_000), 16000)
    assert command(*arguments) == 1 and "a run on other data" in capsys.readouterr().err


def test_no_test_scores_audio_that_the_run_heard_under_any_name(tmp_path):
    data, run = tones.word_folders(tmp_path / "data", 6, 1), tmp_path / "run"
    for word, speaker in itertools.product(tones.PITCHES, range(6)):
        soundfile.write(data / word / f"s{speaker}_nohash_1.flac", *soundfile.read(data / word / "s0_nohash_0.wav"))
    assert command("train", "mfcc", "--data", data, *tones.SMALL, "train.epochs=1", "--out", run) == 0
    with np.load(run / "heard.npz") as heard:
        assert not set(heard["train"][:, 0]) & set(heard["validation"][:, 0])
        n_heard = len(heard["train"]) + len(heard["validation"])
    tones.speak(data / "low/s9_nohash_0.wav", "low", seed=999)
    assert command("evaluate", run, "--data", data, "--out", tmp_path / "scores") == 0
    assert json.loads((tmp_path / "scores/errors.json").read_text())["clips"] == 37 - n_heard < 37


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
