"""Other tools' numbers on real speech: 1e-3 for logs, 1e-2 for decibels."""

import struct

import kaldi_native_fbank as knf
import librosa
import numpy as np
import pytest
import soundfile
import torch
import torchaudio

from torchcep import compat, stages

pytestmark = pytest.mark.filterwarnings("ignore:.*(empty|all zero)")


def decibels(energies):
    """Down to 80 dB below the peak, the range that these tools themselves keep."""
    energies = torch.as_tensor(energies)
    return 10 * energies.clamp_min(1e-8 * energies.max()).log10()


SPECTROGRAMS = [
    {},
    {"n_fft": 512, "win_length": 400, "hop_length": 160},
    {"n_fft": 1024, "win_length": 801, "center": False, "power": 1.0},
    {"n_fft": 600, "pad": 37, "normalized": True, "window_fn": torch.hamming_window, "wkwargs": {"periodic": False}},
    {"n_fft": 441, "pad_mode": "constant", "normalized": "frame_length", "power": 1.5},
]
MELS = [{}, {"n_mels": 40, "f_min": 60.0, "f_max": 7000.0}, {"n_mels": 80, "norm": "slaney", "mel_scale": "slaney"}]


@pytest.mark.parametrize("spectrogram", SPECTROGRAMS)
@pytest.mark.parametrize("mel", MELS)
def test_torchaudio_mel_spectrogram_and_mfcc(speech, agree, spectrogram, mel):
    options, audio = {**spectrogram, **mel}, speech[None]
    ours, theirs = (module.MelSpectrogram(**options)(audio) for module in (compat.torchaudio, torchaudio.transforms))
    agree("torchaudio MelSpectrogram, dB", decibels(ours), decibels(theirs), 1e-2)
    for name, extra, tolerance in (("dB", {}, 1e-2), ("log", {"log_mels": True, "n_mfcc": 13}, 1e-3)):
        ours, theirs = (
            module.MFCC(melkwargs=options, **extra)(audio) for module in (compat.torchaudio, torchaudio.transforms)
        )
        agree(f"torchaudio MFCC, {name}", ours, theirs, tolerance)


@pytest.mark.parametrize("spectrogram", SPECTROGRAMS)
def test_torchaudio_lfcc(speech, agree, spectrogram):
    for name, extra, tolerance in (
        ("dB", {"n_filter": 20, "n_lfcc": 20, "norm": None}, 1e-2),
        ("dB", {}, 1e-2),
        ("log", {"log_lf": True, "f_max": 4000.0, "n_filter": 60}, 1e-3),
    ):
        ours, theirs = (
            module.LFCC(speckwargs=spectrogram, **extra)(speech)
            for module in (compat.torchaudio, torchaudio.transforms)
        )
        agree(f"torchaudio LFCC, {name}", ours, theirs, tolerance)


KALDI = [
    {},
    {"snip_edges": False, "use_energy": True, "energy_floor": 0.0},
    {"use_energy": True, "htk_compat": True, "raw_energy": False, "window_type": "hamming"},
    {"htk_compat": True, "remove_dc_offset": False, "preemphasis_coefficient": 0.0, "window_type": "hanning"},
    {"num_mel_bins": 40, "low_freq": 64.0, "high_freq": -400.0, "window_type": "blackman", "blackman_coeff": 0.4},
    {
        "round_to_power_of_two": False,
        "frame_length": 20.0,
        "frame_shift": 25.0,
        "snip_edges": False,
        "window_type": "rectangular",
    },
    {"sample_frequency": 8000.0},
]
ONLY_TORCHAUDIO = [
    {"vtln_warp": 0.9, "subtract_mean": True},
    {"vtln_warp": 1.15, "vtln_low": 200.0, "vtln_high": 6000.0, "channel": 1},
    # Knees that cross once warped: upwards, and so that the edges fold.
    {"vtln_warp": 1.3, "vtln_low": 2000.0, "vtln_high": 2200.0},
    {"vtln_warp": 0.5, "vtln_low": 2000.0, "vtln_high": 2200.0},
]


@pytest.mark.parametrize("options", KALDI + ONLY_TORCHAUDIO)
@pytest.mark.parametrize("level", [1, 32768])
@pytest.mark.parametrize("function", ["fbank", "mfcc"])
def test_torchaudios_kaldi_functions(speech, agree, function, level, options):
    audio = level * torch.stack([speech, speech.flip(0)])
    # In float32 the oracle's own rounding, which varies with the processor, takes up half of the limit.
    ours = getattr(compat.kaldi, function)(audio, **options)
    theirs = getattr(torchaudio.compliance.kaldi, function)(audio.double(), **options)
    agree(f"torchaudio kaldi.{function}, log", ours, theirs, 1e-3)


@pytest.mark.parametrize(
    "options", [{"num_mel_bins": 80}, {"use_power": False}, {"use_log_fbank": False, "use_energy": True}]
)
def test_the_options_of_fbank_alone(speech, agree, options):
    # At 80 bins some filters hold one FFT bin, and there torchaudio's float32 is 1.2e-3 from its own float64.
    ours = compat.kaldi.fbank(32768 * speech[None], **options)
    theirs = torchaudio.compliance.kaldi.fbank(32768 * speech[None].double(), **options)
    if "use_log_fbank" in options:
        ours, theirs = ours.log(), theirs.log()
    # A float32 FFT rounds in proportion to the frame's peak, so a bin 89 dB below it is right only by chance.
    lowest = theirs.amax(1, keepdim=True) - 8 * np.log(10)
    ours, theirs = ours.maximum(lowest), theirs.maximum(lowest)
    agree("torchaudio kaldi.fbank, log", ours, theirs, 1e-3)


