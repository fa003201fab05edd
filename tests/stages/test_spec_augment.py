import pytest
import torch

import torchcep
from tests.support import babble
from torchcep import stages
from torchcep.compat.transformers.whisper import Whisper


def runs(flags):
    """The first place and the length of the one run of True in each row."""
    lengths = flags.sum(1)
    assert torch.equal((flags.long().diff(dim=1, prepend=flags[:, :1] * 0) == 1).sum(1), (lengths > 0).long())
    return flags.long().argmax(1), lengths


@pytest.mark.parametrize(("length", "widest"), [(100, 10), (30, 6), (4, 0)])
def test_time_masks_take_every_width_and_place_inside_the_items_own_length(length, widest):
    masked = stages.SpecAugment(time_masks=1, feature_masks=0, fill=7.0)(torch.ones(4000, 2, 200), [length] * 4000)
    starts, widths = runs(masked[:, 0] == 7)
    assert torch.equal(masked[:, 0], masked[:, 1])
    # A mask that reached into the padding would be cut short there, and the narrow ones would be too many.
    assert torch.allclose(widths.bincount() / 4000, torch.full((widest + 1,), 1 / (widest + 1)), atol=0.025)
    if widest:
        assert starts[widths > 0].min() == 0 and (starts + widths).max() == length


def test_feature_masks_hide_whole_channels_and_more_masks_hide_more():
    masked = stages.SpecAugment(time_masks=0, feature_width=8)(torch.ones(2000, 12, 3))
    starts, widths = runs(masked[..., 0] == 0)
    assert widths.max() == 6 and (starts + widths).max() == 12 and torch.equal(masked[..., 0], masked[..., 2])
    hidden = [1 - stages.SpecAugment(time_masks=n, feature_masks=0)(torch.ones(500, 1, 1000)).mean() for n in (1, 4)]
    assert hidden == pytest.approx([0.005, 0.02], rel=0.12)


def test_the_mean_that_fills_is_that_of_the_channel_within_the_item():
    values = torch.randn(50, 3, 40) + torch.tensor([0.0, 5, 9])[:, None]
    masked = stages.SpecAugment(fill="mean")(values, [25] * 50)[..., :25]
    values = values[..., :25]
    hidden = masked != values
    assert hidden.any() and torch.allclose(masked[hidden], values.mean(2, keepdim=True).expand_as(values)[hidden])


def test_in_eval_it_is_absent_and_streams_never_mask():
    frontend = torchcep.FrontEnd(stages.Log(), stages.SpecAugment(), stages.DCT(), n_mels=23)
    audio = babble(8, 8000)
    expected = torchcep.MFCC()(audio)
    assert not torch.allclose(frontend(audio), expected, atol=1) and frontend.matrix is None
    assert torch.allclose(frontend.stream().push(audio), expected, atol=1e-4)
    assert torch.equal(frontend.eval()(audio), expected) and frontend.matrix is not None


@pytest.mark.parametrize("wrong", [{"time_masks": -1}, {"time_share": 1.5}, {"fill": "median"}, {"time_width": 0.2}])
def test_wrong_arguments_are_named(wrong):
    with pytest.raises((TypeError, ValueError), match=next(iter(wrong))):
        stages.SpecAugment(**wrong)


def test_masks_lie_in_the_clip_though_whispers_padding_is_taken_for_audio():
    layer = Whisper(stages=[stages.SpecAugment(feature_masks=0, fill=7.0)], n_samples=160_000)
    hidden = (layer(babble(32000).expand(30, -1), [32000, 16000] * 15) == 7).all(1)
    assert hidden[::2, 100:200].any() and not hidden[::2, 200:].any() and not hidden[1::2, 100:].any()
    assert float(hidden.sum(1).float().mean()) == pytest.approx(10, abs=3)
