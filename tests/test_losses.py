import math

import auraloss
import pytest
import torch
import torchaudio

import torchcep
from tests.support import babble, close, every_instruction_set, running_on

pytestmark = pytest.mark.filterwarnings("ignore:.*all zero")


def on_torchaudio(estimate, target, rate, mag_weight=0):
    total = 0
    for size in (32, 64, 128, 256, 512, 1024, 2048):
        mel = torchaudio.transforms.MelSpectrogram(
            rate, size, hop_length=size // 4, n_mels=5 * size // 32, power=1.0, norm="slaney", mel_scale="slaney"
        ).to(estimate.dtype)
        total += (mel(estimate).clamp_min(1e-5).log10() - mel(target).clamp_min(1e-5).log10()).abs().mean()
        total += mag_weight * (mel(estimate) - mel(target)).abs().mean()
    return total


@pytest.mark.parametrize("rate", [16000, 44100])
def test_value_and_gradients_are_those_of_the_same_loss_on_torchaudio(rate, speech):
    target = speech[4000:20_000].view(2, 1, -1).clone().requires_grad_()
    # Louder in every band, so that no difference is near 0, where rounding would pick the gradient's sign.
    estimate = (1000 * torch.randn_like(target)).requires_grad_()
    ours, theirs = torchcep.MelLoss(rate)(estimate, target), on_torchaudio(estimate.double(), target.double(), rate)
    close(ours, theirs, 1e-5)
    for found, expected in zip(
        *(torch.autograd.grad(loss, [estimate, target]) for loss in (ours, theirs)), strict=True
    ):
        close(found, expected, 2e-3)


def test_a_close_estimate_has_the_same_value_and_direction(speech):
    target = speech[4000:20_000]
    estimate = (0.8 * target + 0.003 * torch.randn_like(target)).requires_grad_()
    ours, theirs = torchcep.MelLoss(24000)(estimate, target), on_torchaudio(estimate.double(), target.double(), 24000)
    close(ours, theirs, 1e-5)
    assert torch.cosine_similarity(*(torch.autograd.grad(loss, estimate)[0] for loss in (ours, theirs)), 0) > 0.9999


def test_the_mean_of_millions_of_terms_does_not_drift():
    target = torch.randn(16, 240_000)
    close(torchcep.MelLoss(24000, win_lengths=[32], n_mels=[5])(2 * target, target), math.log10(2), 1e-5)


@pytest.mark.parametrize(
    "loss", [torchcep.MelLoss(16000), torchcep.MelLoss(16000, mag_weight=2), torchcep.STFTLoss(floor=1e-3)]
)
def test_lengths_leave_the_padding_out(loss):
    estimate, target = babble(2, 1, 5000), babble(2, 1, 5000, seed=1)
    expected = loss(estimate[..., :3000], target[..., :3000])
    estimate[..., 3000:] = torch.nan
    close(loss(estimate, target, [3000, 3000]), expected, 1e-5)
    close(loss(estimate, target, [3000, 0]), loss(estimate[0, :, :3000], target[0, :, :3000]), 1e-5)


@pytest.mark.parametrize("loss", [torchcep.MelLoss(24000), torchcep.STFTLoss()])
def test_silence_half_precision_and_wrong_input(loss):
    loss, silence = loss.bfloat16(), torch.zeros(4000, dtype=torch.bfloat16, requires_grad=True)
    value = loss(silence, babble(4000))
    assert value.dtype == torch.float32 and torch.autograd.grad(value, silence)[0].isfinite().all()
    assert not loss.state_dict() and loss(babble(4000), babble(4000)) == 0
    with pytest.raises(ValueError, match="one length"):
        loss(torch.zeros(2, 1, 4000), torch.zeros(2, 4000))
    with pytest.raises(ValueError, match="2 win_lengths and 7 n_mels"):
        torchcep.MelLoss(16000, win_lengths=[256, 512])
    with pytest.raises(ValueError, match="2 n_ffts, 1 hop_lengths"):
        torchcep.STFTLoss([256, 512], [64])


def test_the_linear_term_is_dacs():
    estimate, target = babble(2, 1, 6000), babble(2, 1, 6000, seed=1)
    close(torchcep.MelLoss(24000, mag_weight=30)(estimate, target), on_torchaudio(estimate, target, 24000, 30), 1e-5)


@every_instruction_set
@pytest.mark.parametrize("sizes", [(), ((441, 64), (100, 9), (400, 64))], ids=str)
def test_the_stft_loss_has_auralosss_value_and_gradients(sizes, kernel):
    estimate, target = (3 * torch.randn(2, 2, 5001)).requires_grad_(), torch.randn(2, 2, 5001).requires_grad_()
    for log_weight in (0, 0.7):
        theirs = auraloss.freq.MultiResolutionSTFTLoss(*sizes, w_sc=2, w_log_mag=log_weight)(
            estimate.double(), target.double()
        )
        with running_on(kernel):
            ours = torchcep.STFTLoss(*sizes, convergence_weight=2, log_weight=log_weight)(estimate, target)
            gradients = [torch.autograd.grad(loss, [estimate, target]) for loss in (ours, theirs)]
        close(ours, theirs, 1e-5)
        for found, expected in zip(*gradients, strict=True):
            # The log's slope magnifies float32's rounding of a nearly empty bin, in auraloss too.
            assert (found - expected).norm() < (1e-2 if log_weight else 1e-4) * expected.norm()


def test_the_stft_loss_on_speech_with_silence_and_at_no_error(speech):
    target = torch.cat([speech[4000:20_000], torch.zeros(4000)])[None, None]
    estimate = (0.8 * target + 0.003 * torch.randn_like(target)).requires_grad_()
    ours, theirs = (
        torchcep.STFTLoss()(estimate, target),
        auraloss.freq.MultiResolutionSTFTLoss()(estimate.double(), target.double()),
    )
    close(ours, theirs, 1e-5)
    assert torch.cosine_similarity(*(torch.autograd.grad(loss, estimate)[0] for loss in (ours, theirs)), 2) > 0.9999
    assert not torch.autograd.grad(torchcep.STFTLoss()(estimate, estimate.detach()), estimate)[0].any()
