"""ONNX files, from both of torch's exporters and from the command, in ONNX Runtime."""

import itertools
import sys

import onnx
import pytest
import soundfile
import torch

import torchcep
from tests.export.runtimes import EVERYWHERE, EXAMPLE, batch_of, by_older_exporter, in_onnx_runtime, worst_difference
from tests.support import FRONTENDS, OWN_LAYOUTS, STREAMING, babble, close, features_of, sampled, usually
from torchcep import cli, stages
from torchcep.export import StreamingStep, to_onnx
from torchcep.export.checking import difference_from_eager, run_in_steps

WITH_SUPPRESSION = ("PNCC", "PNCC with DSCC", "robust")
OLDER_EXPORTER_TAKES = [name for name in FRONTENDS if name not in WITH_SUPPRESSION]


@pytest.mark.parametrize("name", EVERYWHERE)
def test_the_older_exporter_on_speech(name, speech, record_property):
    frontend, batch = EVERYWHERE[name](), batch_of(speech)
    worst = worst_difference(in_onnx_runtime(by_older_exporter(frontend))(*batch)[0], frontend, *batch)
    record_property(f"ONNX Runtime, older exporter: {name}", worst)
    assert worst < 1e-3


@pytest.mark.parametrize("inputs", [1, 2])
@pytest.mark.parametrize("name", usually(OLDER_EXPORTER_TAKES, "MFCC", "DSCC", "PCEN", "stacked", "Whisper"))
def test_the_older_exporter_takes_every_front_end_at_any_size(name, inputs):
    frontend, other = FRONTENDS[name]().eval(), (babble(3, 6100, seed=1), torch.tensor([900, 6100, 0]))[:inputs]
    run = in_onnx_runtime(by_older_exporter(frontend, EXAMPLE[:inputs]))
    by_frame = (run(*other)[0] - frontend(*other)).abs().amax(1)
    # A rounding may swap two ranks, and so change a few frames.
    assert by_frame.quantile(0.75 if "DSCC" in name else 1.0) < 1e-3
    too_short = (babble(2, 20), torch.tensor([20, 0]))[:inputs]
    assert run(*too_short)[0].shape == frontend(*too_short).shape


@pytest.mark.parametrize("name", OWN_LAYOUTS)
def test_the_older_exporter_takes_other_tools_layouts(name):
    layer, other = OWN_LAYOUTS[name]().eval(), (babble(3, 6100, seed=1), torch.tensor([900, 6100, 4000]))
    close(in_onnx_runtime(by_older_exporter(layer))(*other)[0], features_of(layer(*other)), 1e-3, scale=1)


@pytest.mark.parametrize("name", usually([*EVERYWHERE, "robust_v2", "robust_v3"], "MFCC"))
def test_a_saved_front_end_through_the_command(name, speech, tmp_path, capsys, record_property):
    frontend = EVERYWHERE[name]() if name in EVERYWHERE else torchcep.from_config(name).eval()
    saved, clip, out = tmp_path / "saved.safetensors", tmp_path / "clip.wav", tmp_path / "new/x.onnx"
    frontend.save(saved)
    soundfile.write(clip, speech[:20000].numpy(), 16000)
    assert cli.main(["export", str(saved), "--out", str(out), "--audio", str(clip)]) == 0
    assert "ONNX Runtime is within" in capsys.readouterr().out and b"torchcep/" not in out.read_bytes()
    # ONNX Runtime 1.17 opens up to version 9 of the format.
    assert (onnx.load(out).ir_version, onnx.load(out).opset_import[0].version) == (8, 18)
    run, batch = in_onnx_runtime(out), batch_of(speech)
    features, frames = run(*batch)
    record_property(f"ONNX Runtime: {name}", worst := worst_difference(features, frontend, *batch))
    assert worst < 1e-3 and torch.equal(frames, frontend.output_lengths(batch[1]))
    assert run(torch.zeros(1, 90), torch.tensor([90]))[0].shape == (1, frontend.n_features, 0)