KNF_NAMES = {
    "frame_length": "frame_length_ms",
    "frame_shift": "frame_shift_ms",
    "sample_frequency": "samp_freq",
    "preemphasis_coefficient": "preemph_coeff",
    "num_mel_bins": "num_bins",
}


@pytest.mark.parametrize("model", ["wespeaker", "BEATs"])
def test_models_that_call_torchaudios_kaldi_function(model, clips, batch, agree):
    options = (
        {"num_mel_bins": 80, "window_type": "hamming", "subtract_mean": True}
        if model == "wespeaker"
        else {"num_mel_bins": 128}
    )
    mean, std = (0.0, 1.0) if model == "wespeaker" else (15.0, 13.0)
    layer = compat.kaldi.Fbank(scale=32768, stages=[stages.FixedNormalize(mean, std)], **options)
    for clip, features in zip(clips, layer(*batch), strict=True):
        expected = (torchaudio.compliance.kaldi.fbank(32768 * clip[None].double(), **options).T - mean) / std
        for ours in (layer(clip), features[:, : expected.shape[1]]):
            agree("torchaudio kaldi.fbank, log", ours, expected, 1e-3)


@pytest.mark.parametrize("options", KALDI)
@pytest.mark.parametrize("kind", ["Fbank", "Mfcc"])
def test_kaldi_native_fbank_on_16_bit_values(speech, agree, kind, options):
    theirs = getattr(knf, f"{kind}Options")()
    for name, value in {"dither": 0.0, "use_energy": False, "energy_floor": 1.0, **options}.items():
        name = KNF_NAMES.get(name, name)
        setattr(next(part for part in (theirs, theirs.frame_opts, theirs.mel_opts) if hasattr(part, name)), name, value)
    online = getattr(knf, f"Online{kind}")(theirs)
    online.accept_waveform(theirs.frame_opts.samp_freq, (32768 * speech).tolist())
    online.input_finished()
    expected = np.array([online.get_frame(frame) for frame in range(online.num_frames_ready)])
    agree(
        f"kaldi-native-fbank {kind.lower()}, log",
        getattr(compat.kaldi, kind.lower())(speech[None], scale=32768, **options),
        expected,
        1e-3,
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sr": 16000, "n_fft": 512, "win_length": 400, "hop_length": 160, "n_mels": 40, "htk": True},
        {
            "sr": 16000,
            "n_fft": 400,
            "hop_length": None,
            "center": False,
            "window": "hamming",
            "n_mels": 64,
            "power": 1.0,
        },
        {
            "sr": 16000,
            "n_fft": 1001,
            "win_length": 800,
            "pad_mode": "reflect",
            "window": ("kaiser", 5.0),
            "fmin": 50,
            "fmax": 7600,
        },
        {"pad_mode": "symmetric", "window": np.blackman, "fmin": 1200},
    ],
)
def test_librosa(speech, agree, options):
    for norm in ("slaney", None, 1, np.inf):
        ours, theirs = (
            module.melspectrogram(y=speech.numpy(), norm=norm, **options)
            for module in (compat.librosa, librosa.feature)
        )
        assert isinstance(ours, np.ndarray) and ours.dtype == theirs.dtype
        agree("librosa melspectrogram, dB", decibels(ours), decibels(theirs), 1e-2)
    for extra in ({}, {"n_mfcc": 13, "lifter": 22, "mel_norm": None}, {"norm": None}):
        ours, theirs = (
            module.mfcc(y=speech.numpy(), **extra, **options) for module in (compat.librosa, librosa.feature)
        )
        agree("librosa mfcc, dB", ours, theirs, 1e-2)


@pytest.mark.parametrize("n_mels", [80, 128])
@pytest.mark.parametrize("seconds", [10, 30])
def test_whisper(speech, agree, n_mels, seconds):
    from transformers import WhisperFeatureExtractor

    audio = speech.repeat(9)[3000 : 3000 + 16000 * seconds]
    audio = torch.nn.functional.pad(audio, (0, 16000 * seconds - len(audio)))
    theirs = WhisperFeatureExtractor(feature_size=n_mels, chunk_length=seconds)(audio.numpy(), sampling_rate=16000)
    ours = compat.whisper.LogMel(n_mels)(audio)
    assert ours.shape == (n_mels, 100 * seconds)
    agree("Whisper in transformers, log", ours, theirs.input_features[0], 1e-3)


@pytest.mark.parametrize(
    ("config", "output"),
    [(f"fbank{n}", f"fbank_htk.{n}") for n in range(1, 5)] + [(f"hcopy{n}", f"fea_htk.{n}") for n in range(1, 7)],
)
def test_htks_own_outputs(data, agree, config, output):
    stored = (data / f"htk/test.wav.{output}").read_bytes()
    frames, _, _, kind = struct.unpack(">iihh", stored[:12])
    layer = compat.htk.from_config(data / f"htk/{config}.conf")
    ours = layer(torch.from_numpy(soundfile.read(data / "htk/test.wav", dtype="int16")[0]))
    assert layer.parameter_kind == kind
    agree("HTK 3.4's HCopy, log", ours.T, np.frombuffer(stored[12:], ">f4").reshape(frames, -1).astype(float), 1e-3)
