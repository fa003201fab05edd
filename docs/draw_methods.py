"""Draws docs/figures/methods.png: every method on one clip, clean and in white noise.

python docs/draw_methods.py SPEECH_FILE
"""

import argparse
from pathlib import Path

import numpy as np
import torch

import torchcep
from torchcep import stages
from torchcep.analysis.plots import plot_features, save_figure
from torchcep.io.audio import Excerpt, read_audio
from torchcep.training.bench.degradations import add_noise

RATE, SNR = 16000, 5

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speech", type=Path)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "figures/methods.png")
    arguments = parser.parse_args()
    rng, speech = np.random.default_rng(0), read_audio(Excerpt(arguments.speech), RATE, most_seconds=3)
    clean = torch.from_numpy(speech)
    noisy = torch.from_numpy(add_noise(speech, rng.standard_normal(len(speech), np.float32), SNR, rng))
    frontends = {
        "Fbank": torchcep.Fbank(n_mels=40),
        "MFCC": torchcep.MFCC(),
        "RootCepstrum": torchcep.RootCepstrum(),
        "CepstralTimeMatrix": torchcep.CepstralTimeMatrix(),
        "with subtraction": torchcep.CepstralTimeMatrix(subtraction=stages.SpectralSubtraction()),
        "entropic MFCC": torchcep.MFCC(edges=torchcep.design_entropic_filterbank([clean], levels="db")),
        "Decorrelated": torchcep.DecorrelatedCepstrum(),
        "DSCC": torchcep.DSCC(),
        "PNCC": torchcep.PNCC(),
        "PCEN": torchcep.PCEN(),
        "robust": torchcep.from_config("robust"),
    }
    clips = {"clean": {RATE: clean}, f"white noise at {SNR} dB": {RATE: noisy}}
    save_figure(plot_features(frontends, clips), arguments.out, dpi=70)
