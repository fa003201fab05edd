"""Stages that a user writes."""

import pytest
import torch
from torch import nn

import torchcep
from tests.support import babble, close
from torchcep import stages
from torchcep.export import StreamingStep
from torchcep.export.checking import run_in_steps

AUDIO = babble(3011)


class EveryOtherFrame(stages.Stage):
    def output_lengths(self, lengths):
        return (lengths + 1) // 2

    def transform(self, values, lengths):
        return values[..., ::2]


def test_a_stage_of_ones_own_may_declare_its_frames():
    frontend = torchcep.FrontEnd(stages.Log(), EveryOtherFrame(), normalize="mean")
    close(frontend(AUDIO[None], [2000])[0, :, :6], frontend(AUDIO[:2000]))
    with pytest.raises(ValueError, match="cannot stream"):
        torchcep.FrontEnd(EveryOtherFrame()).stream()


class Averaged(stages.Stage):
    """It never looks at the lengths."""

    def __init__(self, mode, before=2, after=2, stride=1):
        super().__init__()
        self.mode, self.context, self.stride = mode, (before, after), stride

    def output_lengths(self, lengths):
        return (lengths + self.stride - 1) // self.stride

    def transform(self, values, lengths):
        return nn.functional.avg_pool1d(
            nn.functional.pad(values, self.context, self.mode), sum(self.context) + 1, self.stride
        )


@pytest.mark.parametrize("backend", ["native", "reference"])
@pytest.mark.parametrize("shape", [(2, 2), (0, 3), (4, 1), (3, 2, 3)])
@pytest.mark.parametrize("mode", ["constant", "replicate", "reflect"])
def test_a_stage_with_a_context_gives_each_item_what_it_gets_alone(mode, shape, backend):
    # The subtraction leaves values that are not 0 in the padding.
    chain = stages.Chain(
        stages.SpectralSubtraction(noise=[0.1] * 3), stages.Log(), Averaged(mode, *shape), stages.Deltas()
    )
    counts = [n for n in (30, 29, 28, 17, 9, 6, 5, 3, 2, 1) if mode != "reflect" or n > max(shape[:2])]
    values = torch.rand(len(counts), 3, 30, requires_grad=True)
    with torchcep.use_backend(backend):
        batch = chain(values, counts)
        (gradients,) = torch.autograd.grad(batch.square().sum(), values)
        for item, count in enumerate(counts):
            alone = chain(values[item, :, :count])
            close(batch[item], nn.functional.pad(alone, (0, batch.shape[2] - alone.shape[1])), 1e-5)
            close(gradients[item], torch.autograd.grad(alone.square().sum(), values)[0][item])


def assert_items_are_as_alone(frontend, run):
    audio, lengths = babble(4, 3000), torch.tensor([3000, 2700, 2540, 2380])
    for features, clip, length in zip(run(audio, lengths), audio, lengths, strict=True):
        alone = frontend(clip[:length])
        close(features[:, : alone.shape[1]], alone)


@pytest.mark.parametrize("shape", [(2, 2), (3, 2, 3)])
def test_its_ends_are_also_mended_in_a_graph(shape):
    frontend = torchcep.FrontEnd(stages.Log(), Averaged("replicate", *shape), n_mels=8)
    program = torch.export.export(frontend, (babble(4, 3000), torch.full((4,), 3000)))
    assert_items_are_as_alone(frontend, program.module())


def test_its_ends_are_also_mended_in_steps_that_cannot_read_their_lengths(monkeypatch):
    frontend = torchcep.FrontEnd(stages.Log(), Averaged("replicate"), n_mels=8)
    step = StreamingStep(frontend, 2)
    monkeypatch.setattr("torchcep.stages.custom.has_values", lambda lengths: False)
    assert_items_are_as_alone(frontend, lambda audio, lengths: run_in_steps(step, step, audio, lengths)[0])


def test_batch_statistics_are_updated_once_a_call():
    stage = Averaged("constant")
    stage.norm = nn.BatchNorm1d(3)
    stage.transform = lambda values, lengths: stage.norm(values)
    stage(torch.rand(2, 3, 20), [20, 10])
    assert stage.norm.num_batches_tracked == 1


class BreaksTheGraph(stages.Stage):
    @torch.compiler.disable
    def transform(self, values, lengths):
        return 2 * values


@pytest.mark.parametrize(
    "options", [{}, {"degrade": stages.Degrade(noise=0, rooms=0, channels=0, band_limits=0, warp=0)}]
)
def test_a_stage_that_breaks_the_graph_is_compiled_around(options):
    torch.compiler.reset()
    frontend, audio = torchcep.FrontEnd(stages.Log(), BreaksTheGraph(), stages.Deltas(), **options), babble(2000)
    close(torch.compile(frontend, backend="eager")(audio), frontend(audio))
