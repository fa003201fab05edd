"""What can be proved of the CUDA kernels without a GPU, and what is left for whoever has one."""

import json

import pytest
import torch

import torchcep
from tests.support import babble, close, every_frontend, needs_triton, python
from torchcep.core.inspection import operands_of, plan_of

# Static shared memory for one block, without opting in to more: the same on all five.
SHARED_BYTES = 48 * 1024
KERNELS = {
    "cut_frames", "features_from_spectrum", "energy_gradient", "weight_gradient", "spectrum_gradient",
    "unshape_frames", "overlap_add",
}  # fmt: skip


@needs_triton
@pytest.mark.parametrize(
    "architectures", [(75, 120), pytest.param((80, 86, 90), marks=pytest.mark.exhaustive)], ids=str
)
def test_every_kernel_compiles_within_its_means(architectures):
    command = "benchmarks/cuda_resources.py", "--json", "--architectures", *architectures
    builds = json.loads(python(*command, env={"TRITON_INTERPRET": "0"}))
    assert {(build["kernel"], build["sm"]) for build in builds} == {(k, sm) for k in KERNELS for sm in architectures}
    for build in builds:
        assert 0 < build["registers"] <= 255 and build["spilled_bytes"] == 0, build
        assert build["shared_bytes"] <= SHARED_BYTES, build
        assert not build["tf32"] and not build["atomics"] and not build["specialised"], build


@pytest.fixture
def launches(monkeypatch):
    """Records what would be launched. On meta tensors any wait for the host would raise."""
    recorded = []
    monkeypatch.setattr(
        "torchcep.ops.cuda.launch.launch", lambda *arguments, **constants: recorded.append((*arguments, constants))
    )
    return recorded


def run_on_meta(batch, samples, wanted=None):
    from torchcep.ops.cuda import launch

    frontend = torchcep.RootCepstrum(learn_edges=True, n_mels=40).to("meta")
    operands = operands_of(
        frontend, torch.empty(batch, samples, device="meta"), torch.empty(batch, dtype=torch.int64, device="meta")
    )
    features = launch.forward(operands, plan_of(frontend).settings)
    if wanted:
        launch.backward(operands, plan_of(frontend).settings, features, wanted)


@needs_triton
def test_forward_is_two_kernels_around_the_fft(launches):
    run_on_meta(32, 160_000)
    assert [kernel.__name__ for kernel, *_ in launches] == ["cut_frames", "features_from_spectrum"]


@needs_triton
def test_backward_skips_what_needs_no_gradient(launches):
    run_on_meta(2, 16_000, [False, False, True, False])
    assert [kernel.__name__ for kernel, *_ in launches[2:]] == ["cut_frames", "energy_gradient"]


@needs_triton
@pytest.mark.parametrize(("batch", "samples"), [(300_000, 560), (1, 2**31 + 5)])
def test_grids_and_scratch_stay_bounded_for_any_input(launches, batch, samples):
    run_on_meta(batch, samples, [True] * 4)
    for _, grid, *arguments, _ in launches:
        assert 0 < grid[0] < 2**31 and all(0 < size <= 65_535 for size in grid[1:])
        scratch = [t for t in arguments if isinstance(t, torch.Tensor) and t.shape[0] != batch]
        assert all(tensor.numel() * tensor.element_size() <= 64 * 2**20 for tensor in scratch)


@pytest.mark.cuda
@every_frontend
def test_a_gpu_agrees_with_the_cpu(make):
    audio, lengths = babble(3, 4000), torch.tensor([4000, 100, 2500])
    with torchcep.use_backend("triton"):
        features = make().cuda()(audio.cuda(), lengths.cuda())
    close(features, make()(audio, lengths), 1e-3)


@pytest.mark.cuda
def test_a_cuda_graph_captures_a_training_step_and_gradients_repeat_exactly():
    frontend = torchcep.RootCepstrum(learn_edges=True, learn_gamma=True).cuda()
    audio, lengths = babble(8, 16_000).cuda().requires_grad_(), torch.full((8,), 9000, device="cuda")

    def step():
        return torch.autograd.grad(frontend(audio, lengths).square().sum(), [audio, *frontend.parameters()])

    graph, side = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torchcep.use_backend("triton"):
        with torch.cuda.stream(side):
            expected = step()
        torch.cuda.synchronize()
        with torch.cuda.graph(graph, stream=side):
            captured = step()
    graph.replay()
    assert torch.equal(captured[0], expected[0])
    for ours, theirs in zip(captured, expected, strict=True):
        close(ours, theirs, 1e-6)
