"""Recorded noises and rooms on band energies, against mixing and convolving the waveform."""

import copy
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from scipy import signal

import torchcep
from tests.support import babble, close, moved
from torchcep.io.audio import Excerpt, read_audio
from torchcep.stages import Degrade
from torchcep.stages.recordings import Noises

NOTHING = {"noise": 0, "rooms": 0, "channels": 0, "band_limits": 0, "warp": 0}
ANALYSES = {"usual": {}, "magnitudes": {"power": 1.0, "n_mels": 24}, "flat": {"preemphasis": 0.0, "window": "hann"}}
every_analysis = pytest.mark.parametrize("analysis", ANALYSES.values(), ids=ANALYSES)


def real(*names):
    """The first channel of files of the real data, at 16 kHz. None without it."""
    if not os.environ.get("TORCHCEP_DATA"):
        return None
    paths = [path for name in names for path in sorted(Path(os.environ["TORCHCEP_DATA"]).glob(name))[:1]]
    return [read_audio(Excerpt(path, channel=0), 16000) for path in paths]


@pytest.fixture(scope="module")
def clips():
    """Three seconds of each of sixteen speakers."""
    root = Path(os.environ.get("TORCHCEP_DATA", "nowhere"), "librispeech/train")
    found = real(*(f"librispeech/train/{speaker.name}/*/*-0003.opus" for speaker in sorted(root.glob("[0-9]*"))))
    return np.stack([clip[:48000] for clip in found if len(clip) >= 48000][:16]) if found else babble(16, 48000).numpy()


def rumble():
    rng = np.random.default_rng(0)
    return (
        signal.lfilter([1], [1, -0.98], rng.normal(size=160_000)) * (1.2 + np.sin(np.arange(160_000) / 3000))
    ).astype("f4")


def decaying_noise():
    rng = np.random.default_rng(0)
    return np.concatenate([np.zeros(300), [9], rng.normal(size=8000) * np.geomspace(0.5, 5e-4, 8000)]).astype("f4")


def differences(simulated, waveforms, analysis):
    """For each band, in dB: of the mean energy, of the mean of its log, and of that log's deviation."""
    scale = 20 / analysis.get("power", 2)
    both = [each.transpose(0, 1).flatten(1) for each in (simulated, torchcep.FrontEnd(**analysis)(waveforms))]
    ours, theirs = (
        scale * torch.stack([each.mean(1).log10(), each.log10().mean(1), each.log10().std(1)]) for each in both
    )
    return (ours - theirs).abs()


@every_analysis
@pytest.mark.parametrize("snr", [0, 10])
@pytest.mark.parametrize("name", ["noise/cafe/*", "noise/street/*", "noise/music/*"])
def test_noise_gives_the_energies_of_mixing_the_waveform(clips, name, snr, analysis, record_property):
    (noise,), speech = real(name) or [rumble()], np.tile(clips, (12, 1))
    starts = np.random.default_rng(0).integers(len(noise), size=(len(speech), 1))
    stretches = noise[(starts + np.arange(speech.shape[1])) % len(noise)]
    gains = (np.square(speech).sum(1) / np.square(stretches).sum(1) / 10 ** (snr / 10)) ** 0.5
    frontend = torchcep.FrontEnd(**analysis, degrade={**NOTHING, "noise": 1, "snr": (snr, snr), "noises": [noise]})
    found = differences(
        frontend(torch.from_numpy(speech)), torch.from_numpy(speech + gains[:, None] * stretches), analysis
    )
    record_property("Recorded noise, dB", float(found.max()))
    assert found.max() < 1


@every_analysis
@pytest.mark.parametrize("name", ["rooms/office.wav", "rooms/seminar.wav"])
def test_a_room_gives_the_energies_of_convolving_the_waveform(clips, name, analysis, record_property):
    (response,) = real(name) or [decaying_noise()]
    delay = np.abs(response).argmax()
    convolved = signal.fftconvolve(clips, response[None] / np.linalg.norm(response))[:, delay : delay + clips.shape[1]]
    frontend = torchcep.FrontEnd(**analysis, degrade={**NOTHING, "rooms": 1, "responses": [response]})
    found = differences(frontend(torch.from_numpy(clips)), torch.from_numpy(convolved), analysis)
    # Below the pitch, a band holds a single harmonic or its leakage, and the room's gain just there is what counts.
    is_low = frontend.edges[1:-1] < 150
    record_property("A recorded room, dB", float(found[:, ~is_low].max()))
    record_property("A recorded room below 150 Hz, dB", float(found[:, is_low].max()))
    assert found[:, ~is_low].max() < 2


def test_a_response_of_one_late_sample_changes_nothing():
    audio, response = babble(3, 4000), torch.zeros(3000).index_fill(0, torch.tensor([1000]), -0.2)
    close(torchcep.Fbank(degrade={**NOTHING, "rooms": 1, "responses": [response]})(audio), torchcep.Fbank()(audio))


def tone(hertz, rate=16000):
    return torch.sin(2 * np.pi * hertz / rate * torch.arange(rate))


