"""Learned weights and exponents are reused only while nothing has changed."""

import copy

import torch

import torchcep
from tests.support import babble, close, moved
from torchcep import stages
from torchcep.ops.kernels.cpu import native


def test_an_edit_of_a_frozen_offset_shows_at_the_next_call():
    frontend, audio = torchcep.from_config("words").requires_grad_(False), babble(4000)
    for parameter in frontend.parameters():
        before = frontend(audio)
        parameter.numpy()[3] += 0.2
        assert not torch.equal(frontend(audio), before)


def test_frozen_weights_are_worked_out_once_and_follow_every_change(monkeypatch):
    frontend, audio = moved(torchcep.from_config("words")).requires_grad_(False), babble(4000)

    def check():
        close(frontend(audio), copy.deepcopy(frontend)(audio), 0)

    with torch.inference_mode():
        expected = frontend(audio)
    with monkeypatch.context() as patch:
        patch.setattr(native.kernel, "triangles", None)
        patch.setattr(native.kernel, "bounded_values", None)
        close(frontend(audio), expected, 0)
        frontend(audio.clone().requires_grad_()).sum().backward()
    frontend.filterbank()[0].zero_()
    frontend.stages[0].exponents(24).zero_()
    close(frontend(audio), expected, 0)
    frontend.stages[0].exponent.start.numpy()[2] *= 2
    check()
    vars(frontend.filterbank)["equal_area"] = True
    frontend.stages = stages.Chain(*list(frontend.stages)[:-1])
    check()
    frontend.requires_grad_(True)(audio).sum().backward()
    assert all(parameter.grad.any() for parameter in frontend.parameters())
