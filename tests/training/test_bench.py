"""Degradations, batching, scoring and statistics."""

import numpy as np
import pytest
import torch
from scipy import signal

import torchcep
from tests.support import babble, close
from tests.training import tones
from torchcep.training.bench.channels import channel_response
from torchcep.training.bench.conditions import Augmenter, NoisesAndRooms
from torchcep.training.bench.evaluation import character_errors, word_errors
from torchcep.training.bench.statistics import snr_shift
from torchcep.training.claims.findings import Claim, Errors, Estimate, reduction
from torchcep.training.config import Augment, Bench, Model, Split, load_config
from torchcep.training.data import batches
from torchcep.training.data.corpora import read_corpus
from torchcep.training.data.survey import survey
from torchcep.training.data.vocabulary import Vocabulary
from torchcep.training.models.recognizer import Recognizer
from torchcep.training.runs import report

SPEECH = babble(20_000).numpy()


@pytest.fixture
def sounds(tmp_path):
    return NoisesAndRooms(*tones.sounds(tmp_path), 16000)


def test_noise_is_added_at_exactly_its_snr_and_the_same_each_time(sounds):
    conditions = {
        condition.name: condition for condition in sounds.conditions(Bench(snrs=[7.5, -10], channels=["telephone"]))
    }
    assert list(conditions) == [
        "clean",
        "white_7.5db",
        "white_-10db",
        "hum_7.5db",
        "hum_-10db",
        "room_hall",
        "channel_telephone",
    ]
    for condition in (each for each in conditions.values() if each.kind == "noise"):
        noise = condition.apply(SPEECH, 3) - SPEECH
        assert 10 * np.log10(np.sum(SPEECH**2) / np.sum(noise**2)) == pytest.approx(condition.snr, abs=1e-3)
        assert np.array_equal(condition.apply(SPEECH, 3) - SPEECH, noise) and not np.allclose(
            condition.apply(SPEECH, 4) - SPEECH, noise
        )
        # The recording's digital silence is gone.
        assert np.abs(noise).reshape(-1, 400).max(1).min() > 0.01 * noise.std()


def test_training_and_validation_never_hear_the_tests_noise(sounds):
    for noise in sounds.noises.values():
        noise.test[:] = np.nan
    augment = Augmenter(Augment(noise=1.0, rooms=0.5, channels=0.5, speed=0.1), sounds)
    heard = [augment(SPEECH, np.random.default_rng(seed)) for seed in range(20)]
    assert len({len(clip) for clip in heard}) > 5 and all(np.isfinite(clip).all() for clip in heard)
    assert all(np.isfinite(each.apply(SPEECH, 0)).all() for each in sounds.conditions(Bench(part="validation")))
    assert np.isnan(sounds.conditions(Bench())[1].apply(SPEECH, 0)).all()


def test_a_room_starts_at_its_direct_sound_and_the_telephone_passes_its_band(sounds):
    assert np.abs(sounds.rooms["hall"]).argmax() == 16 and np.linalg.norm(sounds.rooms["hall"]) == pytest.approx(1)
    gains = 20 * np.log10(
        np.abs(signal.freqz(channel_response("telephone", 16000), worN=[100, 500, 3200, 4000], fs=16000)[1])
    )
    assert (np.abs(gains[1:3]) < 0.5).all() and (gains[[0, 3]] < -40).all()


def test_batches_hold_like_lengths_and_share_out_every_clip():
    seconds = np.random.default_rng(0).uniform(1, 20, 1000)
    shares = [[indices for _, indices in batches.ShuffledByLength(seconds, 16, 0, rank, 2)] for rank in range(2)]
    assert len(shares[0]) == len(shares[1]) and set(np.concatenate(shares[0] + shares[1])) == set(range(1000))
    assert sum(len(batch) * seconds[batch].max() for batch in shares[0]) < 1.2 * sum(
        seconds[batch].sum() for batch in shares[0]
    )


def test_one_long_clip_among_short_ones_is_a_batch_by_itself():
    seconds = np.append(np.random.default_rng(0).uniform(1, 5, 200), 7200)
    sampler = batches.ShuffledByLength(seconds, 16, 0)
    found = [indices for _, indices in sampler]
    assert [200] in found and sorted(np.concatenate(found)) == list(range(201)) and len(found) == len(sampler)


