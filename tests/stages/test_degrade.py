"""The simulated conditions against real ones, which SciPy and NumPy apply to the waveform."""

import functools
import pickle

import numpy as np
import pytest
import torch
from scipy import signal

import torchcep
from tests.support import babble, close
from torchcep.core.inspection import operands_of, plan_of
from torchcep.ops.reference.degradation import draws
from torchcep.ops.reference.degradation.band_response import band_response
from torchcep.ops.reference.degradation.conditions import ACOUSTICS
from torchcep.stages import Degrade, SpecAugment

NOTHING = {"noise": 0, "babble": 0, "rooms": 0, "channels": 0, "band_limits": 0, "warp": 0}
ANALYSES = {
    "usual": {},
    "magnitudes": {"power": 1.0, "n_mels": 24},
    "no pre-emphasis, 8 kHz": {"preemphasis": 0.0, "sample_rate": 8000, "window": "hann"},
    "gammatones": {"filterbank": "gammatone", "n_fft": 1024, "preemphasis": 0.9},
    "equal areas, long hop": {"filterbank": "slaney", "hop_length": 320},
}
every_analysis = pytest.mark.parametrize("analysis", ANALYSES.values(), ids=ANALYSES)


def energies(analysis, **only):
    """Linear band energies, with only these conditions."""
    return torchcep.FrontEnd(**analysis, degrade={**NOTHING, **only} if only else None)


def decibels(values, analysis):
    return 20 / analysis.get("power", 2) * values.log10()


@pytest.fixture
def white_noise_only(monkeypatch):
    monkeypatch.setattr(draws, "NOISE_COLOR_DB", 0.0)
    for name, acoustics in ACOUSTICS.items():
        steady = acoustics._replace(noise_fall_db=(0.0, 0.0), noise_swell_db=0.0, noise_patch_db=0.0)
        monkeypatch.setitem(ACOUSTICS, name, steady)


@every_analysis
def test_with_no_condition_the_energies_stay(analysis):
    audio = babble(3, 4000)
    assert torch.allclose(energies(analysis, noise=0)(audio), energies(analysis)(audio), rtol=1e-4, atol=0)


@every_analysis
def test_the_bands_mean_and_spread_are_those_of_real_white_noise(analysis):
    frontend = energies(analysis)
    real, operands = frontend(torch.randn(600_000)), operands_of(frontend, torch.zeros(1, 1))
    bands = band_response(operands.weights, operands.window, plan_of(frontend).settings, frontend.sample_rate)
    assert decibels(real.mean(1) / bands.white, analysis)[2:].std() < 0.2
    powers = real ** (2 / bands.power)
    assert torch.allclose(bands.spread, powers.std(1) / powers.mean(1), rtol=0.15)


@every_analysis
@pytest.mark.parametrize("snr", [0, 15])
def test_white_noise_at_an_snr_gives_the_energies_of_real_noise_at_that_snr(analysis, snr, white_noise_only):
    rate = analysis.get("sample_rate", 16000)
    voice = signal.sosfilt(signal.butter(4, [400, 1200], "band", fs=rate, output="sos"), babble(200_000, seed=3))
    voice, noise = torch.from_numpy(voice).float(), torch.randn(200_000)
    real = energies(analysis)(voice + noise * voice.std() * 10 ** (-snr / 20))
    simulated = energies(analysis, noise=1, snr=(snr, snr))(voice)
    assert decibels(simulated.mean(1) / real.mean(1), analysis)[2:].abs().max() < 0.7
    # The logs' spread over time shows the fluctuation, and the term that depends on the phases.
    assert torch.allclose(simulated.log().std(1)[2:], real.log().std(1)[2:], rtol=0.3)


@every_analysis
def test_a_rooms_tail_falls_by_60_db_in_its_rt60_whatever_the_hop(analysis):
    frontend = energies(analysis, rooms=1, rt60=(0.5, 0.5))
    burst = torch.cat([torch.randn(16, 1600), torch.zeros(16, frontend.sample_rate)], 1)
    first, step = 2000 // frontend.hop_length + 1, round(0.4 * frontend.sample_rate / frontend.hop_length)
    heard = frontend(burst)
    fall = decibels(heard[..., first] / heard[..., first + step], analysis)
    assert float(fall.mean()) == pytest.approx(48, abs=0.7)
    assert not frontend(burst.flip(1))[..., :step].any()


