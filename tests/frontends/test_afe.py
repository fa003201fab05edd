"""The Advanced Front End against the outputs of ETSI's program, and the promises that it can keep."""

import copy
import pickle

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.checkpoint import checkpoint

import torchcep
from tests import formulas
from tests.support import babble, close
from torchcep import AFE, stages
from torchcep.ops.reference.afe import activity
from torchcep.ops.reference.afe.pipeline import Pipeline

both_rates = pytest.mark.parametrize("rate", [8000, 16000])


def voiced(*shape, seed=0):
    """Bursts of a buzz in steady noise, so that pauses, speech and pitch peaks all occur."""
    pulses = (torch.arange(shape[-1]) % 67 == 0) * babble(*shape, seed=seed).abs().cummax(-1).values
    noise = 0.003 * torch.randn(shape, generator=torch.Generator().manual_seed(seed + 1))
    return noise + (torch.arange(shape[-1]) % 4000 > 1800) * (pulses + 0.2 * babble(*shape, seed=seed + 2))


@pytest.mark.parametrize("backend", ["native", "reference"])
@pytest.mark.parametrize("clip", ["8k_clean", "8k_noisy", "16k_clean", "16k_noisy", "16k_quiet"])
def test_every_output_is_that_of_the_standards_program(data, clip, backend, record_property):
    def stored(name):
        return torch.from_numpy(np.load(data / f"programs/afe_{clip}_{name}.npy"))

    samples, rate = soundfile.read(data / f"programs/afe_{clip}.wav", dtype="int16")
    audio, frontend = torch.from_numpy(samples), AFE(sample_rate=rate)
    with torchcep.use_backend(backend):
        features, unequalized = frontend(audio), AFE(sample_rate=rate, equalize=False)(audio)
    record_property(f"AFE at {rate} Hz, cepstra", float((features[:13].T - stored("equalised")).abs().max()))
    close(features[:13].T, stored("equalised"), 2e-3 if rate == 8000 else 2e-2, scale=1)
    close(unequalized[:13].T, stored("cepstra"), 2e-3 if rate == 8000 else 2e-2, scale=1)
    close(features[13], stored("log_energy").flatten(), 2e-3, scale=1)
    if backend == "reference":
        silent, denoised = 78 if "quiet" in clip else 0, 32768 * frontend.denoised(audio)
        close(denoised, torch.cat([torch.zeros(80 * silent), stored("denoised").flatten()]), 1e-4)
        assert torch.equal(frontend.speech_flags(audio), stored("vad").flatten().bool())
        pieces = Pipeline(rate == 16000, True).pieces(
            audio[None, : len(audio) // (rate // 100) * (rate // 100)] / 32768
        )
        measures = torch.cat([activity.measures(piece.first_pass) for piece in pieces], 1)[0, silent:]
        assert torch.equal(torch.tensor(activity.votes(measures)), stored("vad_measures")[silent:].bool())


@both_rates
def test_steady_noise_is_suppressed_and_speech_is_kept_and_flagged(rate):
    seconds = torch.arange(3 * rate) / rate
    buzz = sum(0.05 * torch.sin(2 * np.pi * hertz * seconds) for hertz in range(125, 3700, 125))
    audio = buzz * ((seconds > 1.5) & (seconds < 1.8)) + 0.01 * torch.randn(3 * rate)
    denoised, flags = AFE(sample_rate=rate).denoised(audio), AFE(sample_rate=rate).speech_flags(audio)
    assert denoised[6000:11_000].std() < 0.002
    # Each of the two passes has the gain r / (1 + r), where r is the ratio of speech to noise in amplitude.
    ratio = float(buzz.std()) / (0.01 * (8000 / rate) ** 0.5)
    kept = float(denoised[12_400:14_000].std() / buzz.std())
    assert kept == pytest.approx((ratio / (1 + ratio)) ** 2, rel=0.05)
    assert flags[150:180].all() and not flags[100:135].any()


@settings(max_examples=25)
@given(
    rate=st.sampled_from([8000, 16000]),
    spans=st.lists(st.tuples(st.integers(0, 1500), st.integers(0, 9000)), min_size=1, max_size=3),
    gain=st.sampled_from([1e-4, 1e-2, 1.0, 1e3]),
    equalize=st.booleans(),
)
def test_the_kernel_on_a_padded_batch_agrees_with_the_reference_on_each_item(rate, spans, gain, equalize):
    frontend, audio = AFE(sample_rate=rate, equalize=equalize), gain * voiced(len(spans), 9000)
    for row, (silent, length) in zip(audio, spans, strict=True):
        row[:silent], row[length:] = 0, torch.nan
    lengths = [length for _, length in spans]
    for method in (frontend, frontend.denoised, frontend.speech_flags):
        batch = method(audio, lengths)
        for found, clip, length in zip(batch, audio, lengths, strict=True):
            with torchcep.use_backend("reference"):
                alone = method(clip[:length])
            close(found[..., : alone.shape[-1]], alone, 1e-6)
            assert not found[..., alone.shape[-1] :].any()
    assert frontend.output_lengths(lengths).tolist() == [max(length // (rate // 100) - 6, 0) for length in lengths]


@both_rates
def test_gradients_are_true_to_the_second_order_with_the_decisions_held(rate):
    frontend, audio = AFE(sample_rate=rate), voiced(2, 30 * rate // 100).double()
    direction, weights = 1e-3 * torch.randn_like(audio), torch.randn(2, 14, 24, dtype=torch.float64)

    def loss(step):
        moved = audio + step * direction
        return (frontend(moved) * weights).sum() + frontend.denoised(moved).square().sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(loss, step, eps=1e-7, rtol=1e-4)
    assert torch.autograd.gradgradcheck(loss, step, eps=1e-7, rtol=1e-4)
    close(
        torch.autograd.grad(checkpoint(loss, step, use_reentrant=False), step)[0],
        torch.autograd.grad(loss(step), step)[0],
    )


@both_rates
def test_hard_input_stays_finite_and_nan_is_passed_on(rate):
    frontend, square = AFE(sample_rate=rate), (torch.arange(3000) % 50 < 25) * 2.0 - 1
    hard = torch.stack([0 * square, 32767 * square, 1e-20 * square, square.abs(), square * (torch.arange(3000) < 500)])
    for audio in (hard, hard[:, :100], hard[:, :0], hard[:0]):
        features = frontend(audio := audio.clone().requires_grad_())
        assert (
            features.shape
            == (len(audio), 14, frontend.output_lengths(audio.shape[1]))
            == frontend(audio.detach()).shape
        )
        assert features.isfinite().all() and torch.autograd.grad(features.sum(), audio)[0].isfinite().all()
    hard[3, 1500] = torch.nan
    for audio in (hard, hard.double()):
        assert frontend(audio).isnan().flatten(1).any(1).tolist() == [False, False, False, True, False]


@pytest.mark.parametrize(
    "options", [{}, {"sample_rate": 16000, "server": True, "append": torchcep.DSCC(gaussianize="sliding")}], ids=len
)
def test_a_stream_gives_the_frames_of_one_call_at_its_latency_in_constant_memory(options):
    frontend, audio = AFE(**options), voiced(2, 12_000)
    audio[1, :700] = 0
    stream, cuts = frontend.stream(), np.random.default_rng(0).choice([0, 1, 79, 160, 1500], 40).cumsum()
    pieces = [stream.push(chunk) for chunk in audio.tensor_split(cuts[cuts < 12_000].tolist(), 1)]
    close(torch.cat([*pieces, stream.flush()], -1), frontend(audio))
    assert stream.push(audio[0, : stream.latency - 1]).shape[1] == 0 and stream.push(audio[0, :1]).shape[1] == 1
    sizes = [(stream.push(audio[0]), len(pickle.dumps(stream)))[1] for _ in range(7)]
    assert sizes[6] <= sizes[4] + 500


def test_the_servers_features_are_its_formulas():
    audio = voiced(4000)
    terminal = AFE()(audio).numpy()
    static = np.vstack([terminal[:12], 0.6 * terminal[12] / 23 + 0.4 * terminal[13]])
    around = {step: formulas.shifted(static, step) for step in range(-4, 5)}
    velocity = sum(step / 4 * values for step, values in around.items())
    acceleration = sum((3 * step**2 - 20) / 28 * values for step, values in around.items())
    close(AFE(server=True)(audio), np.vstack([static, velocity, acceleration]), 1e-5)


def test_the_papers_system_is_13_cepstra_and_the_dscc_of_the_same_frames():
    audio = voiced(8000)
    parts = AFE(sample_rate=16000)(audio)[:13], torchcep.DSCC()(audio[: 43 * 160 + 400])
    close(torchcep.from_config("afe_dscc")(audio), stages.Normalize()(torch.cat(parts)))


def test_it_is_copied_saved_cast_compiled_and_run_on_meta(tmp_path):
    frontend, audio = torchcep.from_config("afe_dscc"), voiced(2, 3000)
    expected = frontend(audio)
    frontend.save(tmp_path / "a")
    for twin in (torchcep.load(tmp_path / "a"), pickle.loads(pickle.dumps(frontend)), copy.deepcopy(frontend).half()):
        assert torch.equal(twin(audio), expected) and not twin.state_dict()
    assert frontend(audio.double()).dtype is torch.float64
    close(torch.compile(frontend, backend="eager")(audio), expected)
    assert frontend.to("meta")(audio.to("meta"), [3000, 900]).shape == expected.shape


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: AFE(sample_rate=11025), "8000 or 16000"),
        (lambda: AFE(append=torchcep.DSCC()), "sample_rate=8000"),
        (lambda: AFE(sample_rate=16000, append=torchcep.DSCC(center=True)), "whole windows"),
        (lambda: setattr(AFE(), "degrade", True), "no band energies"),
        (lambda: torch.export.export(AFE(), (torch.zeros(1, 900),)), "cannot be exported"),
        (lambda: torch.func.vmap(AFE())(torch.zeros(2, 900)), "torch.func"),
        (lambda: torchcep.to_audio(AFE(), torch.zeros(14, 5)), "cannot be inverted"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_it_cannot_do_is_refused_with_the_cause(attempt, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        attempt()