def test_no_more_audio_is_kept_than_the_cache_allows(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "_CACHE_BYTES", 100_000)
    clips = batches.Clips(survey(read_corpus(tones.word_folders(tmp_path), Split()).parts["train"]), 16000)
    assert sum(len(batch.texts) for batch in batches.Batches(clips).in_order(most_seconds=3)) == 42
    assert 0 < sum(clip.nbytes for clip in clips._cache.values()) <= 100_000


@pytest.mark.parametrize(
    ("said", "heard", "errors"), [("a b c", "a b c", 0), ("a b c", "x b c d", 2), ("a b", "", 2), ("", "a", 1)]
)
def test_word_errors(said, heard, errors):
    assert word_errors(said, heard) == errors


@pytest.mark.parametrize(
    ("said", "heard", "errors"),
    [("kitten", "sitting", 3), ("a b", "ab", 1), ("请 打开 门", "请打开灯", 1), ("打开 WiFi", "", 6), ("", "门", 1)],
)
def test_character_errors_count_spaces_only_in_scripts_that_have_them(said, heard, errors):
    assert character_errors(said, heard) == errors


@pytest.mark.parametrize(
    ("rates", "winner"),
    [
        ([[0.1, 0.12], [0.2, 0.22]], "a"),
        ([[0.1, 0.16], [0.17, 0.19]], None),
        ([[0.1], [0.5]], None),
        ([[0, 0], [0, 0]], None),
    ],
)
def test_a_winner_is_marked_only_outside_the_spread(rates, winner):
    runs = [
        [{"error_rate": {"clean": rate}, "degraded_mean": None, "conditions": {}} for rate in each] for each in rates
    ]
    summary = report.summarise(dict(zip("ab", runs, strict=True)))
    assert report.winners(summary) == {"clean": winner} and report.as_text(summary).count("*") == bool(winner)


def test_a_curve_moved_by_4_db_has_that_shift():
    snrs = np.arange(-20, 21.0)
    ours, baseline = (1 / (1 + np.exp((snrs + shift) / 5)) for shift in (4, 0))
    assert snr_shift(snrs, ours, baseline) == pytest.approx(4, abs=0.01) == snr_shift(snrs, ours, baseline, at=0.5)
    assert snr_shift([0, 10], [0.2, 0.1], [0.9, 0.5]) is None


def test_intervals_and_verdicts():
    rng, words = np.random.default_rng(0), np.full(100, 50)
    ours, baseline = (Errors({"x": rng.binomial(50, rate, (1, 100))}, words) for rate in (0.2, 0.4))
    estimate = reduction(ours, baseline, "x")
    # The delta method, for a ratio of two binomial shares of 5,000.
    assert estimate.high - estimate.low == pytest.approx(2 * 1.96 * 50 * np.sqrt(0.8 / 1000 + 0.6 / 2000), rel=0.2)
    verdicts = [Claim("", 30, {}).verdict(Estimate(*bounds)) for bounds in ((25, 15, 35), (15, 5, 25), (15, -5, 35))]
    assert verdicts == ["holds", "holds in part", "does not hold here"]


def test_overrides_reach_any_depth():
    config = load_config(
        "pncc_dscc", ["train.learning_rate=1e-3", "frontend.parts.1.lag=2", "test.snrs=[5]", "train.precision=32"]
    )
    assert (config.train.learning_rate, config.frontend["parts"][1]["lag"], config.test.snrs) == (0.001, 2, [5])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("train.epoch=3", "Did you mean 'epochs'"),
        ("epochs=3", "Did you mean 'train.epochs'"),
        ("trian.epochs=3", "Did you mean 'train'"),
        ("train.epochs=0", "out of range"),
        ("train.epochs=many", "whole number"),
        ("model.channels=1000000000", "out of range"),
        ("model=3", "must hold"),
        ("test.channels=[phone]", "Did you mean 'telephone'"),
        ("augment.snr=[1]", "2 values"),
    ],
)
def test_wrong_settings(override, message):
    with pytest.raises((ValueError, TypeError), match=message):
        load_config("mfcc", [override])


def test_equalised_clips_have_one_level_whatever_their_gain_or_padding():
    recognizer = Recognizer(torchcep.Fbank(), Vocabulary("labels", ["a", "b"]), Model(level="equalised"), Augment())
    tone = np.sin(np.arange(8000) * np.pi / 8, dtype=np.float32)
    features, _ = recognizer.features(*batches.padded([0.01 * tone[:4000], 3 * tone]))
    expected = torchcep.Fbank()(torch.from_numpy(tone[:4000]) * 0.1 * 2**0.5)
    close(features[:, :, :23].exp(), expected.exp().expand(2, -1, -1))