def test_a_warp_moves_a_formant_by_up_to_its_share_in_each_of_joined_banks():
    parts = [torchcep.FrontEnd(n_mels=count, preemphasis=0.0) for count in (60, 30)]
    formant = torch.from_numpy(
        signal.sosfilt(signal.butter(4, [1900, 2100], "band", fs=16000, output="sos"), torch.randn(3000))
    )
    joined = torchcep.Combined(*parts, degrade={**NOTHING, "warp": 0.2})(formant.float().expand(400, -1)).mean(2)
    moves = []
    for part, heard in zip(parts, joined.split([60, 30], 1), strict=True):
        density = heard / part.filterbank.weights.sum(1)
        moves.append(2000 * density.sum(1) / (density @ part.edges[1:-1]))
        assert [moves[-1].min(), moves[-1].max()] == pytest.approx([0.8, 1.2], abs=0.02)
    close(*moves, 0.02)


def test_channels_are_fixed_over_time_and_band_limits_leave_only_leakage():
    audio, clean = torch.randn(4000).expand(300, -1), energies({})
    gains = decibels(energies({}, channels=1)(audio) / clean(audio), {})
    assert gains.std(2).max() < 1e-3 and 3 < gains.std() < 6 and gains.diff(dim=1).abs().mean() < 1
    limited = decibels(energies({}, band_limits=1)(audio) / clean(audio), {}).mean(2)
    assert limited[:, 15:22].abs().max() < 0.1 and -80 < limited[:, -1].min() < limited[:, -1].max() < -25
    assert (limited[:, 32] < -20).float().mean() == pytest.approx(0.55, abs=0.15) and limited[:, 1].median() < -10


@pytest.mark.parametrize("condition", ["noise", "rooms", "channels", "band_limits"])
def test_each_condition_reaches_its_share_of_the_items(condition):
    audio = babble(1000).expand(1000, -1)
    changed = ~torch.isclose(energies({}, **{condition: 0.3})(audio), energies({})(audio), rtol=1e-4, atol=0)
    assert float(changed.flatten(1).any(1).float().mean()) == pytest.approx(0.3, abs=0.05)


def test_babble_is_the_speech_of_the_batch_and_not_its_padding():
    def tone(hertz):
        return torch.sin(2 * np.pi * hertz / 16000 * torch.arange(8000))

    frontend = energies({"preemphasis": 0.0}, noise=1, babble=1, snr=(0, 0))
    talker = torch.cat([1e-3 * tone(5000)[:4000], tone(2500)[:4000]])
    heard = frontend(torch.stack([tone(1000), talker] * 20), [8000, 4000] * 20)[::2].mean(2).median(0).values
    at = {hertz: heard[(frontend.edges[1:-1] - hertz).abs().argmin()] for hertz in (1000, 2500, 5000)}
    assert at[5000] > 0.05 * at[1000] and at[5000] > 10 * at[2500]


def test_alone_it_assumes_the_default_analysis():
    audio, lengths = babble(4, 4000), [23, 5, 0, 23]
    torch.manual_seed(1)
    alone = Degrade()(energies({})(audio), lengths)
    torch.manual_seed(1)
    close(alone, torchcep.FrontEnd(Degrade())(audio, [4000, 1040, 0, 4000]))


@pytest.mark.parametrize("backend", ["native", "reference"])
def test_babble_among_silent_items_still_reaches_its_snr(backend):
    frontend, audio = energies({"preemphasis": 0.0}, noise=1, babble=1, snr=(10, 10)), torch.zeros(8, 8000)
    audio[0] = torch.randn(8000)
    with torchcep.use_backend(backend):
        gains = torch.stack([frontend(audio)[0].sum() for _ in range(40)]) / energies({"preemphasis": 0.0})(audio).sum()
    assert gains.min() - 1 > 0.06 and gains.max() - 1 < 0.15


@pytest.mark.parametrize(
    "bank",
    [
        {"sample_rate": 256_000, "f_min": 10_000, "win_length": 512, "hop_length": 256},
        {"sample_rate": 1000, "f_min": 10, "win_length": 512, "hop_length": 256},
    ],
    ids=["bats", "elephants"],
)
def test_a_band_limit_leaves_much_of_any_bank(bank):
    audio = torch.randn(3000).expand(200, -1)
    kept = (energies(bank, band_limits=1)(audio) / energies(bank)(audio)).mean(2) > 0.5
    assert 0.4 < kept.float().mean(1).min() < 0.9