@pytest.mark.parametrize(
    ("name", "delay"),
    usually([("pcen", "2"), ("robust_v2_streaming", "6"), ("robust_v3_streaming", "6")], ("pcen", "2")),
)
def test_the_streaming_form_chunk_by_chunk(name, delay, speech, tmp_path, record_property):
    out, frontend = tmp_path / "step.onnx", torchcep.from_config(name).eval()
    assert cli.main(["export", name, "--out", str(out), "--streaming", "--frames=4"]) == 0
    facts = {entry.key: entry.value for entry in onnx.load(out).metadata_props}
    assert (facts["sample_rate"], facts["hop_length"], facts["delay"]) == ("16000", "160", delay)
    features, _ = run_in_steps(StreamingStep(frontend, 4), in_onnx_runtime(out), *(batch := batch_of(speech)))
    record_property(f"ONNX Runtime, in steps: {name}", worst := worst_difference(features, frontend, *batch))
    assert worst < 1e-3


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "frames"),
    sampled(itertools.product(STREAMING, (1, 40)), ("PNCC", 1), ("sliding DSCC", 40), ("stacked", 1)),
)
def test_every_step_exports(name, frames, tmp_path):
    assert to_onnx(StreamingStep(STREAMING[name](), frames), tmp_path / "x.onnx", audio=babble(9000)) < 1e-3


class FrozenByExport(stages.Stage):
    def transform(self, values, lengths):
        return values + (0 if torch.compiler.is_exporting() else 0.01)


@pytest.mark.exhaustive
def test_a_wrong_graph_is_not_written_and_the_front_end_is_not_changed(tmp_path):
    out = tmp_path / "x.onnx"
    out.write_text("before")
    frontend = torchcep.FrontEnd(stages.Log(), FrozenByExport(), degrade=True, output_dtype=torch.bfloat16)
    with pytest.raises(ValueError, match=r"differs from the front-end by 0\.01"):
        to_onnx(frontend, out)
    assert out.read_text() == "before" and frontend.training and frontend.output_dtype is torch.bfloat16


def test_the_check_notices_small_features_nan_and_wrong_counts_but_lets_a_few_ranks_swap():
    def check(frontend, change, extra_frames=0):
        audio, lengths = 1e-3 * babble(1, 16000), torch.tensor([16000])
        features = frontend(audio)
        change(features)
        return difference_from_eager(frontend, audio, lengths, features, torch.tensor([98 + extra_frames]), "It")

    assert check(torchcep.DSCC(), lambda features: features[..., :3].add_(1)) == pytest.approx(1)
    for wrong in [
        (torchcep.DSCC(), lambda features: features[..., :9].add_(1)),
        (torchcep.DSCC(), lambda features: features[..., 0].fill_(torch.nan)),
        (torchcep.MFCC(), lambda features: features[0, 5, 0].add_(0.01)),
        (torchcep.FrontEnd(), lambda features: features.mul_(1.01)),
        (torchcep.MFCC(), lambda features: None, 1),
    ]:
        with pytest.raises(ValueError, match="othing was written"):
            check(*wrong)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("robust_v3 --streaming", "whole utterance"),
        ("afe", "cannot be exported"),
        ("fbank --frames 3", "Add --streaming"),
        ("fbank --streaming --frames 0", "frames"),
        ("fbank --opset 11", "opset"),
        ("fbank --format c --streaming", "for ONNX"),
        ("fbank mfcc", "one front-end"),
        ("fbank normalize=stored_mean", "needs stored statistics"),
        ("fbank --audio gone.wav", "gone.wav"),
    ],
)
def test_the_command_names_the_cause(words, cause, tmp_path, capsys):
    assert cli.main(["export", *words.split(), "--out", str(tmp_path / "x.onnx")]) == 1
    assert cause in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_the_command_names_the_extra(monkeypatch, tmp_path, capsys):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert cli.main(["export", "fbank", "--out", str(tmp_path / "x.onnx")]) == 1
    assert "'export' extra" in capsys.readouterr().err


@pytest.mark.parametrize("exporter", usually(["older", "newer"], "older"))
def test_a_centred_graph_gives_no_frames_for_no_samples(exporter, tmp_path):
    frontend = torchcep.Fbank(n_mels=8, center=True, time_major=True)
    if exporter == "newer":
        to_onnx(frontend, tmp_path / "x.onnx")
    run = in_onnx_runtime(by_older_exporter(frontend) if exporter == "older" else tmp_path / "x.onnx")
    shapes = [run(torch.ones(1, samples), torch.tensor([samples]))[0].shape for samples in (0, 1, 159, 160)]
    assert shapes == [(1, 0, 8), (1, 1, 8), (1, 1, 8), (1, 2, 8)]
