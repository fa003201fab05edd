"""The other libraries on the base case, each checked against our layer of the same definition."""

import importlib.util
import warnings

import numpy as np
import torch
import torchaudio

from torchcep import compat

RATE = 16000
FRAMING = {"n_fft": 512, "win_length": 400, "hop_length": 160, "n_mels": 40}
LIBROSA = {"sr": RATE, "n_mfcc": 13, **FRAMING}


def installed(module):
    if found := importlib.util.find_spec(module):
        return found
    warnings.warn(f"{module} is not installed, so it is left out. Install the 'bench' extra.", stacklevel=2)
    return None


def set_threads(count):
    import threadpoolctl

    threadpoolctl.threadpool_limits(count)
    torch.set_num_threads(count)
    for module in ("auvux.dsp", "specux"):
        if importlib.util.find_spec(module.partition(".")[0]):
            importlib.import_module(module).set_num_threads(count)


def assert_agree(name, theirs, ours, tolerance):
    theirs = torch.as_tensor(np.stack(theirs) if isinstance(theirs, list) else theirs).to(ours.device)
    difference = float((theirs - ours).abs().max())
    if theirs.shape != ours.shape or not difference < tolerance:
        raise SystemExit(f"{name} differs from torchcep by {difference:g}, so their times do not compare.")


def kaldi_native_options():
    import kaldi_native_fbank as knf

    options = knf.MfccOptions()
    options.frame_opts.dither, options.mel_opts.num_bins, options.use_energy = 0, 40, False
    return options


def kaldi_native_stream(chunks):
    import kaldi_native_fbank as knf

    online, frames = knf.OnlineMfcc(kaldi_native_options()), []
    for chunk in chunks:
        online.accept_waveform(RATE, chunk.tolist())
        frames += map(online.get_frame, range(len(frames), online.num_frames_ready))
    return frames


def _kaldi_native(audio):
    import kaldi_native_fbank as knf

    options, clips = kaldi_native_options(), []
    for clip in audio:
        online = knf.OnlineMfcc(options)
        online.accept_waveform(RATE, clip.tolist())
        clips.append(np.stack([online.get_frame(frame) for frame in range(online.num_frames_ready)], 1))
    return np.stack(clips)


def mfcc_peers(device):
    """Name -> (function of a batch, whether it is differentiable). Clamping to top_db is off where it can be."""
    theirs = torchaudio.transforms.MFCC(RATE, 13, melkwargs=FRAMING).to(device)
    like_torchaudio = compat.torchaudio.MFCC(RATE, 13, melkwargs=FRAMING)
    like_librosa, reflecting = compat.librosa.MFCC(**LIBROSA), compat.librosa.MFCC(**LIBROSA, pad_mode="reflect")
    peers = {
        "torchaudio": (theirs, like_torchaudio, True),
        "torchaudio, clip by clip": (
            lambda audio: torch.stack([theirs(clip) for clip in audio]),
            like_torchaudio,
            True,
        ),
        "torchaudio, compiled": (torch.compile(theirs), like_torchaudio, False),
    }
    if installed("nnAudio"):
        from nnAudio.features import MFCC

        peers["nnAudio"] = MFCC(**LIBROSA, top_db=None, verbose=False).to(device), reflecting, True
    if device == "cpu":
        if installed("auvux"):
            from auvux import dsp

            peers["auvux-dsp"] = dsp.MFCC(**LIBROSA, top_db=None), like_librosa, True
        if installed("specux"):
            import specux

            # specux takes a shorter window only as values, padded to the FFT's size.
            options = {**LIBROSA, "win_length": None, "window": np.pad(np.hanning(401)[:-1], 56).astype(np.float32)}
            peers["specux"] = (lambda audio: specux.feature.mfcc(audio, **options, top_db=None)), reflecting, True
        if installed("librosa"):
            import librosa

            peers["librosa"] = (lambda audio: librosa.feature.mfcc(y=audio.numpy(), **LIBROSA)), like_librosa, False
        if installed("kaldi_native_fbank"):
            peers["kaldi-native-fbank"] = _kaldi_native, compat.kaldi.MFCC(num_mel_bins=40), False
    probe = 0.1 * torch.randn(2, RATE, device=device)
    for name, (peer, ours, _) in peers.items():
        assert_agree(name, theirs(probe) if "compiled" in name else peer(probe), ours.to(device)(probe), 1e-2)
    return {name: (peer, differentiable) for name, (peer, _, differentiable) in peers.items()}


def plain_root_cepstrum(frontend):
    """The same mathematics as a learnable RootCepstrum, written as one would in plain PyTorch."""

    def features(audio):
        frames = audio.unfold(-1, frontend.win_length, frontend.hop_length)
        frames = (frames - 0.97 * torch.cat([frames[..., :1], frames[..., :-1]], -1)) * frontend.window
        energies = torch.fft.rfft(frames, frontend.n_fft).abs() @ frontend.filterbank()[0].T
        return (energies.clamp_min(1e-10) ** frontend.gamma @ frontend.matrix.T).mT

    return features


def whisper_peers():
    """transformers' extractor; the same steps on tensors, as OpenAI's own code takes them; and asrfront."""
    from transformers import WhisperFeatureExtractor

    extractor = WhisperFeatureExtractor()
    filters, window = torch.tensor(extractor.mel_filters.T, dtype=torch.float32), torch.hann_window(400)

    def on_tensors(audio):
        power = torch.stft(audio, 400, 160, window=window, return_complex=True)[..., :-1].abs() ** 2
        logs = (filters @ power).clamp_min(1e-10).log10()
        return (torch.maximum(logs, logs.amax((-2, -1), keepdim=True) - 8) + 4) / 4

    peers = {
        "transformers": lambda audio: extractor._torch_extract_fbank_features(audio.numpy()),
        "torch.stft": on_tensors,
        "torch.stft, clip by clip": lambda audio: torch.stack([on_tensors(clip) for clip in audio]),
    }
    if installed("asrfront"):
        from asrfront.whisper import log_mel_batch

        peers["asrfront"] = lambda audio: log_mel_batch(audio.numpy(), 80, False, torch.get_num_threads())
    return peers