def test_strength_scales_every_share_and_is_saved(tmp_path):
    audio, frontend = babble(1000).expand(2000, -1), torchcep.FrontEnd(n_mels=8, degrade={"preset": "harsh"})
    frontend.degrade.strength = 0
    assert torch.allclose(frontend(audio), torchcep.FrontEnd(n_mels=8)(audio), rtol=1e-4, atol=0)
    frontend.degrade.strength = 0.5
    frontend(audio)
    drawn = frontend.degrade.last_conditions
    reached = [drawn["snr"].isfinite(), drawn["rt60"] > 0, drawn["channel"] > 0, drawn["band_limit"]]
    assert [float(each.float().mean()) for each in reached] == pytest.approx([0.375, 0.175, 0.25, 0.075], abs=0.03)
    assert float((1 / drawn["warp"] - 1).abs().max()) == pytest.approx(0.075, abs=0.002)
    frontend.save(tmp_path / "a")
    assert torchcep.load(tmp_path / "a").degrade.strength == 0.5 and not frontend.state_dict()


def test_last_conditions_say_what_each_item_got(white_noise_only):
    frontend, audio = energies({"preemphasis": 0.0}, noise=0.5, snr=(-10, 0)), torch.randn(30, 32000)
    assert frontend.degrade.last_conditions == {}
    added = frontend(audio).sum((1, 2)) / energies({"preemphasis": 0.0})(audio).sum((1, 2)) - 1
    snr = frontend.degrade.last_conditions["snr"]
    assert 5 < snr.isinf().sum() < 25 and torch.allclose(added, 10 ** (-snr / 10), rtol=0.1, atol=1e-4)


@pytest.mark.parametrize("kind", [Degrade, SpecAugment])
def test_a_generator_of_its_own_is_all_that_it_draws_from(kind, tmp_path):
    def frontend(seed):
        return torchcep.FrontEnd(kind(generator=torch.Generator().manual_seed(seed)))

    audio, before = babble(6, 8000), torch.get_rng_state()
    first, again, other = (frontend(seed)(audio) for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other) and torch.equal(torch.get_rng_state(), before)
    assert torch.equal(pickle.loads(pickle.dumps(frontend(1)))(audio), first)
    frontend(1).save(tmp_path / "a")
    assert torchcep.load(tmp_path / "a").train()(audio).shape == first.shape


@pytest.mark.parametrize("backend", ["native", "reference"])
@pytest.mark.parametrize("kind", [functools.partial(Degrade, noise=1), functools.partial(SpecAugment, time_masks=9)])
def test_tied_channels_get_one_draw_and_other_items_their_own(kind, backend):
    def are_alike(features):
        return [torch.equal(features[0], other) for other in features[1:]]

    audio, tied = babble(8000).expand(2, 3, -1), torchcep.FrontEnd(kind(tie_channels=True))
    with torchcep.use_backend(backend):
        assert are_alike(tied(audio).flatten(0, 1)) == [True, True, False, False, False]
        assert not any(are_alike(tied(audio.flatten(0, 1))))
        if backend == "native":
            assert are_alike(torch.compile(tied, fullgraph=True, backend="eager")(audio).flatten(0, 1))[:3] == [
                True,
                True,
                False,
            ]
        assert not any(are_alike(torchcep.FrontEnd(kind())(audio).flatten(0, 1)))
        assert are_alike(kind(tie_channels=True)(torchcep.FrontEnd()(audio)).flatten(0, 1))[:3] == [True, True, False]


@pytest.mark.parametrize(
    ("arguments", "snr", "rooms", "channels"),
    [
        ({"preset": "harsh"}, (-3, 25), 0.35, 0.5),
        ({}, (0, 30), 0.45, 0),
        ({"preset": "everyday", "rooms": 0, "channels": 1, "snr": (5, 6)}, (5, 6), 0, 1),
    ],
    ids=str,
)
def test_a_preset_fills_in_only_what_is_not_given_and_its_values_are_saved(arguments, snr, rooms, channels, tmp_path):
    torch.manual_seed(0)
    torchcep.Fbank(n_mels=4, degrade=arguments).save(tmp_path / "saved")
    stage = torchcep.load(tmp_path / "saved").degrade.train()
    stage(torch.ones(3000, 4, 2))
    drawn = stage.last_conditions
    noisy = drawn["snr"][drawn["snr"].isfinite()]
    assert (noisy.min(), noisy.max()) == pytest.approx(snr, abs=0.2)
    assert [(drawn[name] > 0).float().mean() for name in ("rt60", "channel")] == pytest.approx(
        [rooms, channels], abs=0.04
    )
    assert stage.arguments()["rooms"] == rooms and stage.preset == arguments.get("preset", "everyday")
