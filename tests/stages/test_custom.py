"""Stages that a user writes."""

import pytest

import torchcep
from tests.support import babble, close
from torchcep import stages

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
