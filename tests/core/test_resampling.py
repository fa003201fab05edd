"""Resample and input_rate, against tones, soxr and the adjoint's definition."""

import copy
import math
import pickle

import pytest
import soxr
import torch

import torchcep
from tests.export.runtimes import by_older_exporter, in_onnx_runtime
from tests.support import OWN_LAYOUTS, babble, close, every_instruction_set, running_on, usually
from torchcep import cli, compat
from torchcep.export import StreamingStep, to_onnx
from torchcep.export.checking import run_in_steps

RATES = [(48000, 16000), (44100, 16000), (8000, 16000), (22050, 48000), (44101, 16000), (16000, 44101), (96000, 1000)]
each_pair = pytest.mark.parametrize(("rate", "new_rate"), RATES)


def tones(hertz, rate, samples):
    return torch.sin(2 * math.pi * hertz[:, None].double() * torch.arange(samples) / rate + 1).float()


@each_pair
def test_tones_pass_unchanged_and_leave_no_alias(rate, new_rate):
    layer, nyquist, middle = (
        torchcep.Resample(rate, new_rate),
        min(rate, new_rate) / 2,
        slice(new_rate // 5, -new_rate // 5),
    )
    hertz = nyquist * torch.linspace(0, 0.9, 40)
    found, expected = layer(tones(hertz, rate, rate))[:, middle], tones(hertz, new_rate, new_rate)[:, middle]
    gains = (found * expected).sum(1, keepdim=True) / expected.square().sum(1, keepdim=True)
    assert (20 * gains.log10()).abs().max() < 0.02 and (found - gains * expected).abs().max() < 1e-4
    if rate > new_rate:
        hertz = torch.cat([nyquist * torch.linspace(1.1, 1.3, 40), torch.linspace(1.3 * nyquist, rate / 2, 40)])
        assert layer(tones(hertz, rate, rate))[:, middle].abs().max() < 1e-4


@every_instruction_set
@each_pair
def test_the_kernel_has_the_references_values_and_gradients(rate, new_rate, kernel):
    layer, lengths = torchcep.Resample(rate, new_rate), torch.tensor([12001, 5000, 3, 0])
    audio = torch.where(torch.arange(12001) < lengths[:, None], babble(4, 12001), torch.nan).requires_grad_()
    given = torch.randn(4, math.ceil(12001 * new_rate / rate))
    with running_on(kernel):
        found = layer(audio, lengths)
        (gradient,) = torch.autograd.grad(found, audio, given)
    expected = layer(audio.double(), lengths)
    close(found, expected, 1e-5)
    close(gradient, torch.autograd.grad(expected, audio, given.double())[0], 3e-5)
    for row, item, length, count in zip(found, audio, lengths, layer.output_lengths(lengths), strict=True):
        close(row[:count], layer(item[:length]), 1e-5)
        assert not row[count:].any()


@every_instruction_set
@pytest.mark.parametrize(("rate", "new_rate"), [(48000, 16000), (44100, 16000), (8000, 16000), (22050, 48000)])
def test_long_clips_keep_a_loud_parts_rounding_and_a_nan_where_they_are(rate, new_rate, kernel):
    layer, audio, lengths = torchcep.Resample(rate, new_rate), torch.randn(3, 2 * rate), [2 * rate, rate + 7, 2 * rate]
    audio[0, rate:] *= 1e-6
    audio[2, rate // 2 : rate], audio[2, rate + rate // 2] = 0, torch.nan
    given, after = torch.randn(3, 2 * new_rate), new_rate + layer.output_lengths(layer.stream().latency) + 1
    with running_on(kernel):
        found = layer(audio.requires_grad_(), lengths)
        (gradient,) = torch.autograd.grad(found, audio, given)
    expected = layer(audio.double().nan_to_num(), lengths)
    close(gradient[:2], torch.autograd.grad(expected, audio, given.double())[0][:2], 1e-5)
    close(found[:2], expected[:2], 1e-5)
    close(1e6 * found[0, after:], 1e6 * expected[0, after:], 1e-5)
    assert not found[2, new_rate * 52 // 100 : new_rate * 98 // 100].any()
    assert 0 < found[2].isnan().sum() <= 2 * (after - new_rate) + 16


@each_pair
@pytest.mark.parametrize("backend", ["native", "reference"])
def test_a_stream_gives_one_calls_samples_as_soon_as_they_are_final(rate, new_rate, backend):
    layer, audio = torchcep.Resample(rate, new_rate), babble(2, 1, 9000)
    stream, pieces, pushed = layer.stream(), [], 0
    with torchcep.use_backend(backend):
        for chunk in audio.tensor_split([0, 1, 2, 500, 501, 8000], -1):
            pieces.append(stream.push(chunk))
            pushed, stream = pushed + chunk.shape[-1], copy.copy(pickle.loads(pickle.dumps(stream)))
            assert sum(each.shape[-1] for each in pieces) == layer.output_lengths(max(pushed - stream.latency, 0))
        close(torch.cat([*pieces, stream.flush()], -1), layer(audio), 1e-5)
    assert stream.flush().numel() == 0


def test_types_shapes_threads_and_wrong_rates():
    layer, audio = torchcep.Resample(48000, 16000), babble(3, 2, 60000)
    expected = layer(audio)
    torch.set_num_threads(2)
    assert torch.equal(layer(audio), expected) and layer(audio[:0]).shape == (0, 2, 20000) and not layer.state_dict()
    assert layer(audio.half()).dtype is torch.float16 and torchcep.Resample(8000, 8000)(audio) is audio
    close(layer((32768 * audio).round().short()), expected, 1e-4)
    close(layer(audio.repeat_interleave(2, -1)[..., ::2]), expected, 0)
    for rates, message in (((0, 1), "orig_rate=0"), ((16000, 10), "1024 times"), ((1.5, 1), "whole number")):
        with pytest.raises((ValueError, TypeError), match=message):
            torchcep.Resample(*rates)


@pytest.mark.parametrize("rate", [22050, 44100, 48000])
@pytest.mark.parametrize("n_mels", [40, 80, 128])
def test_every_band_is_within_a_decibel_of_the_commands(rate, n_mels, speech):
    audio = torch.from_numpy(soxr.resample(speech.numpy(), 16000, rate))
    audio += 0.001 * torch.randn_like(audio)
    options = {"n_mels": n_mels, "filterbank": "slaney"}
    expected = torchcep.Fbank(**options)(torch.from_numpy(soxr.resample(audio.numpy(), rate, 16000)))
    assert (torchcep.Fbank(input_rate=rate, **options)(audio) - expected).abs().max() * 10 / math.log(10) < 1


@pytest.mark.parametrize(
    "make",
    [
        torchcep.PNCC,
        lambda **options: torchcep.AFE(sample_rate=16000, **options),
        lambda **options: torchcep.Combined(torchcep.MFCC(**options), torchcep.Fbank(**options)),
        lambda **options: compat.kaldi.MFCC(use_energy=True, **options),
        lambda **options: compat.torchaudio.MFCC(melkwargs={"n_mels": 40}, **options),
        compat.whisper.LogMel,
    ],
)
def test_input_rate_is_a_resampler_in_front_and_survives_saving(make, tmp_path):
    frontend, plain, resample = make(input_rate=44100), make(), torchcep.Resample(44100, 16000)
    audio, lengths = babble(2, 20000), torch.tensor([20000, 9000])
    expected = plain(resample(audio, lengths), resample.output_lengths(lengths))
    assert torch.equal(frontend.output_lengths(lengths), plain.output_lengths(resample.output_lengths(lengths)))
    assert torch.equal(frontend(audio), plain(resample(audio)))
    plain.input_rate = 44100
    plain.save(tmp_path / "saved")
    for each in (frontend, plain, torchcep.load(tmp_path / "saved"), pickle.loads(pickle.dumps(plain))):
        assert torch.equal(each(audio, lengths), expected)
    frontend.input_rate = None
    assert torch.equal(pickle.loads(pickle.dumps(frontend))(audio), make()(audio))


@pytest.mark.parametrize(("rate", "frames"), [(44100, 1), (22050, 2), (8000, 3)])
def test_a_streaming_step_resamples(rate, frames):
    frontend = torchcep.MFCC(input_rate=rate, deltas=1, f_max=3800).double()
    audio, lengths, step = babble(4, 9000).double(), torch.tensor([9000, 4410, 700, 0]), StreamingStep(frontend, frames)
    features, counts = run_in_steps(step, step, audio, lengths)
    assert step.chunk_length == rate * frames // 100 and torch.equal(counts, frontend.output_lengths(lengths))
    close(features, frontend(audio, lengths), 1e-7)


def test_what_cannot_resample_says_so():
    with pytest.raises(ValueError, match="multiple of 2"):
        StreamingStep(torchcep.MFCC(input_rate=22050))
    for make in (OWN_LAYOUTS["NeMo"], lambda **options: compat.torchaudio.MelSpectrogram(n_mels=9, pad=5, **options)):
        with pytest.raises(ValueError, match=r"Put torchcep\.Resample before it"):
            make(input_rate=8000)


@pytest.mark.parametrize("rate", usually([44100, 44101], 44100))
def test_the_older_exporter(rate):
    layer, batch = torchcep.Resample(rate, 16000), (babble(3, 6100), torch.tensor([900, 6100, 0]))
    close(in_onnx_runtime(by_older_exporter(layer))(*batch)[0], layer(*batch), 1e-5)


@pytest.mark.exhaustive
def test_an_export_takes_another_rate(tmp_path, capsys):
    assert cli.main(["export", "MFCC", "--input-rate", "44100", "--out", str(tmp_path / "clips.onnx")]) == 0
    assert "at 44100 Hz" in capsys.readouterr().out
    assert to_onnx(StreamingStep(torchcep.MFCC(input_rate=48000), 2), tmp_path / "step.onnx") < 1e-3
