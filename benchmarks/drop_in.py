"""Each stand-in beside the package's own code, on 32 clips of 10 s.

A package that is not installed is left out: `make elsewhere IN=oracles` puts them all in `.venv/oracles`.
"""

import argparse
import platform
import warnings
from functools import partial

import peers
import torch
from timing import medians

import torchcep
from torchcep import compat, stages
from torchcep.ops.kernels.cpu import native


def audio(rate):
    return 0.1 * torch.randn(32, 10 * rate)


def extract(extractor, clips):
    inputs = extractor(clips, sampling_rate=extractor.sampling_rate, return_tensors="pt")
    return inputs[extractor.model_input_names[0]]


def extractors():
    import transformers

    for name in ("Whisper", "Parakeet", "SeamlessM4T", "AST", "Speech2Text", "Clap", "Gemma3nAudio", "Phi4Multimodal"):
        theirs = getattr(transformers, f"{name}FeatureExtractor")()
        batch, ours = audio(theirs.sampling_rate), compat.transformers.from_extractor(theirs)
        lengths = torch.full((32,), batch.shape[1])

        yield f"transformers, {name}", partial(ours, batch, lengths), partial(extract, theirs, list(batch.numpy()))


def nemo():
    from nemo.collections.asr import modules

    batch, lengths = audio(16000), torch.full((32,), 160_000)

    def call(module):
        layer = module.AudioToMelSpectrogramPreprocessor(window_size=0.025, features=80).eval()
        return lambda: layer(input_signal=batch, length=lengths)[0]

    yield "NeMo", call(compat.nemo), call(modules)


def speechbrain():
    from speechbrain.lobes import features

    batch = audio(16000)
    for name in ("Fbank", "MFCC"):
        yield (
            f"SpeechBrain, {name}",
            *(partial(getattr(each, name)(), batch) for each in (compat.speechbrain, features)),
        )


def lhotse():
    import lhotse

    batch = audio(16000)
    yield "lhotse, Fbank", *(partial(each.Fbank().extract_batch, batch, 16000) for each in (compat.lhotse, lhotse))


def bigvgan():
    from bigvgan.meldataset import mel_spectrogram

    batch = audio(22050)
    theirs = partial(mel_spectrogram, batch, 1024, 80, 22050, 256, 1024, 0, 8000)
    yield "BigVGAN", partial(compat.hifigan.LogMel(f_max=8000), batch), theirs


def vocos():
    from vocos.feature_extractors import MelSpectrogramFeatures

    ours = torchcep.Fbank(
        sample_rate=24000, win_length=1024, hop_length=256, window="periodic_hann", center=True, preemphasis=0.0,
        power=1.0, filterbank="htk_hz", n_mels=100, f_min=0, floor=1e-7,
    )  # fmt: skip
    batch = audio(24000)
    yield "Vocos", partial(ours, batch), partial(MelSpectrogramFeatures(), batch)


def funasr():
    from funasr.frontends.wav_frontend import WavFrontend

    batch, lengths = audio(16000), torch.full((32,), 160_000)
    ours = compat.kaldi.Fbank(num_mel_bins=80, window_type="hamming", scale=32768, stages=[stages.Stack(7, 6)])
    theirs = WavFrontend(lfr_m=7, lfr_n=6, dither=0.0)
    yield "FunASR", lambda: ours(batch, lengths).mT, lambda: theirs(batch, lengths)[0]


def mel_loss():
    import torchaudio

    estimate, target = audio(24000).requires_grad_(), audio(24000)
    options = {"power": 1.0, "norm": "slaney", "mel_scale": "slaney"}
    scales = [
        torchaudio.transforms.MelSpectrogram(24000, size, hop_length=size // 4, n_mels=5 * size // 32, **options)
        for size in (32, 64, 128, 256, 512, 1024, 2048)
    ]

    def on_torchaudio(*pair):
        logs = ([mel(each).clamp_min(1e-5).log10() for each in pair] for mel in scales)
        return sum(torch.nn.functional.l1_loss(*both) for both in logs)

    def with_gradient(loss):
        value = loss(estimate, target)
        return value.detach(), torch.autograd.grad(value, estimate)[0]

    ours = torchcep.MelLoss(24000)
    (value, gradient), (expected, direction) = with_gradient(ours), with_gradient(on_torchaudio)
    cosine = torch.cosine_similarity(gradient.flatten().double(), direction.flatten().double(), 0)
    print(f"MelLoss: {value:.6f} against {expected:.6f}; the gradients' cosine is {cosine:.7f}")
    yield (
        "MelLoss, forward and backward, against torchaudio",
        *(lambda loss=loss: with_gradient(loss)[0] for loss in (ours, on_torchaudio)),
    )


RACES = {race.__name__: race for race in (extractors, nemo, speechbrain, lhotse, bigvgan, vocos, funasr, mel_loss)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=RACES)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    print(f"{platform.machine()}, {native.instruction_set()}, torch {torch.__version__}")
    print(f"| Against | {' | '.join(f'{n} thread(s): ours, ms | Theirs | Ratio' for n in arguments.threads)} |")
    for name in arguments.only or RACES:
        try:
            races = list(RACES[name]())
        except ImportError as error:
            print(f"{name} is left out: {error}")
            continue
        for work, ours, theirs in races:
            peers.assert_agree(work, theirs(), ours(), 2e-2)
            cells = []
            for threads in arguments.threads:
                peers.set_threads(threads)
                times = medians({"ours": ours, "theirs": theirs}, arguments.rounds)
                cells += [
                    f"{1000 * times['ours']:.0f}",
                    f"{1000 * times['theirs']:.0f}",
                    f"{times['theirs'] / times['ours']:.1f}",
                ]
            print(f"| {work} | {' | '.join(cells)} |", flush=True)
