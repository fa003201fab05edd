import pytest
import torch

import torchcep
from tests.cases import STAGES
from tests.support import close
from torchcep import stages
from torchcep.ops.kernels.cpu import native


def test_stages_work_alone_on_any_leading_dimensions():
    values, lengths = torch.rand(2, 3, 20, 15), torch.tensor([15, 4])
    chain = stages.Chain(stages.Log(), stages.DCT(5), stages.Deltas(), stages.Normalize())
    result = chain(values, lengths)
    assert result.shape == (2, 3, 10, 15) and not result[1, ..., 4:].any()
    close(result[1, 2, :, :4], chain(values[1, 2, :, :4]))
    with pytest.raises(ValueError, match="sized for 20 channels"):
        chain(values.mT)
    with pytest.raises(RuntimeError, match=r"bind\(20\)"):
        stages.Root(learn=True, per_band=True)(values)


@pytest.mark.parametrize(
    ("make", "n_out"), [(lambda: stages.Deltas(2), 39), (stages.TemporalDCT, 52), (lambda: stages.Stack(5), 65)]
)
def test_a_stage_that_multiplies_the_channels_says_so_and_takes_any_width(make, n_out):
    stage = make()
    assert stage.bind(13) == stage.n_out == n_out and stage(torch.rand(26, 9)).shape == (2 * n_out, 9)


@pytest.mark.parametrize("lengths", [None, [9, 4]])
@pytest.mark.parametrize("where", ["native", "reference", "a GPU with no Triton"])
@pytest.mark.filterwarnings("ignore:torchcep")
def test_no_result_shares_memory_with_the_input(where, lengths, monkeypatch):
    if where == "a GPU with no Triton":
        monkeypatch.setattr(native, "missing", "the CPU stands for a GPU")
        monkeypatch.setattr("torchcep.ops.runtime.gpus.is_gpu", lambda device: True)
        monkeypatch.setattr("torchcep.ops.runtime.gpus.is_installed", lambda module: False)
    values = torch.rand(2, 3, 9)
    before = values.clone()
    doubling = stages.Branches([stages.Select(0, 1), stages.Rescale(2.0)], [])
    with torchcep.use_backend("reference" if where == "reference" else "auto"):
        close(doubling(values, lengths)[0], torch.cat([2 * before[0, :1], before[0]]))
        for stage in (stages.Chain(), stages.Select(1, 2), stages.SpecAugment().eval()):
            result = stage(values, lengths)
            assert result.is_contiguous()
            result.zero_()
    assert torch.equal(values, before)


@pytest.mark.parametrize("name", STAGES)
def test_an_edit_of_any_table_counts_on_every_back_end(name):
    stage, values = STAGES[name](), 0.1 + torch.rand(2, 5, 20)
    stage.bind(5)
    for module in stage.modules():
        for table in (getattr(module, key) for key in vars(module).get("_originals", ())):
            table.mul_(0.9 + 0.1 * torch.rand(table.shape))
    found = stage(values)
    with torchcep.use_backend("reference"):
        close(found, stage(values))
