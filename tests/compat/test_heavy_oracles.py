"""Against packages too heavy for `make test`: `make elsewhere IN=oracles` installs them, and runs these."""

import numpy as np
import pytest
import torch

import torchcep
from tests.support import close
from torchcep import compat, stages

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"window_size": 0.025, "features": 80, "n_fft": 512, "pad_to": 0},
        {"window_size": 0.025, "features": 128, "pad_value": -1.0, "window": "hamming", "preemph": None},
        {"normalize": "all_features", "mag_power": 1.0, "mel_norm": None, "lowfreq": 50, "highfreq": 7000},
        {"normalize": "NA", "log_zero_guard_type": "clamp", "log_zero_guard_value": "eps", "window": "blackman"},
        {
            "sample_rate": 8000,
            "window_size": None,
            "n_window_size": 201,
            "n_fft": 255,
            "features": 24,
            "window": "bartlett",
        },
    ],
    ids=str,
)
def test_nemo(options, clips, batch, agree):
    from nemo.collections.asr import modules

    ours, theirs = (module.AudioToMelSpectrogramPreprocessor(**options).eval() for module in (compat.nemo, modules))
    ours.load_state_dict(theirs.state_dict())
    for audio, lengths in (batch, (clips[0][None], batch[1][:1])):
        found, expected = (
            ours(input_signal=audio, length=lengths),
            theirs(input_signal=audio.nan_to_num(), length=lengths),
        )
        agree("NeMo, log", found[0], expected[0], 1e-3)
        assert torch.equal(found[1], expected[1])


def test_nemos_featurizer_and_its_gradient(batch, agree):
    from nemo.collections.asr.parts.preprocessing import features

    audio, lengths = batch[0].nan_to_num().requires_grad_(), batch[1]
    ours, theirs = (
        module.FilterbankFeatures(use_grads=True).eval()(audio, lengths)[0] for module in (compat.nemo, features)
    )
    agree("NeMo, log", ours, theirs, 1e-3)
    weights = torch.randn_like(ours)
    close(*(torch.autograd.grad(each, audio, weights)[0] for each in (ours, theirs)), 1e-3)


@pytest.mark.parametrize(
    ("rate", "n_fft", "window", "hop", "bands", "f_max"),
    [(22050, 1024, 1024, 256, 80, 8000), (24000, 1024, 1024, 256, 100, None), (44100, 2048, 1200, 300, 128, None)],
)
def test_bigvgans_mel(rate, n_fft, window, hop, bands, f_max, clips, batch, agree):
    from bigvgan.meldataset import mel_spectrogram

    layer = compat.hifigan.LogMel(
        sample_rate=rate, n_fft=n_fft, win_length=window, hop_length=hop, n_mels=bands, f_max=f_max
    )
    for clip, features in zip(clips, layer(*batch), strict=True):
        expected = mel_spectrogram(clip[None], n_fft, bands, rate, hop, window, 0, f_max)[0]
        for ours in (layer(clip), features[:, : len(clip) // hop]):
            agree("BigVGAN, log", ours, expected, 1e-3)


def test_bigvgans_loss(speech):
    from bigvgan.loss import MultiScaleMelSpectrogramLoss

    target = speech[None, None, :24000]
    estimate = (0.7 * target + 0.01 * torch.randn_like(target)).requires_grad_()
    ours, theirs = (kind(24000)(estimate, target) for kind in (torchcep.MelLoss, MultiScaleMelSpectrogramLoss))
    close(ours, theirs, 1e-5)
    gradients = [torch.autograd.grad(loss, estimate)[0].flatten() for loss in (ours, theirs)]
    assert torch.cosine_similarity(*gradients, 0) > 0.9999


@pytest.mark.parametrize("padding", ["center", "same"])
def test_vocos(padding, clips, batch, agree):
    from vocos.feature_extractors import MelSpectrogramFeatures

    layer = torchcep.Fbank(
        sample_rate=24000, win_length=1024, hop_length=256, window="periodic_hann", preemphasis=0.0, power=1.0,
        filterbank="htk_hz", n_mels=100, f_min=0, floor=1e-7, conventions={"framing": padding},
    )  # fmt: skip
    for clip, features, frames in zip(clips, layer(*batch), layer.output_lengths(batch[1]), strict=True):
        for ours in (layer(clip), features[:, :frames]):
            agree("Vocos, log", ours, MelSpectrogramFeatures(padding=padding)(clip[None])[0], 1e-3)


@pytest.mark.parametrize(("frames", "stride", "bands"), [(7, 6, 80), (5, 1, 40), (4, 3, 24)])
def test_funasr(frames, stride, bands, batch, agree, tmp_path):
    from funasr.frontends.wav_frontend import WavFrontend

    size, rng = frames * bands, np.random.default_rng(0)
    shifts, factors = (" ".join(map(str, rng.uniform(*limits, size))) for limits in ((-15, -8), (0.1, 0.3)))
    (tmp_path / "am.mvn").write_text(
        f"<Nnet>\n<Splice> {size} {size}\n[ 0 ]\n<AddShift> {size} {size}\n<LearnRateCoef> 0 [ {shifts} ]\n"
        f"<Rescale> {size} {size}\n<LearnRateCoef> 0 [ {factors} ]\n</Nnet>\n"
    )
    further = [stages.Stack(frames, stride), stages.FixedNormalize.from_file(tmp_path / "am.mvn")]
    ours = compat.kaldi.Fbank(num_mel_bins=bands, window_type="hamming", scale=32768, stages=further)
    theirs = WavFrontend(str(tmp_path / "am.mvn"), n_mels=bands, lfr_m=frames, lfr_n=stride, dither=0.0)
    for audio, lengths in (batch, (batch[0][1:2], batch[1][1:2])):
        expected, counts = theirs(audio, lengths)
        agree("FunASR, log", ours(audio, lengths).mT, expected, 1e-3)
        assert ours.output_lengths(lengths).tolist() == counts.tolist()
