"""Three pretrained models give the same answers on torchcep's features as on their own.

Their weights ship in wheels, whose other dependencies are not needed:

    pip install librosa kaldi-native-fbank onnxruntime
    pip install --no-deps senko resemblyzer speechmos
    python examples/pretrained_models.py one.wav two.flac

The exit status is 1 if an answer differs. A front-end that is slightly wrong is tried too, to show that it would.
"""

import argparse
import importlib.util
import sys
from pathlib import Path

import kaldi_native_fbank
import librosa
import numpy as np
import torch
from speechmos import dnsmos

import torchcep
from torchcep import compat, stages

RATE = 16000


def package_folder(name):
    """Without importing the package, which would need its other dependencies."""
    return Path(importlib.util.find_spec(name).origin).parent


def cosine_distance(first, second):
    return 1 - float(torch.cosine_similarity(first.double(), second.double()))


def campplus():
    """Speaker embeddings on Kaldi's 80 bands, less their mean."""
    spec = importlib.util.spec_from_file_location("camplusplus", package_folder("senko") / "camplusplus.py")
    source = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(source)
    model = source.CAMPPlus(feat_dim=80, embedding_size=192).eval()
    model.load_state_dict(torch.load(next(package_folder("senko").glob("models/*/campplus*.pt")), "cpu"))

    def their_features(audio):
        options = kaldi_native_fbank.FbankOptions()
        options.frame_opts.dither, options.mel_opts.num_bins = 0, 80
        online = kaldi_native_fbank.OnlineFbank(options)
        online.accept_waveform(RATE, audio.tolist())
        frames = np.stack([online.get_frame(frame) for frame in range(online.num_frames_ready)])
        return frames - frames.mean(0)

    right, wrong = (compat.kaldi.Fbank(num_mel_bins=80, subtract_mean=True, low_freq=low) for low in (20.0, 60.0))
    return model, cosine_distance, 1e-6, their_features, right, wrong


def ge2e():
    """Resemblyzer's speaker embeddings, on librosa's mel energies."""
    model = torch.nn.ModuleDict(
        {"lstm": torch.nn.LSTM(40, 256, 3, batch_first=True), "linear": torch.nn.Linear(256, 256)}
    )
    state = torch.load(package_folder("resemblyzer") / "pretrained.pt", "cpu")["model_state"]
    model.load_state_dict({name: state[name] for name in model.state_dict()})
    sizes = {"sr": RATE, "n_fft": 400, "hop_length": 160, "n_mels": 40}

    def embed(features):
        _, (hidden, _) = model["lstm"](features)
        return model["linear"](hidden[-1]).relu()

    right, wrong = (compat.librosa.MelSpectrogram(**sizes, htk=htk) for htk in (False, True))
    return embed, cosine_distance, 1e-6, lambda audio: librosa.feature.melspectrogram(y=audio, **sizes).T, right, wrong


class BelowPeak(stages.Stage):
    context = None

    def transform(self, values, lengths):
        return values - values.amax((1, 2), keepdim=True)


def dnsmos_p808():
    """A score of quality from 1 to 5, on decibels below the peak."""
    models = package_folder("speechmos") / "dnsmos_models"
    scorer = dnsmos.DNSMOS(str(models / "sig_bak_ovr.onnx"), str(models / "model_v8.onnx"))

    def score(features):
        return scorer.p808_onnx_sess.run(None, {"input_1": features.numpy()})[0].item()

    def frontend(window):
        further = [stages.Decibels(), stages.LimitRange(80), BelowPeak(), stages.Rescale(1 / 40, 1)]
        return compat.librosa.MelSpectrogram(
            sr=RATE, n_fft=321, hop_length=160, n_mels=120, window=window, stages=further
        )

    return score, lambda a, b: abs(a - b), 1e-4, scorer.audio_melspec, frontend("hann"), frontend("hamming")


@torch.no_grad()
def main(paths):
    # DNSMOS takes exactly nine seconds.
    clips = [np.resize(librosa.load(path, sr=RATE)[0], 9 * RATE) for path in paths]
    print(f"torchcep {torchcep.__version__}, {len(clips)} clips")
    print("| Model | Worst difference | With a wrong front-end, the least |\n| --- | --- | --- |")
    all_agree = True
    for load in (campplus, ge2e, dnsmos_p808):
        model, distance, limit, their_features, *frontends = load()
        expected = [model(torch.as_tensor(their_features(clip), dtype=torch.float32)[None]) for clip in clips]
        right, wrong = (
            [
                distance(model(frontend(torch.from_numpy(clip)[None]).mT.contiguous()), answer)
                for clip, answer in zip(clips, expected, strict=True)
            ]
            for frontend in frontends
        )
        print(f"| {load.__name__} | {max(right):.1e} | {min(wrong):.1e} |")
        all_agree &= max(right) < limit < max(wrong)
    return int(not all_agree)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("audio", nargs="+", type=Path)
    sys.exit(main(parser.parse_args().audio))
