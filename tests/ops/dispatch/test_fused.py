"""One suite of values and gradients for every kernel, against the reference in float64."""

import itertools
import math
import sys

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchcep
from tests.support import TRITON_DEVICE, babble, close, on_triton, running_on
from torchcep.ops.dispatch.operations import fused
from torchcep.ops.kernels.cpu import native
from torchcep.ops.kernels.cpu.backend import has_fft_of
from torchcep.ops.reference import fused as reference
from torchcep.ops.settings import BOX_COX, LOG, NONE, REFLECT, ROOT, SYMMETRIC, ZEROS, Operands, Settings
from torchcep.ops.specs.fused import Fused

every_kernel = pytest.mark.parametrize("kernel", [*native.INSTRUCTION_SETS, on_triton("triton")])
# For the tests that take Triton's interpreter long. test_gpu_fused.py runs its compiled code.
usually_native = pytest.mark.parametrize(
    "kernel", [*native.INSTRUCTION_SETS, on_triton("triton", marks=[pytest.mark.exhaustive])]
)
BASE = Settings(20, 7, 24, 10, 7, REFLECT, True, ROOT, 0.97, 2.0, 1e-10)


def operands_for(setup, batch=2, samples=90, lengths=None, bands=5, features=3):
    first = torch.randint(setup.n_bins, (bands,))
    return Operands(
        torch.randn(batch, samples),
        None if lengths is None else torch.tensor(lengths),
        torch.rand(setup.win_length) + 0.5,
        torch.rand(bands, setup.n_bins) + 0.1,
        torch.stack([first - 2, first + torch.randint(3, 40, (bands,))], 1),
        10 ** (-3 * torch.rand(bands)) if setup.compression >= ROOT else None,
        torch.randn(features, bands) if features else None,
    )


def differentiable(operands):
    return [operands.waveform, operands.weights, operands.exponents, operands.matrix]


def results(operands, setup, device="cpu", dtype=torch.float32, view=lambda waveform: waveform):
    def leaf(tensor):
        return tensor.to(device, dtype, copy=True).requires_grad_() if tensor.is_floating_point() else tensor.to(device)

    leaves = Operands(*(None if tensor is None else leaf(tensor) for tensor in operands))
    features = fused(leaves._replace(waveform=view(leaves.waveform), window=leaves.window.detach()), setup)
    grad = torch.arange(features.numel(), device=device).view_as(features).cos().to(dtype)
    return [features, *torch.autograd.grad(features, [t for t in differentiable(leaves) if t is not None], grad)]


def assert_matches_reference(kernel, operands, setup, view=lambda waveform: waveform):
    with torchcep.use_backend("reference"):
        expected = results(operands, setup, dtype=torch.float64, view=view)
    with running_on(kernel) as device:
        found = results(operands, setup, device, view=view)
    for ours, truth in zip(found, expected, strict=True):
        close(ours, truth, 2e-4)


