"""A toy language whose words are tones, so that a model learns it in seconds."""

import numpy as np
import soundfile

PITCHES = {"low": 400, "mid": 1200, "high": 3000}
SMALL = ["model.channels=16", "model.layers=2", "train.batch_size=8", "test.snrs=[0]", "test.channels=[]"]


def speak(path, text, seed=0):
    """Each word is 0.2 s of its tone, with 0.15 s of quiet around it."""
    rng, pieces = np.random.default_rng(seed), [np.zeros(2400)]
    for word in text.split():
        pitch = PITCHES[word.lower()] * rng.uniform(0.95, 1.05)
        pieces += [rng.uniform(0.2, 0.5) * np.sin(2 * np.pi * pitch * np.arange(3200) / 16000), np.zeros(2400)]
    audio = np.concatenate([*pieces, np.zeros(rng.integers(800))])
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio + 0.003 * rng.standard_normal(len(audio)), 16000)
    return path


def word_folders(folder, speakers=10, takes=2, first_seed=0):
    for number, (word, speaker, take) in enumerate(
        (w, s, t) for w in PITCHES for s in range(speakers) for t in range(takes)
    ):
        speak(folder / word / f"s{speaker}_nohash_{take}.wav", word, first_seed + number)
    return folder


def sphinx(folder, speakers=10):
    """Each word is one phone."""
    rng = np.random.default_rng(0)
    (folder / "etc").mkdir(parents=True)
    (folder / "etc/toy.dic").write_text("".join(f"{word.upper()} {word[0].upper()}\n" for word in PITCHES))
    for part, members in (("train", range(speakers)), ("test", range(speakers, speakers + 2))):
        clips = {
            f"s{s}/s{s}-{n}": " ".join(rng.choice(list(PITCHES), rng.integers(2, 5))).upper()
            for s in members
            for n in range(6)
        }
        for name, text in clips.items():
            speak(folder / "wav" / f"{name}.wav", text, rng.integers(9999))
        (folder / f"etc/toy_{part}.fileids").write_text("\n".join(clips))
        (folder / f"etc/toy_{part}.transcription").write_text(
            "\n".join(f"<s> {t} </s> ({n.split('/')[1]})" for n, t in clips.items())
        )
    return folder


def sounds(folder, kinds=("hum",)):
    """Folders of noise and of rooms."""
    rng = np.random.default_rng(0)
    for place, kind in enumerate(kinds):
        (folder / "noise" / kind).mkdir(parents=True)
        noise = np.convolve(rng.standard_normal(44100), np.ones(3 + place), "same") / 30
        soundfile.write(folder / "noise" / kind / "a.wav", np.append(noise, np.zeros(20_000)), 22050)
    (folder / "rooms").mkdir()
    response = np.concatenate([np.zeros(500), [0.9], 0.05 * rng.standard_normal(3000) * np.geomspace(1, 1e-3, 3000)])
    soundfile.write(folder / "rooms/hall.wav", response, 16000)
    return folder / "noise", folder / "rooms"


def draw_nothing(monkeypatch):
    for name in ("run.plot_change", "run.save_figure", "history.History.draw"):
        monkeypatch.setattr(f"torchcep.training.runs.{name}", lambda *arguments: None)
