"""tune finds where the classes differ, and otherwise keeps what it was given."""

import numpy as np
import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import torchcep
from tests.support import close
from torchcep import compat, stages
from torchcep.tuning import probe, sampling

TIME, LABELS = torch.arange(4000) / 16000, torch.arange(96) % 6


def tones(*hertz):
    """Tones of any level and phase, in noise."""
    generator = torch.Generator().manual_seed(0)
    clips = 0.3 * torch.randn(len(LABELS), len(TIME), generator=generator)
    for each in hertz:
        level, phase = torch.rand(2, len(LABELS), 1, generator=generator)
        clips += (0.5 + level) * torch.sin(2 * torch.pi * (each[:, None] * TIME + phase))
    return clips


CLOSE = tones(5000 + 15 * LABELS)


def tuned(frontend, clips=CLOSE, labels=LABELS, **options):
    return torchcep.tune(frontend, clips, labels, progress=False, **options)


def edges_within(frontend, low, high):
    return int(((frontend.edges > low) & (frontend.edges < high)).sum())


def test_the_result_listens_where_the_classes_differ_and_is_an_ordinary_front_end(tmp_path, capsys):
    given, state = (
        torchcep.RootCepstrum(n_mels=8, n_ceps=8, learn_edges=True, deltas=1, time_major=True),
        torch.get_rng_state(),
    )
    result = torchcep.tune(given, list(CLOSE), [f"note {label}" for label in LABELS], groups=torch.arange(96) // 12)
    assert torch.equal(state, torch.get_rng_state()) and edges_within(given, 4500, 5500) < 2
    assert "Chose a window" in capsys.readouterr().err and edges_within(result, 4500, 5500) > 3
    assert (type(result), result.hop_length, result.n_features, result.training) == (type(given), 160, 16, True)
    features, stream = result(CLOSE[0]), result.stream()
    assert torch.autograd.grad(features.square().sum(), result.filterbank.offset)[0].any()
    close(torch.cat([*map(stream.push, CLOSE[0].split(999)), stream.flush()]), features)
    result.save(tmp_path / "tuned")
    assert torch.equal(torchcep.load(tmp_path / "tuned")(CLOSE[0]), features)
    assert torch.equal(tuned(given, groups=torch.arange(96) // 12).edges, result.edges)


def test_two_regions_both_get_bands():
    result = tuned(torchcep.Fbank(n_mels=10), tones(3000 + 30 * (LABELS % 2), 7000 + 30 * (LABELS // 2)))
    assert min(edges_within(result, 2600, 3400), edges_within(result, 6600, 7400)) > edges_within(result, 4000, 6000)


@pytest.mark.parametrize("clips", [tones(), tones(300 * 1.8**LABELS)], ids=["nothing to hear", "mel is right"])
def test_it_keeps_a_design_that_none_beats(clips):
    given = torchcep.Fbank(n_mels=12, learn_edges=True)
    given.filterbank.offset.data.normal_(0, 0.01)
    result = tuned(given, clips)
    assert result is not given and torch.equal(result(CLOSE), given(CLOSE))


def test_it_probes_in_the_noise_that_is_given_or_simulated():
    # The classes differ clearly in one place, and faintly in another, which the noise spares.
    clips = tones(5000 + 15 * LABELS) / 10 + 0.004 * torch.sin(2 * torch.pi * (1000 + 60 * LABELS[:, None]) * TIME)
    noise = torch.fft.irfft(torch.fft.rfft(torch.randn(16000)) * (torch.arange(8001) > 4000))
    assert edges_within(tuned(torchcep.Fbank(n_mels=6), clips), 4500, 5500) > 2
    assert not edges_within(tuned(torchcep.Fbank(n_mels=6), clips, noise=[noise], snr=(-60, -60)), 4700, 5300) > 1
    drowned = torchcep.Fbank(n_mels=6, degrade={"noise": 1.0, "snr": (-40, -40), "babble": 0.0}).eval()
    assert torch.equal(tuned(drowned, clips).edges, drowned.edges)


def test_a_limit_on_the_window_another_rate_and_stored_statistics():
    given = torchcep.Fbank(n_mels=8, input_rate=32000, window=torch.hann_window(400), normalize="stored_mean_var")
    clips = torchcep.Resample(16000, 32000)(CLOSE)
    result = tuned(given.fit([clips]).eval(), clips, max_window=0.02)
    assert result.win_length <= 320 and result.input_rate == 32000 and edges_within(result, 4500, 5500) > 2
    close(result(clips).mean((0, 2)), torch.zeros(8), 1e-3, scale=1)


def test_a_corpus_of_any_size_costs_a_bounded_sample():
    class Corpus(list):
        reads = 0

        def __getitem__(self, place):
            self.reads += 1
            # Only the end sounds.
            return torch.cat([torch.zeros(200_000), torch.ones(9000)])

    corpus = Corpus(range(100_000))
    sample = sampling.draw_sample(corpus, [place % 5000 for place in range(100_000)], None, np.random.default_rng(0))
    assert corpus.reads < 300 and sample.audio.numel() <= 2**25 and sample.audio.sum(1).min() > 6000
    assert np.bincount(sample.classes).min() >= 8


def test_the_probe_is_a_linear_discriminant_on_groups_that_it_has_not_heard(monkeypatch):
    monkeypatch.setattr(probe, "_SHRINKAGE", 0.0)
    rng, classes = np.random.default_rng(0), np.arange(600) % 3
    sample = sampling.Sample(None, None, classes, np.arange(600) // 30, [0, 1, 2])
    values, folds = rng.normal(size=(600, 4)) + classes[:, None] * [0.5, 0, 1, -0.3], sample.folds(rng)
    assert all(len(set(folds[sample.groups == group])) == 1 for group in range(20))
    for fold, found in enumerate(probe.scores(torch.from_numpy(values)[..., None], sample, folds)):
        held = folds == fold
        probabilities = (
            LinearDiscriminantAnalysis("lsqr").fit(values[~held], classes[~held]).predict_proba(values[held])
        )
        assert found == pytest.approx(probabilities[np.arange(held.sum()), classes[held]].mean(), abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"labels": LABELS[:50]}, "96 clips and 50 labels"),
        ({"groups": [1, 2]}, "96 clips and 2 groups"),
        ({"labels": ["a"] * 96}, "Every clip has the label 'a'"),
        ({"clips": CLOSE[:9], "labels": LABELS[:9]}, "too few clips"),
        ({"clips": [], "labels": []}, "too few clips"),
        ({"groups": LABELS}, "each label lies in one group"),
        ({"labels": torch.eye(6)[LABELS]}, "one name or number"),
        ({"clips": CLOSE[:, None]}, "must be one channel"),
        ({"clips": CLOSE.log()}, "holds NaN"),
        ({"clips": CLOSE[:, :200]}, "too short for one frame"),
        ({"frontend": compat.whisper.LogMel()}, "not whisper.LogMel"),
        ({"frontend": torchcep.Spectrogram(stages.Log())}, "has none"),
    ],
)
def test_wrong_input_names_its_cause(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tuned(**{"frontend": torchcep.Fbank(n_mels=8), **changes})


def test_log_spacing_gives_equal_intervals():
    close(
        torchcep.Fbank(n_mels=3, f_min=250, f_max=4000, filterbank={"spacing": "log"}).edges,
        [250, 500, 1000, 2000, 4000],
    )
    with pytest.raises(ValueError, match="f_min above 0"):
        torchcep.Fbank(f_min=0, filterbank={"spacing": "log"})
