import pickle
import pickletools
import threading

import pytest
import torch
from torch import nn

import torchcep
from tests.support import OWN_LAYOUTS, babble, default_dtype, every_frontend, features_of, moved
from torchcep import compat, stages

AUDIO = babble(2, 3000)


def test_a_pickle_from_a_newer_release_is_refused(monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr("torchcep.modules.pickling.PICKLE_VERSION", 99)
        pickled = pickle.dumps(torchcep.Fbank())
    with pytest.raises(ValueError, match="newer torchcep"):
        pickle.loads(pickled)


def again(value):
    return pickle.loads(pickle.dumps(value))


def assert_is_only_a_recipe(frontend):
    names = {
        name.split()[0] for code, name, _ in pickletools.genops(pickle.dumps(frontend, 2)) if code.name == "GLOBAL"
    }
    assert {name for name in names if name.startswith("torchcep")} == {"torchcep.modules.pickling"}
    assert torch.equal(features_of(again(frontend)(AUDIO, [3000, 2000])), features_of(frontend(AUDIO, [3000, 2000])))


@every_frontend
def test_a_pickle_names_one_module_of_ours(make):
    assert_is_only_a_recipe(make())


@pytest.mark.parametrize("make", OWN_LAYOUTS.values(), ids=OWN_LAYOUTS)
def test_so_does_one_of_another_tools_layer(make):
    assert_is_only_a_recipe(make())


def doubled(module, inputs, result):
    return 2 * result


def test_changes_hooks_modes_and_sharing_survive():
    root = stages.Root(0.3, learn=True)
    frontend = moved(torchcep.FrontEnd(root, stages.DCT(4), floor=1.0, degrade={"noise": 1})).eval()
    frontend.window.pow_(2)
    frontend.double().stages[1].register_forward_hook(doubled)
    frontend.degrade.train().strength, frontend.note = 0.0, "mine"
    with default_dtype(torch.float16):
        twin, twin_root, optimizer = again((frontend, root, torch.optim.SGD(frontend.parameters())))
    assert torch.allclose(twin(AUDIO), frontend(AUDIO)) and twin.note == "mine" and twin.degrade.strength == 0
    assert [each.training for each in twin.modules()] == [each.training for each in frontend.modules()]
    assert next(twin.parameters()) is next(twin_root.parameters()) is optimizer.param_groups[0]["params"][0]


class FromFile(torchcep.MFCC):
    def __init__(self, path):
        self._gain = float(path.read_text())
        super().__init__(n_mels=20, deltas=1)
        self.head, self.lock = nn.Conv1d(26, 2, 1), threading.Lock()

    def forward(self, waveform):
        return self.head(super().forward(self._gain * waveform))

    def __getstate__(self):
        return {name: value for name, value in super().__getstate__().items() if name != "lock"}

    def __setstate__(self, state):
        super().__setstate__(state)
        self.lock = threading.Lock()


def test_a_users_constructor_does_not_run_again_and_its_own_state_methods_do(tmp_path):
    (path := tmp_path / "gain").write_text("3")
    frontend = FromFile(path)
    path.unlink()
    twin = again(again(frontend))
    assert torch.equal(twin(AUDIO), frontend(AUDIO)) and not twin.lock.locked() and twin.arguments() == {"path": path}


def test_recipes_offer_just_the_public_classes():
    from torchcep.modules.registry import CLASSES, is_ours

    public = {name for module in (torchcep, stages) for name in module.__all__}
    public |= {f"{tool}.{name}" for tool in compat.__all__ for name in getattr(getattr(compat, tool), "__all__", ())}
    assert {
        name for name, kind in CLASSES.items() if is_ours(kind) and not name.startswith("transformers.")
    } <= public - {"Stage", "BaseFrontEnd"}
