"""The bench behind the error rates: its rooms, channels and SNRs against SciPy."""

import numpy as np
import pytest
import soundfile
from scipy import signal

from tests.support import babble, close
from tests.training import tones
from torchcep.training.bench.conditions import Augmenter, NoisesAndRooms, summary_conditions
from torchcep.training.channel_gains import CHANNELS
from torchcep.training.config import Augment, Bench

SPEECH = babble(20_000).numpy()
WHITE = np.random.default_rng(0).standard_normal(160_000, dtype=np.float32)


@pytest.fixture
def sounds(tmp_path):
    return NoisesAndRooms(*tones.sounds(tmp_path), 16000)


def conditions(sounds, **bench):
    return {condition.name: condition for condition in sounds.conditions(Bench(**bench))}


def snr(degraded):
    return 10 * np.log10(np.sum(SPEECH**2) / np.sum((degraded - SPEECH) ** 2))


def transfer(degraded, frequencies):
    """From white noise to `degraded`, by Welch's method."""
    grid, cross = signal.csd(WHITE, degraded, 16000, nperseg=2048)
    return np.interp(frequencies, grid, cross / signal.welch(WHITE, 16000, nperseg=2048)[1])


def test_a_room_is_a_convolution_with_its_file_from_a_millisecond_before_the_direct_sound(sounds, tmp_path):
    response = soundfile.read(tmp_path / "rooms/hall.wav")[0][500 - 16 :]
    expected = signal.lfilter(response / np.linalg.norm(response), 1, SPEECH)
    close(conditions(sounds)["room_hall"].apply(SPEECH, 0), expected, 1e-5)


@pytest.mark.parametrize(
    ("name", "decibels"),
    [
        ("telephone", {500: 0, 1000: 0, 3200: 0}),
        ("muffled", {250: 0, 1250: -6, 5000: -18.5}),
        ("resonant", {300: -10, 950: 0, 2000: -10, 6000: -10}),
        ("thin", {500: -17.5, 2000: -5, 6000: 0}),
        ("hollow", {250: 0, 1800: -18, 6000: 0}),
        ("tilted", {2000: 1, 6000: -5}),
    ],
)
def test_a_channel_has_its_gains_and_no_delay(sounds, name, decibels):
    found = transfer(conditions(sounds, channels=list(CHANNELS))[f"channel_{name}"].apply(WHITE, 0), list(decibels))
    assert 20 * np.log10(np.abs(found)) == pytest.approx(list(decibels.values()), abs=0.3)
    assert np.abs(np.angle(found)).max() < 0.02


def test_the_telephone_stops_what_is_outside_its_band(sounds):
    found = transfer(conditions(sounds)["channel_telephone"].apply(WHITE, 0), [60, 4000, 7000])
    assert (20 * np.log10(np.abs(found)) < -40).all()


def test_the_summary_is_each_noise_at_10_and_0_db_each_room_and_each_channel(sounds):
    found = conditions(sounds, snrs=[20, 15, 10, 5, 0, -5, -10], channels=["thin"])
    assert summary_conditions({name: condition.describe() for name, condition in found.items()}) == [
        *("white_10db", "white_0db", "hum_10db", "hum_0db", "room_hall", "channel_thin")
    ]


def test_augmentation_draws_its_snr_from_the_range_for_its_share_of_clips(sounds):
    augment = Augmenter(Augment(noise=0.5, snr=[5, 15]), sounds)
    heard = [augment(SPEECH, np.random.default_rng(seed)) for seed in range(200)]
    snrs = [snr(clip) for clip in heard if not np.array_equal(clip, SPEECH)]
    assert 80 < len(snrs) < 120 and 5 <= min(snrs) < 6 and 14 < max(snrs) <= 15


def test_a_folder_of_training_noises_replaces_all_of_the_tests(sounds, tmp_path):
    (tmp_path / "other").mkdir()
    soundfile.write(tmp_path / "other/whistle.wav", np.sin(2 * np.pi / 4 * np.arange(40_000)) / 2, 16000)
    augment = Augmenter(Augment(noise=1.0, noise_folder=str(tmp_path / "other")), sounds)
    for seed in range(8):
        added = np.abs(np.fft.rfft(augment(SPEECH, np.random.default_rng(seed)) - SPEECH)) ** 2
        assert added[5000] > 0.99 * added.sum()


def test_a_simulated_room_decays_within_its_range_of_times(sounds):
    augment, click = Augmenter(Augment(rooms=1.0), sounds), signal.unit_impulse(16000, dtype=np.float32)
    for seed in range(5):
        # Schroeder's backward integral of the tail, and three times its fall from -5 to -25 dB.
        energy = np.cumsum(augment(click, np.random.default_rng(seed))[:0:-1] ** 2)[::-1]
        early, late = (np.argmax(energy < energy[0] * 10 ** (-level / 10)) for level in (5, 25))
        assert 0.13 < 3 * (late - early) / 16000 < 0.85


def test_a_random_channel_stays_within_its_gains(sounds):
    heard = Augmenter(Augment(channels=1.0), sounds)(WHITE, np.random.default_rng(0))
    decibels = 20 * np.log10(np.abs(transfer(heard, np.geomspace(200, 7000, 20))))
    assert decibels.min() > -15.5 and decibels.max() < 10.5 and np.ptp(decibels) > 5
