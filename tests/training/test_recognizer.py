"""A run's model as one module, as one ONNX file, and behind `transcribe --scores`."""

import json

import onnx
import pytest
import soundfile
import torch

import torchcep
from tests.export.runtimes import in_onnx_runtime
from tests.support import ROOT, close, python, usually
from tests.training import tones
from tests.training.running import command

KINDS = {
    "classifier": ["model.level=equalised", "model.block=gated"],
    "ctc": ["model.task=ctc", "train.epochs=20", "train.learning_rate=0.02"],
    "hmm": ["model.type=hmm", "model.states=3", "model.mixtures=1", "train.epochs=2"],
}
# What release 0.3 gives for the stored run, on a sweep.
SCORES_IN_0_3 = [
    -12.649,
    -0.0,
    -14.397,
    -9.373,
    -15.748,
    -0.0,
    -18.306,
    -12.55,
    -12.249,
    -0.0,
    -13.389,
    -8.326,
    -8.766,
    -0.031,
    -8.218,
    -3.502,
    -8.11,
    -2.978,
    -5.763,
    -0.056,
    -7.704,
    -5.559,
    -4.574,
    -0.015,
    -7.263,
    -6.345,
    -3.94,
    -0.022,
    -8.928,
    -8.517,
    -5.235,
    -0.006,
    -7.616,
    -8.241,
    -4.537,
    -0.012,
    -7.619,
    -8.95,
    -5.393,
    -0.005,
    -6.74,
    -8.943,
    -5.638,
    -0.005,
    -7.487,
    -9.975,
    -7.455,
    -0.001,
    -7.476,
    -10.554,
    -8.294,
    -0.001,
    -8.217,
    -11.909,
    -9.699,
    -0.0,
    -6.92,
    -10.747,
    -8.383,
    -0.001,
    -5.952,
    -9.969,
    -7.947,
    -0.003,
]


@pytest.fixture(scope="module")
def trained(words, tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")

    def train(kind):
        if kind == "hmm":
            pytest.importorskip("hmmlearn")
        with pytest.MonkeyPatch.context() as patch:
            tones.draw_nothing(patch)
            settings = [*tones.SMALL, "train.epochs=6", *KINDS[kind]]
            assert command("train", "MFCC", "--data", words, "--out", root / kind, *settings) == 0
        return root / kind

    return train


def spoken(folder):
    """Each word once, with NaN as padding."""
    paths = [tones.speak(folder / f"{word}.wav", word, 900 + seed) for seed, word in enumerate(tones.PITCHES)]
    clips = [torch.from_numpy(soundfile.read(path, dtype="float32")[0]) for path in paths]
    return paths, torch.nn.utils.rnn.pad_sequence(clips, True, torch.nan), torch.tensor(list(map(len, clips)))


def text_of(scores, labels):
    return "".join(labels[unit] for unit in scores.argmax(-1).unique_consecutive().flatten().tolist())


@pytest.mark.parametrize("kind", KINDS)
def test_the_module_gives_log_probabilities_of_its_labels(kind, trained, tmp_path, capsys):
    recognizer, (paths, audio, lengths) = torchcep.load_recognizer(str(trained(kind))), spoken(tmp_path)
    assert recognizer.labels == ["high", "low", "mid", *[""] * (kind == "ctc")] and not recognizer.training
    assert isinstance(recognizer.frontend, torchcep.MFCC)
    scores, confidences = recognizer(audio, lengths).detach(), []
    close(scores.exp().sum(-1), torch.ones(scores.shape[:-1]))
    for word, clip, length, in_batch in zip(tones.PITCHES, audio, lengths.tolist(), scores, strict=True):
        alone = recognizer((32768 * clip[:length]).short()).detach()
        close(in_batch[: recognizer.output_lengths(length)] if kind == "ctc" else in_batch, alone)
        assert text_of(alone, recognizer.labels) == word
        best = alone.max(-1)
        confidences.append(float(best.values[best.indices < 3].mean().exp()))
    close(recognizer(audio[None], lengths[None])[0], scores)
    capsys.readouterr()
    assert command("transcribe", trained(kind), *paths, "--scores") == 0
    _, texts, printed = zip(*(line.split("\t") for line in capsys.readouterr().out.splitlines()[-3:]), strict=True)
    assert texts == tuple(tones.PITCHES) and list(map(float, printed)) == pytest.approx(confidences, abs=1e-3)


@pytest.mark.parametrize("kind", usually(["classifier", "ctc"], "ctc"))
def test_a_whole_recogniser_in_onnx_runtime(kind, trained, tmp_path):
    out = tmp_path / "x.onnx"
    assert command("export", trained(kind), "--whole", "--out", out) == 0
    model, recognizer, (_, audio, lengths) = onnx.load(out), torchcep.load_recognizer(trained(kind)), spoken(tmp_path)
    facts = {entry.key: entry.value for entry in model.metadata_props}
    assert [each.name for each in (*model.graph.input, *model.graph.output)] == [
        "waveform",
        "lengths",
        "scores",
        "frames",
    ]
    assert json.loads(facts["labels"]) == recognizer.labels and facts["sample_rate"] == "16000"
    for inputs in ((audio, lengths), (audio[:1, :500], torch.tensor([500])), (audio[:1, :9], torch.tensor([9]))):
        scores, frames = in_onnx_runtime(out)(*inputs)
        close(scores, recognizer(*inputs), 1e-3, scale=1)
        assert torch.equal(frames, recognizer.output_lengths(inputs[1]))


def test_what_has_no_whole_graph_is_refused(trained, tmp_path, capsys):
    for arguments, cause in [
        (["mfcc"], "not a finished run"),
        ([tmp_path, "n_mels=3"], "cannot change it"),
        ([tmp_path, "--streaming"], "whole clips"),
        ([tmp_path, "--format=c"], "for ONNX"),
        ([trained("hmm")], "HMM"),
    ]:
        assert command("export", *arguments, "--whole", "--out", tmp_path / "x.onnx") == 1
        assert cause in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.exhaustive
def test_a_run_of_the_first_release_loads_without_the_extras():
    script = """
import sys
sys.modules.update(dict.fromkeys(["lightning", "scipy", "jiwer", "hmmlearn", "matplotlib", "torchaudio", "filelock"]))
import torch, torchcep
recognizer = torchcep.load_recognizer(sys.argv[1])
print(recognizer(torch.sin(torch.arange(8000) ** 1.5 / 200)).flatten().tolist())
"""
    close(json.loads(python("-c", script, ROOT / "tests/saved/run_v1")), SCORES_IN_0_3, 1e-3)
