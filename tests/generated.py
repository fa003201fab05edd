"""Speech and noise for the tests where no recordings are at hand."""

import numpy as np
import soundfile
from scipy import signal

RATE = 16000
# The first three formants in Hz of the vowels in "heed", "had", "hod", "who'd" and "heard".
VOWELS = [(270, 2290, 3010), (660, 1720, 2410), (730, 1090, 2440), (300, 870, 2240), (490, 1350, 1690)]


def _resonator(source, center, bandwidth):
    radius = np.exp(-np.pi * bandwidth / RATE)
    poles = [1, -2 * radius * np.cos(2 * np.pi * center / RATE), radius**2]
    return signal.lfilter([sum(poles)], poles, source)


def _vowel(rng, samples):
    pitch = np.linspace(*rng.uniform(95, 220, 2), samples)
    pulses = np.diff(np.floor(np.cumsum(pitch) / RATE), prepend=0) + 0.01 * rng.standard_normal(samples)
    sound = signal.lfilter([1, -1], [1, -1.9, 0.9025], pulses)
    for center in (*VOWELS[rng.integers(len(VOWELS))], 3500, 4500):
        sound = _resonator(sound, center, 50 + center / 25)
    return sound


def _fricative(rng, samples):
    return np.diff(_resonator(rng.standard_normal(samples + 1), rng.uniform(2500, 6500), 1500))


def sentence():
    """Four seconds of syllables and pauses from a source-filter model, in 16-bit steps over a room's hiss and rumble.

    Like recorded speech, it has harmonics, formants, onsets, and 50 dB between its peaks and its pauses.
    """
    rng, pieces = np.random.default_rng(0), [np.zeros(3000)]
    for _ in range(11):
        for make, level, samples in ((_fricative, 0.015, 1300), (_vowel, 0.08, 3000)):
            sound = make(rng, samples) * signal.windows.tukey(samples, 0.4)
            pieces.append(sound / sound.std() * level * rng.uniform(0.3, 1))
        pieces.append(np.zeros(rng.integers(2500)))
    audio = np.concatenate(pieces)
    hiss, rumble = rng.standard_normal(len(audio)), signal.lfilter([1], [1, -0.95], rng.standard_normal(len(audio)))
    return (np.round(32768 * audio + 10 * hiss + 10 * rumble) / 32768).astype(np.float32)


def digits(folder):
    from torchcep.training.data.corpora.synthetic import speak_digits

    speak_digits(folder)
    return folder


def noises(folder):
    """A throbbing rumble, and a steady one."""
    rng, time = np.random.default_rng(0), np.arange(10 * RATE) / RATE
    for kind, pole, depth in (("helicopter", 0.9, 0.3), ("street", 0.7, 0.0)):
        noise = signal.lfilter([1 - pole], [1, -pole], rng.standard_normal(len(time)))
        soundfile.write(folder / f"{kind}.wav", 0.1 * noise * (1 + depth * np.sin(2 * np.pi * 20 * time)), RATE)
    return folder
