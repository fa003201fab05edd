"""No tensor is left on the wrong device. "meta" stands for a GPU, or for the default device beside the CPU."""

import threading

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchcep
from tests import cases
from tests.support import FRONTENDS, OWN_LAYOUTS, babble, close, features_of
from torchcep import stages
from torchcep._files.configs import shipped_configs
from torchcep.training.config import Augment, Model
from torchcep.training.data.vocabulary import Vocabulary
from torchcep.training.models.recognizer import Recognizer

AUDIO, LENGTHS = babble(2, 4000), torch.tensor([4000, 2500])
LAYERS = {
    **{f"config {name}": lambda name=name: cases.shipped(name) for name in shipped_configs()},
    **{name: make for name, make in cases.FRONTENDS.items() if name.startswith("degraded")},
    **FRONTENDS,
    **OWN_LAYOUTS,
}
# The AFE always computes on the CPU, from the samples' values.
ON_ANY_DEVICE = [name for name in LAYERS if not name.startswith("config afe")]


@pytest.mark.parametrize("name", ON_ANY_DEVICE)
def test_a_layer_trains_on_another_device(name):
    layer, audio = LAYERS[name]().to("meta").train(), AUDIO.to("meta").requires_grad_()
    for lengths in (LENGTHS, LENGTHS.to("meta")):
        features = features_of(layer(audio, lengths))
        assert all(grad.is_meta for grad in torch.autograd.grad(features.sum(), [audio, *layer.parameters()]))


def test_the_loss_runs_on_another_device():
    loss, audio = torchcep.MelLoss(16000).to("meta"), AUDIO.to("meta").requires_grad_()
    for lengths in (None, [4000, 2500], LENGTHS.to("meta")):
        assert torch.autograd.grad(loss(audio, AUDIO.to("meta"), lengths), audio)[0].is_meta


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("labels", {"level": "equalised"}),
        ("words", {"block": "gated"}),
        ("labels", {"type": "hmm", "compensation": "wiener", "beam": 50.0}),
        ("labels", {"type": "hmm", "compensation": "pmc"}),
    ],
)
def test_a_recogniser_makes_no_tensor_on_the_default_device(kind, settings):
    """Decoding reads values, so here the model stays on the CPU, and the default device is the other one."""
    frontend = torchcep.MFCC() if "type" in settings else torchcep.from_config("robust_v3")
    model = Recognizer(frontend, Vocabulary(kind, ["a", "b"]), Model(**settings), Augment()).eval()
    expected = model(AUDIO), model.recognize(AUDIO, LENGTHS)
    with torch.device("meta"):
        found = model(AUDIO), model.recognize(AUDIO, LENGTHS)
        if "type" not in settings:
            assert model.train().acoustic.loss(*model.features(AUDIO, LENGTHS), [[0], [1]]).isfinite()
    assert torch.equal(found[0], expected[0]) and found[1] == expected[1]


def test_degrade_follows_a_front_end_that_was_moved_before():
    for option in (True, stages.Degrade(noises=[babble(2500)], responses=[babble(900)])):
        frontend = torchcep.Fbank().to("meta")
        frontend.degrade = option
        assert frontend(AUDIO.to("meta")).is_meta


def test_a_new_strength_keeps_the_tensor_and_leaves_the_last_call_as_it_was():
    def step(later_strength):
        torch.manual_seed(0)
        frontend = torchcep.Fbank(n_mels=12, learn_edges=True, degrade={"noise": 1, "channels": 1, "warp": 0.2})
        address, features = frontend.degrade._strength.data_ptr(), frontend(AUDIO)
        frontend.degrade.strength = later_strength
        assert frontend.degrade._strength.data_ptr() == address and frontend.degrade._strength == later_strength
        grads = torch.autograd.grad(features.sum(), list(frontend.parameters()))
        return [*grads, *frontend.degrade.last_conditions.values()]

    assert all(map(torch.equal, step(0.0), step(1.0)))


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("make", [lambda: torchcep.MFCC(deltas=1), stages.Normalize])
def test_checkpointing_recomputes_on_the_named_back_end(make, reentrant, monkeypatch):
    layer, values, grads = make(), babble(2, 3, 2000).requires_grad_(), []
    for name in ("fused", "run_graph", "triangles", "bounded_values", "mix"):
        monkeypatch.setattr(f"torchcep.ops.kernels.cpu.native.kernel.{name}", None)
    with torchcep.use_backend("reference"):
        (expected,) = torch.autograd.grad(layer(values).sin().sum(), values)
        loss = checkpoint(layer, values, use_reentrant=reentrant).sin().sum()
        # As on a GPU, where autograd has a thread of its own.
        thread = threading.Thread(target=lambda: grads.append(loss.backward() or values.grad))
        thread.start()
        thread.join()
    close(grads[0], expected, 0)
    with pytest.raises(TypeError, match="not callable"):
        layer(values)