@st.composite
def cases(draw, largest):
    n_fft = draw(st.sampled_from([size for size in range(6, largest + 1) if has_fft_of(size)]))
    win, hop = draw(st.integers(5, n_fft)), draw(st.integers(n_fft // 6, n_fft + 9))
    left_padding, count_offset = draw(
        st.sampled_from([(0, hop - win), (win // 2, hop), (win // 2 - hop // 2, hop // 2), (-3, hop - n_fft)])
    )
    over_signal = draw(st.booleans())
    setup = Settings(
        *(win, hop, n_fft, left_padding, count_offset),
        padding=draw(st.sampled_from([ZEROS, REFLECT, SYMMETRIC])),
        remove_dc=draw(st.booleans()) and not over_signal,
        compression=draw(st.sampled_from([NONE, LOG, ROOT, BOX_COX])),
        preemphasis=draw(st.sampled_from([0.0, 0.97])),
        power=draw(st.sampled_from([2.0, 1.0, 1.5])),
        # High enough to be reached, and to keep float32's rounding of a near-empty band out of the logs.
        floor=0.5,
        signal_preemphasis=over_signal,
        spectrum_epsilon=draw(st.sampled_from([0.0, 0.3])),
        energy_epsilon=draw(st.sampled_from([0.0, 0.4])),
        scale=draw(st.sampled_from([1.0, 4.3])),
    )
    samples = draw(st.integers(0, win + 20 * hop))
    lengths = draw(
        st.lists(st.sampled_from([0, samples, samples // 2, min(samples, win // 3 + 4)]), min_size=1, max_size=3)
    )
    torch.manual_seed(draw(st.integers(0, 1000)))
    sizes = draw(st.integers(1, 18)), draw(st.sampled_from([0, 1, 13, 19]))
    operands = operands_for(setup, len(lengths), samples, lengths if draw(st.booleans()) else None, *sizes)
    views = [
        lambda x: x,
        lambda x: x.mT.contiguous().mT,
        lambda x: torch.cat([x, x], 1)[:, samples:],
        lambda x: x[:1].expand_as(x),
    ]
    return operands, setup, draw(st.sampled_from(views))


@usually_native
def test_values_and_gradients_over_sizes_lengths_and_strides(kernel):
    @settings(max_examples=15 if kernel == "triton" else 150)
    @given(cases(largest=160 if kernel == "triton" else 1024))
    def check(case):
        assert_matches_reference(kernel, *case)

    check()


@pytest.mark.parametrize("kernel", native.INSTRUCTION_SETS)
def test_every_size_with_factors_2_3_5_and_7_is_native(kernel):
    powers = ([prime**power for power in range(17)] for prime in (2, 3, 5, 7))
    sizes = sorted(size for size in map(math.prod, itertools.product(*powers)) if 2 <= size <= 65_536)
    assert sizes == list(filter(has_fft_of, range(70_000)))
    tried = [size for size in sizes if size <= 4096] + [8192, 16_807, 39_366, 48_000, 62_500, 65_536]
    # The kernel leaves out the zeros that follow a window of a half, or of 25 in 32.
    shortened = [(size, size * part // 32 + more) for size in (32, 96, 512) for part in (16, 25) for more in (0, 1)]
    for size, window in [*zip(tried, tried, strict=True), *shortened]:
        setup = BASE._replace(
            win_length=window, hop_length=size, n_fft=size, left_padding=0, count_offset=0, compression=NONE
        )
        operands = operands_for(setup, 1, 2 * size, bands=2)
        assert_matches_reference(
            kernel, operands._replace(spans=torch.tensor([[0, size], [size // 5, size // 3 + 1]])), setup
        )


@pytest.mark.parametrize("padding", [ZEROS, REFLECT])
@pytest.mark.parametrize("lengths", [[0, 0], [1792, 1785, 0, 9000, 3, 1799, 0], [0, 5, 7000]])
def test_every_sample_of_the_gradient_is_written(padding, lengths, monkeypatch):
    # Each run of 256 frames clears its own part. These begin at an item's start, next to its ends, and within it.
    monkeypatch.setattr(torch.Tensor, "new_empty", lambda tensor, *shape: torch.empty(*shape).fill_(torch.nan))
    setup = BASE._replace(padding=padding, floor=0.1)
    assert_matches_reference(native.instruction_set(), operands_for(setup, len(lengths), 9000, lengths), setup)


@pytest.mark.parametrize("kernel", native.INSTRUCTION_SETS)
def test_removing_the_mean_leaves_nothing_of_a_constant(kernel):
    setup = BASE._replace(win_length=81, n_fft=162, compression=NONE)
    operands = operands_for(setup, features=0)._replace(waveform=torch.full((2, 300), 0.2072))
    with running_on(kernel):
        assert not fused(operands, setup).any()


@usually_native
@pytest.mark.parametrize("padding", [ZEROS, REFLECT, SYMMETRIC])
def test_items_shorter_than_the_reflection(kernel, padding):
    setup = BASE._replace(padding=padding, remove_dc=False, floor=0.1)
    assert_matches_reference(kernel, operands_for(setup, 4, 30, [1, 2, 5, 30]), setup)


@usually_native
def test_work_cut_into_runs_and_pieces(kernel, monkeypatch):
    if kernel == "triton":
        monkeypatch.setattr("torchcep.ops.kernels.triton.fused.PIECE_VALUES", 26 * 9)
    samples = 150 if kernel == "triton" else 9000
    assert_matches_reference(kernel, operands_for(BASE, 2, samples, [samples, samples // 2 + 3], bands=2), BASE)
    assert_matches_reference(kernel, operands_for(BASE, 5, 24, [24, 9, 0, 17, 24], bands=2), BASE)


@every_kernel
@pytest.mark.parametrize("padding", [ZEROS, REFLECT])
def test_the_signals_preemphasis_with_both_epsilons_and_a_scale(kernel, padding):
    setup = BASE._replace(
        padding=padding,
        remove_dc=False,
        signal_preemphasis=True,
        power=1.0,
        spectrum_epsilon=2.0,
        energy_epsilon=9.0,
        scale=3.0,
    )
    samples = 60 if kernel == "triton" else 4000
    assert_matches_reference(kernel, operands_for(setup, 3, samples, [samples, 31, 2], bands=2), setup)


@every_kernel
def test_spans_and_lengths_out_of_range_are_clamped(kernel):
    spans = torch.tensor([[-(2**62), 2**62], [9, 3], [2**40, 2**41], [-5, -1], [0, 0]])
    assert_matches_reference(kernel, operands_for(BASE, 3, 40, [2**62, -7, 41])._replace(spans=spans), BASE)


@every_kernel
@pytest.mark.parametrize("wanted", ["waveform", "weights", "exponents", "matrix"])
def test_one_gradient_alone_equals_that_of_all(kernel, wanted):
    operands = operands_for(BASE, 1, 40, bands=2)
    expected = results(operands, BASE, dtype=torch.float64)[
        1 + ["waveform", "weights", "exponents", "matrix"].index(wanted)
    ]
    with running_on(kernel) as device:
        moved = Operands(*(None if tensor is None else tensor.to(device) for tensor in operands))
        leaf = getattr(moved, wanted).requires_grad_()
        features = fused(moved, BASE)
        features.backward(torch.arange(features.numel(), device=device).view_as(features).cos())
    close(leaf.grad, expected)


@usually_native
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_input_is_computed_in_float32(kernel, dtype):
    operands = operands_for(BASE)
    loud = (1000 * operands.waveform).to(dtype)
    with running_on(kernel) as device:
        moved = Operands(
            *(None if tensor is None else tensor.to(device) for tensor in operands._replace(waveform=loud))
        )
        features = fused(moved._replace(waveform=moved.waveform.requires_grad_()), BASE)
        assert torch.autograd.grad(features.sum(), moved.waveform)[0].dtype == dtype
    assert features.dtype == torch.float32
    close(features, reference.fused(operands._replace(waveform=loud.float()), BASE))


@every_kernel
def test_nan_is_passed_on_within_an_item_and_ignored_in_its_padding(kernel):
    setup = BASE._replace(compression=LOG)
    operands = operands_for(setup, 2, 60, [60, 30])
    operands.waveform[:, 50] = torch.nan
    with running_on(kernel):
        device = TRITON_DEVICE if kernel == "triton" else "cpu"
        features, grad, *_ = results(operands, setup, device)
    assert features[0, :, 7].isnan().all() and features[0, :, 0].isfinite().all()
    assert features[1].isfinite().all() and grad[1].isfinite().all()


@every_kernel
@pytest.mark.parametrize(
    "damage",
    [
        {"window": torch.ones(3)},
        {"weights": torch.ones(5, 4)},
        {"spans": torch.zeros(2, 2, dtype=torch.int64)},
        {"spans": torch.zeros(5, 2, dtype=torch.int8)},
        {"exponents": None},
        {"exponents": torch.ones(1)},
        {"matrix": torch.ones(3, 2)},
        {"lengths": torch.tensor([5])},
    ],
    ids=str,
)
def test_tensors_of_the_wrong_size_never_reach_a_kernel(kernel, damage):
    with running_on(kernel) as device, pytest.raises(ValueError, match=next(iter(damage))):
        fused(Operands(*(None if t is None else t.to(device) for t in operands_for(BASE)._replace(**damage))), BASE)


@pytest.mark.parametrize("kernel", native.INSTRUCTION_SETS)
@pytest.mark.parametrize("changes", [{}, {"hop_length": 23}, {"remove_dc": False, "signal_preemphasis": True}])
def test_int16_is_read_where_it_lies(kernel, changes):
    setup = BASE._replace(**changes)
    operands = operands_for(setup, 5, 700, [700, 0, 33, 9, 421])
    samples = torch.randint(-32768, 32768, (5, 900), dtype=torch.int16)[:, 100:800]
    with running_on(kernel), torch.profiler.profile(profile_memory=True) as profile:
        found = fused(operands._replace(waveform=samples), setup)
    assert max(event.cpu_memory_usage for event in profile.events()) == found.nbytes
    with running_on(kernel):
        close(found, fused(operands._replace(waveform=samples / 32768), setup), 1e-6)


@every_kernel
def test_frames_of_many_short_items_share_a_tile(kernel):
    lengths = torch.randint(0, 25, (5 if kernel == "triton" else 400,)).tolist()
    assert_matches_reference(kernel, operands_for(BASE, len(lengths), 24, lengths), BASE)


@pytest.mark.parametrize("kernel", native.INSTRUCTION_SETS)
@pytest.mark.parametrize("win_length", [31, 32, 33])
def test_a_window_of_about_half_the_fft(kernel, win_length):
    setup = BASE._replace(win_length=win_length, n_fft=64)
    assert_matches_reference(kernel, operands_for(setup, samples=300), setup)


def test_threads_change_no_bit():
    operands = operands_for(BASE, 3, 40_000, [40_000, 9000, 25_000])
    alone = results(operands, BASE)
    torch.set_num_threads(3)
    assert native.kernel.thread_pool() == "OpenMP" or sys.platform == "darwin"
    assert all(map(torch.equal, results(operands, BASE), alone))


@pytest.mark.parametrize(("compression", "power"), [(NONE, 2.0), (LOG, 1.0), (ROOT, 1.5), (BOX_COX, 2.0)])
def test_reference_passes_gradcheck_twice_over(compression, power):
    setup = Settings(6, 4, 8, 3, 4, REFLECT, True, compression, 0.97, power, 1e-10)
    operands = operands_for(setup._replace(compression=ROOT), 2, 11, [11, 7], bands=3, features=2)

    def operation(waveform, weights, exponents, matrix):
        return reference.fused(
            Operands(waveform, operands.lengths, operands.window.double(), weights, operands.spans, exponents, matrix),
            setup,
        )

    inputs = [tensor.double().requires_grad_() for tensor in differentiable(operands)]
    assert torch.autograd.gradcheck(operation, inputs)
    assert torch.autograd.gradgradcheck(operation, inputs, fast_mode=True)


def test_registration_passes_opcheck():
    operands = operands_for(BASE, lengths=[90, 40])
    for tensor in differentiable(operands):
        tensor.requires_grad_()
    arguments = repr(Fused.of(operands, BASE)), "native", list(operands), [True] * len(operands)
    verdicts = torch.library.opcheck(torch.ops.torchcep.operation, arguments)
    assert set(verdicts.values()) == {"SUCCESS"}


@pytest.mark.parametrize("backend", ["native", on_triton("triton", marks=[pytest.mark.exhaustive])])
def test_training_follows_the_references_loss(backend):
    def losses(name, device):
        torch.manual_seed(0)
        frontend = torchcep.RootCepstrum(
            n_mels=6, n_ceps=4, n_fft=128, win_length=100, learn_gamma=True, learn_edges=True
        )
        model = torch.nn.Sequential(frontend, torch.nn.Flatten(), torch.nn.Linear(20, 3)).to(device)
        optimizer = torch.optim.Adam(model.parameters(), 0.02)
        for _ in range(4):
            with torchcep.use_backend(name):
                loss = torch.nn.functional.cross_entropy(
                    model(babble(3, 800).to(device)), torch.arange(3, device=device)
                )
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            yield loss.item()

    expected = list(losses("reference", "cpu"))
    assert expected[-1] < expected[0]
    close(list(losses(backend, TRITON_DEVICE if backend == "triton" else "cpu")), expected)
