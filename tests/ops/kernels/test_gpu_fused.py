"""The compiled PTX of the fused operation, through each back end's own launcher, against the reference in float64."""

import itertools

import pytest
import torch

import torchcep
from tests.gpu.counting import without_running
from tests.gpu.process import on_stand_in
from tests.ops.dispatch.test_fused import operands_for, results
from tests.support import babble, close, sampled, usually
from torchcep.ops.dispatch.operations import fused
from torchcep.ops.kernels.cuda.source import TILINGS
from torchcep.ops.reference import fused as reference
from torchcep.ops.settings import BOX_COX, LOG, NONE, REFLECT, ROOT, SYMMETRIC, ZEROS, Settings


def setup(n_fft, win, hop, padding, compression, power, *, remove_dc=False, over_signal=False, left=None):
    framing = (win // 2, hop) if left is None else (left, hop - win)
    return Settings(
        win, hop, n_fft, *framing, padding, remove_dc, compression, 0.97, power, 0.5, over_signal, 0.3, 0.4, 4.3
    )


# With the bands and the features.
SETUPS = {
    256: (setup(256, 200, 80, REFLECT, BOX_COX, 1.0, remove_dc=True), 18, 19),
    400: (setup(400, 400, 160, SYMMETRIC, ROOT, 1.5, over_signal=True), 21, 0),
    512: (setup(512, 401, 450, ZEROS, LOG, 2.0, left=-3), 70, 3),
    1024: (setup(1024, 409, 160, ZEROS, NONE, 2.0, over_signal=True), 5, 0),
    2048: (setup(2048, 2048, 512, REFLECT, LOG, 1.0), 5, 2),
}


def assert_matches_reference(backend, operands, settings, view=lambda waveform: waveform):
    with torchcep.use_backend("reference"):
        expected = results(operands, settings, dtype=torch.float64, view=view)
    with torchcep.use_backend(backend):
        found = results(operands, settings, view=view)
    for ours, truth in zip(found, expected, strict=True):
        close(ours, truth, 2e-4)


def padded_operands(settings, bands, features):
    """Two tiles and a bit, an item shorter than the reflection, and an empty one. The padding is NaN."""
    samples = (TILINGS[settings.n_fft][0] + 1) * settings.hop_length + settings.win_length
    lengths = [2**40, settings.win_length // 3, -7]
    operands = operands_for(settings, 3, samples, lengths, bands, features)
    operands.waveform[1, lengths[1] :] = operands.waveform[2] = torch.nan
    return operands


@pytest.mark.parametrize(
    ("backend", "n_fft"),
    usually(itertools.product(("cuda", "triton"), SETUPS), ("cuda", 256), ("cuda", 400), ("triton", 256)),
)
@on_stand_in
def test_values_and_every_gradient(gpu, backend, n_fft):
    settings, bands, features = SETUPS[n_fft]
    if backend == "triton":
        # Its kernels walk the bands one by one, which takes the simulator long.
        bands = min(bands, 5)
    assert_matches_reference(backend, padded_operands(settings, bands, features), settings)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("n_fft", "padding"),
    sampled(itertools.product(TILINGS, (ZEROS, REFLECT, SYMMETRIC)), (256, SYMMETRIC), (400, ZEROS), (512, REFLECT)),
)
@on_stand_in
def test_each_size_with_each_padding_and_filter(gpu, n_fft, padding):
    for number, options in enumerate(({}, {"remove_dc": True}, {"over_signal": True})):
        compression, power = (number + padding) % 4, (2.0, 1.0, 0.7)[(number + 2 * padding) % 3]
        settings = setup(n_fft, n_fft - 7 * number, n_fft // (number + 1) + 5, padding, compression, power, **options)
        assert_matches_reference("cuda", padded_operands(settings, 9, 4 * number), settings)


@pytest.mark.exhaustive
@on_stand_in
def test_strided_input_and_blocks_that_take_several_tiles(gpu, monkeypatch):
    monkeypatch.setattr("torchcep.ops.kernels.cuda.fused._MOST_SUMMING_BLOCKS", 2)
    settings, bands, features = SETUPS[256]
    views = (lambda x: x.mT.contiguous().mT, lambda x: torch.cat([x, x], 1)[:, 1401:], lambda x: x[:1].expand_as(x))
    for view in views:
        assert_matches_reference("cuda", operands_for(settings, 3, 1401, None, bands, features), settings, view)
    assert {launch.blocks for launch in gpu.launches if launch.name == "fused_backward"} == {2}


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@on_stand_in
def test_half_input_is_read_exactly(gpu, dtype):
    settings = setup(256, 256, 256, ZEROS, NONE, 1.0, left=0)._replace(spectrum_epsilon=0.0)
    # Subnormal, ordinary and the largest halves; then one that is infinite.
    waveform = (torch.tensor([[1e-6], [1.0], [6e4], [1.0]]) * (2 * torch.rand(4, 256) - 1)).to(dtype)
    waveform[3, 9] = torch.inf
    operands = operands_for(settings, 4, 256, features=0)._replace(waveform=waveform)
    with torchcep.use_backend("cuda"):
        features = fused(operands, settings)
    for ours, theirs in zip(features[:3], reference.fused(operands, settings), strict=False):
        close(ours, theirs, 1e-5)
    assert not features[3].isfinite().any()


@on_stand_in
def test_nothing_to_do_launches_nothing_and_gives_zero_gradients(gpu):
    frontend = torchcep.from_config("words")
    for shape in ((0, 4000), (2, 100)):
        features = frontend(torch.zeros(shape))
        assert not any(grad.any() for grad in torch.autograd.grad(features.sum(), list(frontend.parameters())))
    assert all(launch.blocks for launch in gpu.launches)


@on_stand_in
def test_backward_runs_at_most_three_times_the_instructions_of_forward(gpu):
    frontend, audio = torchcep.MFCC(n_mels=40), babble(1, 41_200).requires_grad_()
    frontend(audio[:, :400]).sum().backward()
    gpu.launches.clear()
    (grad,) = torch.autograd.grad(frontend(audio).sum(), audio)
    forward, *backward = (launch.warp_instructions for launch in gpu.launches)
    assert len(backward) == 2 and sum(backward) <= 3 * forward
    close(grad, torch.autograd.grad(frontend(audio.double()).sum(), audio)[0], 2e-4)


@pytest.mark.parametrize("options", [{"padding": REFLECT}, {"padding": ZEROS, "over_signal": True}], ids=str)
@on_stand_in
def test_the_gradient_of_samples_far_from_both_ends(gpu, options):
    settings = setup(256, 200, 80, compression=LOG, power=2.0, **options)
    assert_matches_reference("cuda", operands_for(settings, 2, 8500, [8500, 6160], 3, 0), settings)


@pytest.mark.parametrize("n_fft", usually((512, 1024, 2048), 1024))
@on_stand_in
def test_the_fft_has_no_bank_conflicts(gpu, n_fft):
    settings, bands, features = SETUPS[n_fft]
    with torchcep.use_backend("cuda"):
        fused(operands_for(settings, 1, 9 * n_fft, None, bands, features), settings)
    assert gpu.launches[-1].pair_conflicts == 0, gpu.launches[-1]


@on_stand_in
def test_bare_mfcc_moves_800_bytes_and_runs_900_instructions_a_frame_at_most(gpu):
    frontend, audio, lengths = torchcep.MFCC(n_mels=40), babble(1, 64_000), torch.tensor([64_000])
    features = frontend(audio, lengths)
    launch, frames = gpu.launches[-1], features.shape[-1]
    assert launch.name == "fused_forward"
    assert 640 < launch.moved_bytes / frames <= 800 and launch.warp_instructions / frames <= 900
    close(features, frontend(audio.double()), 1e-5)


@on_stand_in
def test_varying_lengths_need_few_fft_plans(gpu, monkeypatch):
    rows, rfft = set(), torch.fft.rfft
    monkeypatch.setattr(torch.fft, "rfft", lambda frames: rows.add(len(frames)) or rfft(frames))
    frontend = torchcep.MFCC(win_length=16, hop_length=8, n_mels=3, n_ceps=2, f_min=0)
    with without_running(gpu), torchcep.use_backend("triton"):
        for batch, frames in itertools.product((4, 7), range(128, 293, 3)):
            frontend(torch.zeros(batch, 8 * frames + 8))
    assert sorted(rows) == [512, 640, 768, 896, 1024, 1280, 1536, 1792, 2048]
