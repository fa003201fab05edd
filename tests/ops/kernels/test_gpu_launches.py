"""How many launches a front-end takes, and what they ask of a GPU."""

import collections
import json
from types import SimpleNamespace

import pytest
import torch

import torchcep
from tests import cases
from tests.gpu.counting import count_passes, without_running
from tests.gpu.process import on_stand_in
from tests.support import FRONTENDS, babble, needs_triton, python, usually
from torchcep.core.inspection import fused_calls_of, operands_of, plan_of
from torchcep.ops.kernels.cuda.backend import CUDA
from torchcep.ops.kernels.cuda.source import TILINGS, Build
from torchcep.ops.settings import KERNEL_GRADIENTS, Operands
from torchcep.ops.specs.fused import Fused

LIMITS = {
    **dict.fromkeys(("mfcc", "words", "cepstral_time"), 8),
    **dict.fromkeys(("dscc", "pcen", "pncc", "robust"), 14),
    # In training mode, of which Degrade takes four.
    "robust_v2": 15,
    "robust_v3": 20,
}


@pytest.mark.parametrize("name", usually(LIMITS, "mfcc"))
@on_stand_in
def test_a_handful_of_launches_at_any_length(gpu, name):
    for backend, limit in (("triton", LIMITS[name]), ("cuda", LIMITS[name] - 2)):
        with torchcep.use_backend(backend):
            short, long = (count_passes(gpu, torchcep.from_config(name), 2, samples) for samples in (2000, 500_000))
        assert short == long, (short, long)
        assert len(long[0]) <= limit and len(long[1]) <= limit and len(long[2]) <= 2 * limit, long


@on_stand_in
def test_bare_mfcc_is_one_launch(gpu):
    inference, _, backward = count_passes(gpu, torchcep.MFCC(), 2, 16_000)
    assert (inference, backward) == (["fused_forward"], ["fused_backward", "gather_tiles"]), (inference, backward)


@on_stand_in
def test_degrade_gives_a_clip_of_ten_seconds_sixteen_blocks(gpu):
    count_passes(gpu, torchcep.Fbank(n_mels=6, degrade=True), 1, 160_000)
    blocks = {launch.name: launch.blocks for launch in gpu.launches}
    # Drawing does no work for each frame.
    assert blocks["mix"] == 16 and all(count >= 16 for name, count in blocks.items() if "draw" not in name), blocks


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["robust_v3", "robust_v3_streaming"])
@on_stand_in
def test_a_training_step_keeps_within_its_instructions_and_registers(gpu, name):
    frontend, audio = torchcep.from_config(name), babble(1, 160_000).requires_grad_()
    with without_running(gpu):
        gpu.executes = True
        features = frontend(audio)
        features.sum().backward()
    counts = collections.Counter()
    for launch in gpu.launches:
        counts[launch.name] += launch.warp_instructions / features.shape[-1]
        # Two blocks of 256 threads then fit a multiprocessor.
        assert gpu.modules[launch.module].resources()[launch.name][0] <= 128, launch
    assert counts.total() <= 20_000, counts
    assert max(counts["normalize_in_window"], counts["normalize_in_window_backward"]) <= 3000, counts


@pytest.mark.parametrize("name", FRONTENDS)
def test_a_front_ends_kernels_fit_the_shared_memory_of_a_t4(name):
    for operands, settings in fused_calls_of(FRONTENDS[name]()):
        variant = Fused.of(operands, settings)
        for wanted in (False, True) if settings.n_fft in TILINGS else ():
            build = Build.of(settings, variant.n_bands, variant.n_features, torch.float32, *[wanted] * 4)
            assert build.shared_bytes <= 64 * 1024


@pytest.mark.exhaustive
@on_stand_in
def test_without_triton_the_default_fbank_still_has_its_kernels(gpu, monkeypatch):
    monkeypatch.setattr("torchcep.ops.runtime.gpus.is_installed", lambda module: module != "triton")
    cases.assert_matches_float64(torchcep.Fbank(normalize="mean"), babble(1, 900), None, "auto")
    assert {launch.name for launch in gpu.launches} == {"fused_forward", "fused_backward", "gather_tiles"}


@pytest.fixture
def launches(monkeypatch):
    """Records what Triton would launch. On meta tensors any wait for the host would raise."""
    recorded = []
    monkeypatch.setattr("torchcep.ops.kernels.triton.fused.launch", lambda *arguments, **_: recorded.append(arguments))
    return recorded


def run_on_meta(batch, samples, wanted):
    from torchcep.ops.kernels.triton import fused

    frontend = torchcep.RootCepstrum(learn_edges=True, n_mels=40).to("meta")
    operands = operands_of(
        frontend, torch.empty(batch, samples, device="meta"), torch.empty(batch, dtype=torch.int64, device="meta")
    )
    fused.backward(operands, plan_of(frontend).settings, fused.forward(operands, plan_of(frontend).settings), wanted)


@needs_triton
def test_backward_skips_what_needs_no_gradient(launches):
    run_on_meta(2, 16_000, [Operands._fields.index("exponents")])
    assert [kernel.__name__ for kernel, *_ in launches[2:]] == ["cut_frames", "energy_gradient"]


@needs_triton
@pytest.mark.parametrize(("batch", "samples"), [(300_000, 560), (1, 2**31 + 5)])
def test_grids_and_scratch_stay_bounded_for_any_input(launches, batch, samples):
    run_on_meta(batch, samples, KERNEL_GRADIENTS)
    for _, grid, *arguments in launches:
        assert 0 < grid[0] < 2**31 and all(0 < size <= 65_535 for size in grid[1:])
        scratch = [t for t in arguments if isinstance(t, torch.Tensor) and t.shape[0] != batch]
        assert all(tensor.numel() * tensor.element_size() <= 64 * 2**20 for tensor in scratch)


@needs_triton
@pytest.mark.parametrize("hip", [None, "7.0"])
def test_only_nvidia_gets_its_register_limit_and_its_back_end(monkeypatch, hip):
    from torchcep.ops.kernels.triton.common import launch

    monkeypatch.setattr(torch, "version", SimpleNamespace(hip=hip))
    options = {}
    launch({(1,): lambda tensor, **given: options.update(given)}, (1,), torch.empty(1))
    assert ("maxnreg" in options) == (hip is None)
    assert hip is None or "NVIDIA" in CUDA.why_unavailable(torch.device("cuda"))


@pytest.mark.parametrize("architecture", [75, 80, 86, 89, 90, 100, 120])
def test_bare_mfcc_spills_nothing(compilers, architecture):
    from tests.gpu.stand_in import Module
    from torchcep.ops.kernels.cuda.compiler import compile_anew

    build = Build.of(plan_of(torchcep.MFCC()).settings, 40, 13, torch.float32)
    registers, spilled = Module(*compile_anew(build.source(), architecture)).resources()["fused_forward"]
    assert 0 < registers <= 80 and spilled == 0


# For sm_90, each test on the stand-in checks the kernels that it compiled.
@pytest.mark.release
@pytest.mark.parametrize("architecture", [75, 80, 86, 90, 120])
def test_every_kernel_compiles_within_its_means(compilers, architecture):
    builds = json.loads(python("-m", "benchmarks.gpu_counts", "--resources-of", architecture))
    assert len({build["kernel"] for build in builds}) >= 40
    for build in builds:
        assert build["spilled_bytes"] == 0 and not build["flaws"], build
