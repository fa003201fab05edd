"""torchcep beside its peers, in one run with equal threads. Prints the table in docs/performance.md.

The base case is MFCC at 16 kHz: window 400, hop 160, FFT 512, 40 mels, 13 terms.
"""

import argparse
import warnings
from functools import partial

import peers
import torch
import torchaudio
from timing import hardware, medians

import torchcep


class Benchmark:
    """Each method yields rows: the work, our seconds, what they are set against, and its seconds."""

    def __init__(self, device, rounds):
        self.device, self.time = device, partial(medians, rounds=rounds, device=device)
        self.mfcc, self.peers = torchcep.MFCC(n_mels=40).to(device), peers.mfcc_peers(device)
        self.long, self.details = self.audio(32, 10), []

    def audio(self, clips, seconds):
        return 0.1 * torch.randn(clips, peers.RATE * seconds, device=self.device)

    def race(self, work, ours, others, audio, also=()):
        times = self.time({name: partial(call, audio) for name, call in {"torchcep": ours, **others}.items()})
        self.details.append(f"{work}: " + ", ".join(f"{name} {1000 * value:.3g}" for name, value in times.items()))
        fastest = min(others, key=times.get)
        return [(work, times["torchcep"], name, times[name]) for name in dict.fromkeys([fastest, *also])]

    def forward(self):
        others = {name: peer for name, (peer, _) in self.peers.items()}
        yield from self.race("Forward, 32 clips of 10 s", self.mfcc, others, self.long, also=["torchaudio"])
        yield from self.race("Forward, 64 clips of 1 s", self.mfcc, others, self.audio(64, 1))
        yield from self.race("One clip of 1 s", self.mfcc, others, self.audio(1, 1))
        as_floats = {"ourselves on floats": lambda _: self.mfcc(self.long)}
        yield from self.race("Forward from int16", self.mfcc, as_floats, (32767 * self.long).short())

    def backward(self):
        def with_gradient(layer, inputs):
            return lambda audio: torch.autograd.grad(layer(audio).square().sum(), inputs or [audio])

        others = {
            name: with_gradient(peer, None) for name, (peer, differentiable) in self.peers.items() if differentiable
        }
        yield from self.race(
            "Forward and backward to the waveform",
            with_gradient(self.mfcc, None),
            others,
            self.long.clone().requires_grad_(),
        )
        ours = torchcep.RootCepstrum(n_mels=40, learn_edges=True, learn_gamma=True, per_band=True).to(self.device)
        plain, learned = peers.plain_root_cepstrum(ours), list(ours.parameters())
        peers.assert_agree("Plain PyTorch", plain(self.long[:1]).detach(), ours(self.long[:1]).detach(), 1e-3)
        yield from self.race(
            "Forward and backward to edges and exponents",
            with_gradient(ours, learned),
            {"plain PyTorch": with_gradient(plain, learned)},
            self.long,
        )

    def compat(self):
        def kaldi(audio):
            return torch.stack([torchaudio.compliance.kaldi.fbank(clip[None], num_mel_bins=80).T for clip in audio])

        cases = [("Whisper log-mel", torchcep.compat.whisper.LogMel(), peers.whisper_peers())]
        cases.append(
            (
                "Kaldi fbank, 80 bins",
                torchcep.compat.kaldi.Fbank(num_mel_bins=80),
                {"torchaudio's Kaldi function": kaldi},
            )
        )
        for work, ours, others in cases:
            for name, peer in others.items():
                peers.assert_agree(name, peer(self.long[:1, :16000]), ours(self.long[:1, :16000]), 1e-2)
            yield from self.race(work, ours, others, self.long, also={"asrfront"} & set(others))

    def large_ffts(self):
        """Mel spectrograms of music, at a hop of a quarter."""
        audio = 0.1 * torch.randn(8, 30 * 44100, device=self.device)
        for n_fft in (8192, 32768):
            options = {"sample_rate": 44100, "n_fft": n_fft, "hop_length": n_fft // 4, "n_mels": 128}
            ours, theirs = (
                tool.MelSpectrogram(**options) for tool in (torchcep.compat.torchaudio, torchaudio.transforms)
            )
            peers.assert_agree("torchaudio", theirs(audio[:1]).log(), ours(audio[:1]).log(), 1e-2)
            yield from self.race(f"An FFT of {n_fft:,}, 8 clips of 30 s", ours, {"torchaudio": theirs}, audio)

    def time_major(self):
        for name, options in (("Fbank", {}), ("MFCC", {"deltas": 2, "normalize": "mean_var"})):
            ours, usual = (
                getattr(torchcep, name)(time_major=each, **options).to(self.device) for each in (True, False)
            )
            others = {"transposing our result": lambda audio, usual=usual: usual(audio).mT.contiguous()}
            yield from self.race(f"{name} with time_major, {ours.n_features} features", ours, others, self.long)

    def methods(self):
        layers = {
            name: getattr(torchcep, name)().to(self.device)
            for name in ("DSCC", "CepstralTimeMatrix", "DecorrelatedCepstrum", "PNCC")
        }
        times = self.time(
            {name: partial(call, self.long) for name, call in {**layers, "": self.peers["torchaudio"][0]}.items()}
        )
        yield from ((name, times[name], "torchaudio's MFCC", times[""]) for name in layers)

    def degrading(self):
        """Each against bare MFCC, so a ratio of 0.5 is twice its time."""
        lengths, degrading = (
            torch.full((32,), self.long.shape[1]),
            torchcep.MFCC(n_mels=40, degrade=True).to(self.device),
        )
        bare = {"bare MFCC": partial(self.mfcc, lengths=lengths)}
        yield from self.race("MFCC with Degrade, in training", partial(degrading, lengths=lengths), bare, self.long)
        energies = torchcep.FrontEnd().to(self.device)(self.long)
        frames = self.mfcc.output_lengths(lengths)
        yield from self.race("Degrade alone", lambda _: degrading.degrade(energies, frames), bare, self.long)

    def afe(self):
        for rate in (8000, 16000):
            (seconds,) = self.time(
                {"ours": partial(torchcep.AFE(sample_rate=rate), self.long[:, : 10 * rate])}
            ).values()
            yield f"AFE at {rate} Hz", seconds, "real time", 320.0

    def spafe(self):
        from spafe.features.pncc import pncc
        from spafe.utils.preprocessing import SlidingWindow

        def theirs(audio):
            return [
                pncc(clip, peers.RATE, 13, nfilts=40, nfft=1024, window=SlidingWindow(0.0256, 0.01, "hamming"))
                for clip in audio.numpy()
            ]

        times = medians({"ours": partial(torchcep.PNCC(), self.long), "theirs": partial(theirs, self.long)}, rounds=1)
        yield "PNCC (one round)", times["ours"], "spafe", times["theirs"]

    def scaling(self):
        quarter, hour = torch.full((32,), 40_000), self.audio(1, 3600)
        yield from self.race(
            "A batch that is three quarters padding",
            partial(self.mfcc, lengths=quarter),
            {"the same, full": self.mfcc},
            self.long,
        )
        yield from self.race(
            "One clip of 6 minutes", lambda audio: self.mfcc(audio[:, :5_760_000]), {"one of an hour": self.mfcc}, hour
        )
        if torch.get_num_threads() > 1:
            for work, audio in (("Forward, 32 clips of 10 s", self.long), ("One clip of 320 s", self.long.view(1, -1))):
                yield from self.race(work, self.mfcc, {"ourselves on one thread": self.on_one_thread}, audio)

    def on_one_thread(self, audio):
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        self.mfcc(audio)
        torch.set_num_threads(threads)

    def report(self, sections):
        self.details = []
        print("| Work | torchcep, ms | Against | Its ms | Ratio |\n| --- | --- | --- | --- | --- |")
        for section in sections:
            for work, ours, name, theirs in getattr(self, section)():
                print(
                    f"| {work} | {1000 * ours:.3g} | {name} | {1000 * theirs:.4g} | {theirs / ours:.1f} |", flush=True
                )
        print("\nAll contenders, ms:\n" + "\n".join(self.details))


SECTIONS = {
    "cpu": [
        "forward",
        "backward",
        "compat",
        "large_ffts",
        "time_major",
        "methods",
        "degrading",
        "afe",
        "scaling",
        "spafe",
    ],
    "cuda": ["forward", "backward", "methods", "degrading"],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=SECTIONS, default="cpu")
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--only", nargs="+", choices=SECTIONS["cpu"])
    arguments = parser.parse_args()
    if arguments.device == "cuda" and not torch.cuda.is_available():
        parser.error("there is no CUDA device")
    warnings.filterwarnings("ignore", module="torch")
    torch.manual_seed(0)
    with torchcep.use_backend("auto" if arguments.device == "cuda" else "native"):
        benchmark = Benchmark(arguments.device, arguments.rounds)
        for threads in arguments.threads if arguments.device == "cpu" else [1]:
            peers.set_threads(threads)
            print(f"\n{hardware(arguments.device)}, {threads} thread(s)\n")
            benchmark.report(arguments.only or SECTIONS[arguments.device])
