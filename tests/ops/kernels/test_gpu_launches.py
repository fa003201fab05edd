"""How many launches a front-end takes, and what they ask of a GPU."""

import json
from types import SimpleNamespace

import pytest
import torch

import torchcep
from tests.gpu.counting import count_passes
from tests.gpu.process import on_stand_in
from tests.support import needs_triton, python, usually
from torchcep.core.inspection import operands_of, plan_of
from torchcep.ops.kernels.cuda.backend import CUDA

LIMITS = {
    **dict.fromkeys(("mfcc", "words", "cepstral_time"), 8),
    **dict.fromkeys(("dscc", "pcen", "pncc", "robust"), 14),
    # In training mode, of which Degrade takes four.
    "robust_v2": 15,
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
    run_on_meta(2, 16_000, [False, False, True, False])
    assert [kernel.__name__ for kernel, *_ in launches[2:]] == ["cut_frames", "energy_gradient"]


@needs_triton
@pytest.mark.parametrize(("batch", "samples"), [(300_000, 560), (1, 2**31 + 5)])
def test_grids_and_scratch_stay_bounded_for_any_input(launches, batch, samples):
    run_on_meta(batch, samples, [True] * 4)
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
    from torchcep.ops.kernels.cuda.source import Build

    build = Build.of(plan_of(torchcep.MFCC()).settings, 40, 13, torch.float32)
    registers, spilled = Module(*compile_anew(build.source(), architecture)).resources()["fused_forward"]
    assert 0 < registers <= 80 and spilled == 0


# For sm_80, each test on the stand-in checks the kernels that it compiled.
@pytest.mark.release
@pytest.mark.parametrize("architecture", [75, 80, 86, 90, 120])
def test_every_kernel_compiles_within_its_means(compilers, architecture):
    builds = json.loads(python("-m", "benchmarks.gpu_counts", "--resources-of", architecture))
    assert len({build["kernel"] for build in builds}) >= 40
    for build in builds:
        assert build["spilled_bytes"] == 0 and not build["flaws"], build
