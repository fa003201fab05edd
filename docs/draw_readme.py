"""Draws the README's figures: from the times of `benchmarks/spectrograms.py --json`, and from an audio file."""

import argparse
import json
from pathlib import Path

import torchcep
from torchcep.analysis.plots import new_figure, save_figure

FIGURES = Path(__file__).parent / "figures"
ROWS = {
    "Log mel": "Log mel",
    "The same, then log mel, from 48 kHz": "Resample from 48 kHz, then log mel",
    "`Spectrogram`": "Spectrogram",
    "`istft`": "Inverse STFT",
}


def chart(times):
    figure, ((axes,),) = new_figure(1, 1, 8, 2.5)
    for shift, key, name, color in ((-0.2, "theirs", "torchaudio", "0.7"), (0.2, "ours", "torchcep", "tab:blue")):
        places = [place + shift for place in range(len(ROWS))]
        bars = axes.barh(places, [times[row][key] for row in ROWS], 0.4, color=color, label=name)
        axes.bar_label(bars, fmt="%.0f", padding=3)
    axes.set_yticks(range(len(ROWS)), ROWS.values())
    axes.set_xlabel("Milliseconds for 32 clips of 10 s, on one core")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", frameon=False)
    return figure


def features(path):
    audio, rate = torchcep.read_audio(path, 16000)
    figure, ((axes,),) = new_figure(1, 1, 8, 1.7)
    axes.imshow(
        torchcep.Fbank()(audio), origin="lower", aspect="auto", cmap="magma", extent=(0, len(audio) / rate, 0, 80)
    )
    axes.set(xlabel="Seconds", ylabel="Mel band")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("times", type=Path)
    parser.add_argument("audio", type=Path)
    arguments = parser.parse_args()
    save_figure(chart(json.loads(arguments.times.read_text())), FIGURES / "speed.png", dpi=90)
    save_figure(features(arguments.audio), FIGURES / "log_mel.png", dpi=90)