def test_a_share_mixes_both_kinds_and_each_item_hears_the_recording_that_it_names(tmp_path):
    for name, hertz in (("a.wav", 2000), ("b.flac", 5000)):
        soundfile.write(tmp_path / name, 0.5 * tone(hertz, 44100), 44100)
    shares = {**NOTHING, "noise": 1, "snr": (0, 0), "rooms": 0.5, "recorded": 0.6}
    frontend = torchcep.FrontEnd(preemphasis=0.0, degrade={**shares, "noises": tmp_path, "responses": [torch.ones(1)]})
    heard, drawn = frontend(tone(500)[:2000].expand(1000, -1)).mean(2), frontend.degrade.last_conditions
    reached = [drawn["noise"] == 0, drawn["noise"] == 1, drawn["response"] == 0, drawn["rt60"] > 0]
    assert [float(each.float().mean()) for each in reached] == pytest.approx([0.3, 0.3, 0.3, 0.2], abs=0.05)
    loudest = frontend.edges[1:-1][15 + heard[:, 15:].argmax(1)]
    for number, hertz in enumerate((2000, 5000)):
        assert (loudest[drawn["noise"] == number] / hertz - 1).abs().max() < 0.05


def test_a_stretch_never_starts_in_a_recordings_silence():
    noise, flat = torch.cat([torch.zeros(50_000), torch.randn(2000), torch.zeros(50_000)]), {"preemphasis": 0.0}
    audio = tone(500)[:4000].expand(50, -1)
    heard = torchcep.FrontEnd(**flat, degrade={**NOTHING, "noise": 1, "snr": (0, 0), "noises": [noise]})(audio)
    assert ((heard.sum((1, 2)) / torchcep.FrontEnd(**flat)(audio).sum((1, 2)) - 2).abs() < 0.4).all()


def test_they_are_analysed_once_follow_learned_edges_and_pass_true_gradients(monkeypatch):
    recordings = {"noises": [babble(3000, seed=1)], "responses": [torch.from_numpy(decaying_noise())[:1200]]}
    frontend = moved(
        torchcep.Fbank(n_mels=8, learn_edges=True, degrade={"noise": 1, "rooms": 1, **recordings})
    ).double()
    monkeypatch.setattr(Noises, "of", None)

    def features(offset):
        torch.manual_seed(2)
        return torch.func.functional_call(
            frontend, {"filterbank.offset": offset}, (babble(2, 900).double(), [900, 600])
        )

    assert torch.autograd.gradcheck(features, frontend.filterbank.offset.detach().requires_grad_(), eps=1e-7)


def test_a_trained_front_end_needs_no_recording(tmp_path):
    (folder := tmp_path / "noise").mkdir()
    soundfile.write(folder / "a.wav", babble(4000, seed=1), 16000)
    frontend = moved(
        torchcep.Fbank(learn_edges=True, degrade=Degrade(noises=str(folder), responses=[folder / "a.wav"]))
    )
    assert frontend.state_dict().keys() == torchcep.Fbank(learn_edges=True).state_dict().keys()
    shutil.rmtree(folder)
    frontend.save(tmp_path / "a")
    assert (tmp_path / "a").stat().st_size < 4000
    audio, twins = (
        babble(2, 3000),
        (torchcep.load(tmp_path / "a"), pickle.loads(pickle.dumps(frontend)), copy.deepcopy(frontend)),
    )
    for twin in twins:
        assert twin.train()(audio).isfinite().all() and torch.equal(twin.eval()(audio), frontend.eval()(audio))


def test_every_bad_recording_is_named(tmp_path):
    soundfile.write(tmp_path / "good.wav", babble(4000), 16000)
    soundfile.write(tmp_path / "silent.wav", np.zeros(4000), 16000)
    (tmp_path / "broken.wav").write_bytes(b"not audio")
    with pytest.raises(ValueError, match=r"noises: Cannot read .*broken.wav.*damaged.*silent.wav is silent") as refusal:
        Degrade(noises=tmp_path)
    assert "good.wav" not in str(refusal.value)
    for wrong, message in (
        ([torch.ones(9), torch.ones(2, 9)], r"responses\[1\] must be one channel"),
        ([torch.tensor([1.0, torch.nan])], "finite"),
        ([], "holds no audio"),
        (tmp_path / "gone", "gone.*no such file"),
        (torch.ones(9), "a list of files or of tensors"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            Degrade(responses=wrong)


def roughness(energies):
    """The deviation of a band's change from frame to frame, in dB."""
    return float((10 * energies.log10()).diff().std())


@pytest.mark.parametrize(
    ("name", "only"),
    [
        ("rooms/office.wav", {"rooms": 1, "rt60": (0.3, 0.3)}),
        ("rooms/seminar.wav", {"rooms": 1, "rt60": (0.6, 0.6)}),
        ("noise/street/*", {"noise": 1, "babble": 0, "snr": (-60, -60)}),
    ],
)
def test_the_everyday_preset_is_nearer_the_waveforms_than_the_harsh_one(clips, name, only, record_property):
    if "rooms" in only:
        rng, frames = np.random.default_rng(0), int(16000 * only["rt60"][0])
        (response,) = real(name) or [np.r_[10, rng.normal(size=frames) * np.geomspace(0.5, 5e-4, frames)]]
        heard = signal.fftconvolve(clips, response[None, np.abs(response).argmax() :])[:, : clips.shape[1]]
    else:
        (heard,) = real(name) or [rumble()]
    truth = roughness(torchcep.FrontEnd(window="hann")(torch.from_numpy(heard)))
    errors = {}
    for preset in ("harsh", "everyday"):
        frontend = torchcep.FrontEnd(window="hann", degrade={**NOTHING, **only, "preset": preset})
        errors[preset] = abs(roughness(frontend(torch.from_numpy(clips).repeat(4, 1))) - truth)
        record_property(f"Change between frames, {name.split('/')[1]}, {preset}, dB", errors[preset])
    assert errors["everyday"] < min(0.8 * errors["harsh"], 0.7)


def test_a_constant_recording_is_refused_as_silent():
    with pytest.raises(ValueError, match="silent"):
        torchcep.Fbank(degrade={"noises": [torch.full((16000,), 0.01)]})
