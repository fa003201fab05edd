import copy
import json
import pickle

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import torchcep
from tests.support import babble, every_frontend
from torchcep import stages
from torchcep._files.tensors import Contents, checksum
from torchcep.modules import registry


@every_frontend
def test_a_saved_front_end_comes_back_the_same(make, tmp_path):
    frontend = make()
    frontend.save(tmp_path / "a.safetensors")
    loaded = torchcep.load(tmp_path / "a.safetensors")
    assert type(loaded) is type(frontend) and torch.equal(loaded(babble(3000)), frontend(babble(3000)))
    assert [name for name, _ in loaded.named_parameters()] == [name for name, _ in frontend.named_parameters()]


def test_arguments_are_copied_when_the_front_end_is_built(tmp_path):
    window, learned_edges = torch.hann_window(400), torchcep.MFCC(learn_edges=True).edges
    given_values = torchcep.MFCC(window=window, edges=learned_edges)
    given_a_lambda = torchcep.compat.torchaudio.MelSpectrogram(n_mels=20, window_fn=lambda size: torch.ones(size))
    window.zero_()
    for frontend in (given_values, given_a_lambda):
        pickle.loads(pickle.dumps(copy.deepcopy(frontend))).save(tmp_path / "a")
        assert torch.equal(torchcep.load(tmp_path / "a")(babble(900)), frontend(babble(900)))


class Doubling(stages.Stage):
    def transform(self, values, lengths):
        return 2 * values


class Mine(torchcep.FrontEnd):
    def __init__(self, *, gamma=0.3, **options):
        super().__init__(stages.Root(gamma, learn=True), Doubling(), deltas=1, **options)


def test_classes_of_ones_own_are_saved_by_name(tmp_path, monkeypatch):
    Mine(gamma=0.2, center=True).double().save(tmp_path / "a")
    loaded = torchcep.load(tmp_path / "a")
    assert type(loaded) is Mine and loaded.gamma.item() == 0.2 and loaded.output_lengths(160) == 2
    monkeypatch.delitem(registry.CLASSES, registry.name_of(Mine))
    with pytest.raises(ValueError, match="Import a class of your own"):
        torchcep.load(tmp_path / "a")


@pytest.fixture
def saved(tmp_path):
    torchcep.RootCepstrum(learn_edges=True).save(tmp_path / "a")
    return tmp_path / "a"


def rewrite(path, **changes):
    with safe_open(path, "pt") as file:
        metadata = {**file.metadata(), **changes}
    tensors = {name: tensor.clone() for name, tensor in load_file(path).items()}
    save_file(tensors, path, {**metadata, "sha256": checksum(Contents(tensors, {"recipe": metadata["recipe"]}))})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": "4"}, "version is 4.*upgrade"),
        ({"format": "pt"}, "not a saved front-end"),
        ({"recipe": "{"}, "Cannot load"),
        ({"recipe": "[" * 100_000}, "Cannot load"),
        ({"recipe": json.dumps({"type": "MFCC", "n_fft": 2**40})}, "n_fft=1099511627776"),
        ({"recipe": json.dumps({"type": "subprocess.Popen", "args": "true"})}, "not known"),
        ({"recipe": json.dumps({"type": "MFCC"})}, "Unexpected key"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_newer_and_wrong_files_are_refused(saved, changes, message):
    rewrite(saved, **changes)
    with pytest.raises(ValueError, match=message):
        torchcep.load(saved)


def test_damage_anywhere_is_noticed(saved):
    whole = saved.read_bytes()
    for damaged in (b"", whole[:-9], whole[:-1] + b"\x01", whole.replace(b"0.08", b"0.09"), pickle.dumps([1, 2])):
        saved.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            torchcep.load(saved)


def test_a_failed_save_leaves_the_old_file(saved):
    before, frontend = saved.read_bytes(), torchcep.PCEN(learn=True)
    next(frontend.parameters()).data[0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        frontend.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
