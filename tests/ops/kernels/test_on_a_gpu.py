"""`pytest -m cuda`: the kernels on a real GPU. It imports nothing that a usual GPU container lacks.

The tests that need no stream or graph also run on the C++ kernels, so that they are known to work.
"""

import pytest
import torch

import torchcep
from tests import cases
from tests.support import babble, close, moved
from torchcep._files.configs import shipped_configs
from torchcep.ops.kernels.cuda.source import TILINGS

# "auto" would pass over a faulty kernel with only this warning.
pytestmark = pytest.mark.filterwarnings("error:torchcep:RuntimeWarning")

GPU_BACK_ENDS = ("cuda", "triton")
everywhere = pytest.mark.parametrize(
    ("device", "backend"),
    [("cpu", "native"), *(pytest.param("cuda", backend, marks=pytest.mark.cuda) for backend in GPU_BACK_ENDS)],
)
both_back_ends = pytest.mark.parametrize("backend", GPU_BACK_ENDS)
two_configs = pytest.mark.parametrize("name", ["words", "robust_v3"])


def batch(device="cpu", seed=0):
    """Rows that are not aligned in memory, and unequal lengths."""
    return babble(3, 9001, seed=seed).to(device)[:, 1:], torch.tensor([9000, 4100, 6500]).roll(seed).to(device)


def seeded(call, *arguments):
    torch.manual_seed(1)
    return call(*arguments)


def all_close(found, expected, tolerance):
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs, tolerance)


@everywhere
@pytest.mark.parametrize("name", shipped_configs())
def test_a_config_in_training_mode_gives_the_references_values_and_gradients(name, device, backend):
    cases.assert_matches_float64(cases.shipped(name), *batch(), backend, 1e-3, device)


@everywhere
@pytest.mark.parametrize("n_fft", TILINGS)
def test_each_size_of_the_fused_kernel_with_all_that_learns(n_fft, device, backend):
    options = dict.fromkeys(("center", "remove_dc", "learn_edges", "learn_gamma", "per_band"), True)
    frontend = moved(torchcep.RootCepstrum(n_fft=n_fft, win_length=n_fft, n_mels=n_fft // 16, **options))
    cases.assert_matches_float64(frontend, *batch(), backend, device=device)


@pytest.mark.cuda
@pytest.mark.parametrize("name", cases.STAGES)
def test_a_stage_with_short_and_empty_items_and_several_tiles(name):
    cases.check_stage(name, [30 if "suppression" in name else 530, 1, 0, 3, 17], device="cuda")


@everywhere
@pytest.mark.parametrize("name", [name for name in cases.FRONTENDS if name.startswith("degraded")])
def test_degrade_in_every_condition(name, device, backend):
    cases.assert_matches_float64(moved(cases.FRONTENDS[name]()), *batch(), backend, 1e-3, device)


@everywhere
@two_configs
def test_autocast_and_tf32_change_nothing(name, device, backend):
    arguments = cases.shipped(name).to(device), *batch(device), backend
    expected = seeded(cases.results, *arguments)
    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast(device):
            found = seeded(cases.results, *arguments)
    finally:
        torch.set_float32_matmul_precision("highest")
    # TF32 would be a hundred times further off.
    all_close(found, expected, 1e-5)


@everywhere
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_audio_gives_the_features_of_its_values(dtype, device, backend):
    frontend, (audio, lengths) = cases.shipped("words").to(device), batch(device)
    features, grad_audio, *grads = cases.results(frontend, audio.to(dtype), lengths, backend)
    expected = cases.results(frontend.double(), audio.to(dtype).double(), lengths, "reference")
    all_close([features, *grads], [expected[0], *expected[2:]], 1e-3)
    close(grad_audio, expected[1], torch.finfo(dtype).eps)


@pytest.mark.cuda
@both_back_ends
@two_configs
def test_a_side_stream_is_followed_and_the_host_never_waits(name, backend):
    frontend, (audio, lengths) = cases.shipped(name).cuda(), batch("cuda")
    expected, late = seeded(cases.results, frontend, audio, lengths, backend), torch.zeros_like(audio)
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        # The audio arrives late, so a launch on any other stream reads zeros.
        torch.cuda._sleep(10**9)
        torch.cuda.set_sync_debug_mode("error")
        try:
            found = seeded(cases.results, frontend, late.copy_(audio), lengths, backend)
        finally:
            torch.cuda.set_sync_debug_mode("default")
    torch.cuda.synchronize()
    assert all(map(torch.equal, found, expected))


@pytest.mark.cuda
@both_back_ends
@two_configs
def test_a_graph_is_replayed_on_new_input_and_at_a_new_strength(name, backend):
    frontend, (audio, lengths) = cases.shipped(name).cuda(), batch("cuda")
    graph, side = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    torch.cuda.synchronize()
    with torch.cuda.stream(side):
        cases.results(frontend, audio, lengths, backend)
    with torch.cuda.graph(graph, stream=side):
        captured = cases.results(frontend, audio, lengths, backend)
    for seed, strength in ((1, 1.0), (2, 0.1)):
        for static, new in zip((audio, lengths), batch("cuda", seed), strict=True):
            static.copy_(new)
        if frontend.degrade is not None:
            frontend.degrade.strength = strength
        seeded(graph.replay)
        all_close(captured, seeded(cases.results, frontend, audio, lengths, backend), 1e-6)


@two_configs
@pytest.mark.parametrize(
    ("device", "backend"),
    [pytest.param("cpu", "native", marks=pytest.mark.release), pytest.param("cuda", "cuda", marks=pytest.mark.cuda)],
)
def test_reduce_overhead_gives_the_eager_results_at_each_step(name, device, backend, monkeypatch):
    torch.compiler.reset()
    monkeypatch.setattr("torch._inductor.config.fallback_random", True)
    frontend = cases.shipped(name).to(device)
    compiled = torch.compile(frontend, mode="reduce-overhead", fullgraph=True)
    # The first step warms up, the second records, and the others replay.
    for step in range(4):
        found, expected = (
            seeded(cases.results, layer, *batch(device, step), backend) for layer in (compiled, frontend)
        )
        all_close(found, expected, 1e-3)
        del found
