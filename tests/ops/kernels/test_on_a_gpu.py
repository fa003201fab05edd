"""What is left for whoever has a GPU."""

import pytest
import torch

import torchcep
from tests.support import babble, close, every_frontend

both_back_ends = pytest.mark.parametrize("backend", ["cuda", "triton"])


@pytest.mark.cuda
@every_frontend
@pytest.mark.parametrize("backend", ["auto", "triton"])
def test_a_gpu_agrees_with_the_cpu(make, backend):
    audio, lengths = babble(3, 4000), torch.tensor([4000, 100, 2500])
    with torchcep.use_backend(backend):
        features = make().cuda()(audio.cuda(), lengths.cuda())
    close(features, make()(audio, lengths), 1e-3)


@pytest.mark.cuda
@both_back_ends
def test_a_cuda_graph_captures_a_training_step_and_gradients_repeat_exactly(backend):
    frontend = torchcep.from_config("words").cuda()
    audio, lengths = babble(8, 16_000).cuda().requires_grad_(), torch.full((8,), 9000, device="cuda")

    def step():
        return torch.autograd.grad(frontend(audio, lengths).square().sum(), [audio, *frontend.parameters()])

    graph, side = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torchcep.use_backend(backend):
        with torch.cuda.stream(side):
            expected = step()
        torch.cuda.synchronize()
        with torch.cuda.graph(graph, stream=side):
            captured = step()
    graph.replay()
    assert all(map(torch.equal, captured, expected))
