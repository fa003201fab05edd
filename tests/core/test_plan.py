"""A call's structure is kept while nothing has changed, and its values never."""

import copy
import gc
import math
import pickle
import weakref

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchcep
from tests.support import babble, close, moved
from torchcep import stages
from torchcep.core.inspection import plan_of


def test_an_edit_of_a_frozen_offset_shows_at_the_next_call():
    frontend, audio = torchcep.from_config("words").requires_grad_(False), babble(4000)
    for parameter in frontend.parameters():
        before = frontend(audio)
        parameter.numpy()[3] += 0.2
        assert not torch.equal(frontend(audio), before)


def test_frozen_weights_follow_every_change():
    frontend, audio = moved(torchcep.from_config("words")).requires_grad_(False), babble(4000)

    def check():
        close(frontend(audio), copy.deepcopy(frontend)(audio), 0)

    with torch.inference_mode():
        expected = frontend(audio)
    frontend.filterbank()[0].zero_()
    frontend.stages[0].exponents(24).zero_()
    close(frontend(audio), expected, 0)
    frontend.stages[0].exponent.start.numpy()[2] *= 2
    check()
    frontend.stages = stages.Chain(*list(frontend.stages)[:-1])
    check()
    frontend.requires_grad_(True)(audio).sum().backward()
    assert all(parameter.grad.any() for parameter in frontend.parameters())


def branched():
    branches = [stages.Root(0.3), stages.DCT(4), stages.Deltas(1)], [stages.Log(), stages.StoredNormalize()]
    return torchcep.FrontEnd(stages.Branches(*branches), stages.SpecAugment(), n_mels=8).fit([babble(4000)]).eval()


def on_reference(frontend, *inputs):
    torch.manual_seed(1)
    with torchcep.use_backend("reference"):
        return copy.deepcopy(frontend)(*inputs)


def set_data(tensor, values):
    tensor.data = values


CHANGES = {
    "a nested hook": lambda f: f.get_submodule("stages.0.branches.0.1").register_forward_hook(lambda *a: 2 * a[2]),
    "a hook on the bank": lambda f: f.filterbank.register_forward_hook(lambda *a: (2 * a[2][0], a[2][1])),
    "a nested stage": lambda f: f.set_submodule("stages.0.branches.0.0", stages.Root(0.1)),
    "a branch": lambda f: f.stages[0].branches.__setitem__(1, stages.Chain(stages.Root(0.5))),
    "a table of another shape": lambda f: set_data(f.get_submodule("stages.0.branches.0.2").taps, torch.ones(1, 3)),
    "a table of another type": lambda f: set_data(f.window, f.window.half() / 2),
    "a table with gaps": lambda f: set_data(f.window, torch.rand(800)[::2]),
    "shared memory": lambda f: f.get_submodule("stages.0.branches.0.0.exponent").start.share_memory_().fill_(0.6),
    "a buffer": lambda f: f.get_submodule("stages.0.branches.1.1")._buffers.update(mean=torch.ones(8)),
    "training mode": lambda f: f.stages[1].train(),
    "degrade": lambda f: setattr(f.train(), "degrade", {"noise": 1}),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_between_two_calls_takes_effect(change):
    frontend, inputs = branched(), (babble(2, 6000), [6000, 3000])
    frontend(*inputs)
    before = frontend(*inputs)
    CHANGES[change](frontend)
    expected = on_reference(frontend, *inputs)
    assert (expected - before).abs().max() > 0.1
    for _ in range(2):
        torch.manual_seed(1)
        close(frontend(*inputs), expected, 1e-3)


def test_statistics_that_are_taken_away_are_missed():
    frontend, audio = branched(), babble(3000)
    frontend(audio)
    frontend.load_state_dict({name: 0 * value for name, value in frontend.state_dict().items()})
    with pytest.raises(RuntimeError, match="no statistics yet"):
        frontend(audio)


def test_a_table_gets_its_gradient_from_the_call_after_it_asks_for_one():
    frontend, audio = torchcep.MFCC(lifter=22), babble(3000)
    frontend(audio)
    matrix = frontend.stages[1].matrix.requires_grad_()
    frontend(audio).sum().backward()
    assert matrix.grad.any()


def test_training_and_a_hook_of_ones_own_plan_only_once(monkeypatch):
    frontend, audio, plans = torchcep.from_config("words"), babble(3000), []
    frontend.stages[-1].register_forward_hook(lambda *_: None)
    plan, optimizer = type(frontend)._new_plan, torch.optim.SGD(frontend.parameters(), 1e-3)
    monkeypatch.setattr(type(frontend), "_new_plan", lambda self: plans.append(self) or plan(self))
    for _ in range(3):
        frontend.train()(audio, 2500).sin().sum().backward()
        optimizer.step()
    assert len(plans) == 1
    close(frontend(audio), on_reference(frontend, audio))


def test_a_removed_hook_lets_its_stage_fold_again_and_a_new_strength_keeps_the_plan():
    frontend = torchcep.MFCC(degrade=True).eval()
    with frontend.stages[1].register_forward_hook(lambda *_: None):
        assert plan_of(frontend).tail == [frontend.stages[1]]
    plan = plan_of(frontend)
    frontend.degrade.strength, _ = 0.5, frontend.filterbank.weights
    assert not plan.tail and plan_of(frontend.eval()) is plan


def test_a_parametrized_window_learns_and_follows_a_load():
    frontend, audio = torchcep.Fbank(), babble(3000)
    frontend.window = nn.Parameter(frontend.window.clone())
    nn.utils.parametrize.register_parametrization(frontend, "window", nn.Softplus())
    frontend(audio).sum().backward()
    assert frontend.parametrizations.window.original.grad.any()
    frontend.load_state_dict({"parametrizations.window.original": torch.zeros(400)})
    close(frontend(audio), torchcep.Fbank(window=torch.full((400,), math.log(2)))(audio))


def test_checkpointing_takes_a_table_with_a_gradient():
    frontend = torchcep.MFCC(lifter=22)
    matrix = frontend.stages[1].matrix.requires_grad_()
    checkpoint(frontend, babble(3000), use_reentrant=False).sum().backward()
    assert matrix.grad.any()


def test_copies_carry_nothing_of_it_and_it_keeps_nothing_alive():
    frontend, audio = torchcep.from_config("mfcc"), babble(3000)
    stored, expected = pickle.dumps(frontend), frontend(audio)
    assert len(pickle.dumps(frontend)) == len(stored)
    twin = copy.copy(frontend)
    twin.window = torch.ones(400)
    assert not torch.equal(twin(audio), expected) and torch.equal(frontend(audio), expected)
    window = weakref.ref(frontend.window)
    gc.disable()
    try:
        del frontend, twin
        assert window() is None
    finally:
        gc.enable()


class Keeping(stages.Degrade):
    def forward(self, *arguments):
        self.kept = nn.functional.softplus(super().forward(*arguments))
        return self.kept


def test_a_tail_overwrites_nothing_that_someone_else_has_seen():
    frontend = torchcep.FrontEnd(stages.Rescale(-1.0), degrade=Keeping())
    for _ in range(3):
        features = frontend(babble(1, 3000))
        assert torch.equal(features, -frontend.degrade.kept) and features.max() < 0
