"""A corpus of digits spoken by eSpeak NG, for a first run with no download."""

import ctypes
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import soundfile

NOTICE = (
    "This speech is SYNTHETIC (eSpeak NG), so the error rates say nothing about real speech.\n"
    "To use real data, pass --data DIR: a folder for each word, or another layout in docs/data.md."
)
_DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_ACCENTS = ("en", "en-us")

# From eSpeak NG's speak_lib.h.
_SYNCHRONOUS, _DO_NOT_EXIT, _RATE, _PITCH, _UTF8 = 2, 0x8000, 1, 3, 1
_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.c_void_p)


class _Synthesizer:
    def __init__(self) -> None:
        import espeakng_loader

        data = Path(espeakng_loader.get_data_path())
        self.voices = sorted(path.name for path in (data / "voices" / "!v").iterdir() if path.name.isalnum())
        # eSpeak NG cuts a long path short, so it gets a short link. Windows lets few users make one.
        self._home = tempfile.TemporaryDirectory()
        (shutil.copytree if os.name == "nt" else os.symlink)(data, Path(self._home.name, "espeak-ng-data"))
        self._library = ctypes.CDLL(espeakng_loader.get_library_path())
        self.sample_rate = self._library.espeak_Initialize(_SYNCHRONOUS, 0, os.fsencode(self._home.name), _DO_NOT_EXIT)
        if self.sample_rate <= 0:
            raise RuntimeError("eSpeak NG did not start. Reinstall espeakng-loader, or pass --data.")
        self._pieces: list[np.ndarray] = []
        self._callback = _Callback(self._collect)
        self._library.espeak_SetSynthCallback(self._callback)

    def _collect(self, samples: "ctypes._Pointer[ctypes.c_short]", count: int, events: int) -> int:
        if count > 0:
            self._pieces.append(np.ctypeslib.as_array(samples, (count,)).copy())
        return 0

    def choose_voice(self, name: str) -> None:
        if self._library.espeak_SetVoiceByName(name.encode()):
            raise RuntimeError(f"eSpeak NG has no voice {name!r}. Reinstall espeakng-loader, or pass --data.")

    def speak(self, word: str, words_per_minute: int, pitch: int) -> np.ndarray:
        self._pieces = []
        self._library.espeak_SetParameter(_RATE, words_per_minute, 0)
        self._library.espeak_SetParameter(_PITCH, pitch, 0)
        self._library.espeak_Synth(word.encode(), ctypes.c_size_t(len(word) + 1), 0, 1, 0, _UTF8, None, None)
        return np.concatenate(self._pieces) / 32768


@cache
def _synthesizer() -> _Synthesizer:
    """The library has one global state, and cannot be started twice."""
    return _Synthesizer()


def speak_digits(folder: Path) -> None:
    """Writes each digit in each voice and accent, as folders of words. A voice is a speaker."""
    synthesizer, rng = _synthesizer(), np.random.default_rng(0)
    rate = synthesizer.sample_rate
    for voice in synthesizer.voices:
        for take, accent in enumerate(_ACCENTS):
            synthesizer.choose_voice(f"{accent}+{voice}")
            for digit in _DIGITS:
                speech = synthesizer.speak(digit, int(rng.integers(120, 220)), int(rng.integers(25, 75)))[:rate]
                clip = np.pad(speech * rng.uniform(0.2, 0.9), rng.integers(rate // 20, rate // 5, 2))
                (folder / digit).mkdir(parents=True, exist_ok=True)
                # A faint hiss, as any recording has.
                hissing = clip + 3e-4 * rng.standard_normal(len(clip))
                soundfile.write(folder / digit / f"{voice}_nohash_{take}.wav", hissing, rate)
