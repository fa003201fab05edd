"""replace_torchaudio is never silently wrong, and never silently idle."""

import copy
import pickle

import pytest
import torch
from torchaudio import transforms

from tests.support import babble, close
from torchcep import compat

pytestmark = pytest.mark.filterwarnings("ignore:.*(empty|all zero|top_db now)")
AUDIO = babble(2, 4000)
LOUD_AND_QUIET = AUDIO * torch.tensor([[1], [1e-3]])


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        mel = transforms.MelSpectrogram(n_mels=40, window_fn=torch.hamming_window, pad=9, norm="slaney")
        self.layers = torch.nn.ModuleList(
            [mel, torch.nn.Sequential(transforms.MFCC()), transforms.LFCC(n_lfcc=40), mel]
        )
        self.head = torch.nn.Conv1d(160, 3, 1)

    def forward(self, audio):
        return self.head(torch.cat([layer(audio) for layer in self.layers], -2))


def test_a_swapped_model_gives_the_same_output_and_loads_its_old_checkpoint():
    old, new = Model(), Model().eval()
    assert compat.replace_torchaudio(new) is new
    assert not any(type(module).__module__.startswith("torchaudio") for module in new.modules())
    assert new.layers[0] is new.layers[3] and not new.layers[0].training
    checkpoint = old.state_dict()
    new.load_state_dict(checkpoint)
    assert "layers.2.dct_mat" in checkpoint
    close(new(AUDIO[0]), old(AUDIO[0]))
    assert isinstance(compat.replace_torchaudio(transforms.MFCC()), compat.torchaudio.MFCC)


def test_learned_edges_refuse_other_filters_than_their_own():
    layer = compat.torchaudio.MelSpectrogram(n_mels=40, learn_edges=True)
    with pytest.raises(RuntimeError, match=r"mel_scale\.fb: with learn_edges"):
        layer.load_state_dict(transforms.MelSpectrogram(n_mels=40, f_max=4000).state_dict())


def test_a_swapped_models_checkpoint_loads_into_the_original_class():
    new = pickle.loads(pickle.dumps(compat.replace_torchaudio(Model())))
    old = Model()
    for buffer in old.buffers():
        buffer.zero_()
    old.load_state_dict(new.state_dict())
    close(old(AUDIO[0]), new(AUDIO[0]))
    close(torch.export.export(new, (AUDIO[0],)).module()(AUDIO[0]), new(AUDIO[0]))


def hooked(module):
    module.register_forward_hook(lambda module, inputs, output: 2 * output)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (hooked, "it has a hook"),
        (lambda mfcc: hooked(mfcc.MelSpectrogram.spectrogram), "spectrogram has a hook"),
        (lambda mfcc: mfcc.register_forward_pre_hook(lambda module, inputs: None), "has a hook"),
        (lambda mfcc: setattr(mfcc, "forward", lambda audio: audio), "forward of its own"),
        (
            lambda mfcc: setattr(mfcc, "amplitude_to_DB", transforms.AmplitudeToDB("magnitude")),
            "multiplier was changed",
        ),
        (lambda mfcc: setattr(mfcc.amplitude_to_DB, "amin", 1e-5), "amin was changed"),
        (lambda mfcc: setattr(mfcc, "amplitude_to_DB", torch.nn.Identity()), "amplitude_to_DB was added or replaced"),
        (lambda mfcc: mfcc.dct_mat.requires_grad_(), "dct_mat is learned"),
        (lambda mfcc: mfcc.register_buffer("mean", torch.zeros(3)), "mean was added"),
    ],
)
def test_what_a_replacement_would_lose_is_refused(change, message):
    model = torch.nn.Sequential(transforms.MelSpectrogram(), mfcc := transforms.MFCC())
    change(mfcc)
    with pytest.raises(ValueError, match=f"Cannot replace 1: .*{message}"):
        compat.replace_torchaudio(model)
    assert type(model[0]) is transforms.MelSpectrogram


def test_changed_settings_that_we_can_follow_are_carried_over():
    old = transforms.MFCC()
    old.amplitude_to_DB.top_db, old.MelSpectrogram.spectrogram.hop_length = 30.0, 77
    close(compat.replace_torchaudio(copy.deepcopy(old))(AUDIO[0]), old(AUDIO[0]))


def test_a_model_keeps_its_shared_top_db(recwarn):
    old = torch.nn.Sequential(transforms.MFCC(melkwargs={"n_mels": 40}))
    swapped = compat.replace_torchaudio(copy.deepcopy(old))
    assert not recwarn and type(swapped[0]) is compat.torchaudio.MFCC
    close(swapped(LOUD_AND_QUIET), old(LOUD_AND_QUIET))
    old.load_state_dict(swapped.state_dict())


class Preset(transforms.MelSpectrogram):
    def __init__(self):
        super().__init__(n_mels=20, hop_length=100)
        self.frames_per_second = 160


class LogMel(transforms.MelSpectrogram):
    def forward(self, waveform):
        return self.mel_scale(self.spectrogram(waveform)).log1p()


def test_a_subclass_is_swapped_where_it_inherits_forward():
    new = compat.replace_torchaudio(Preset())
    assert type(new) is compat.torchaudio.MelSpectrogram and new.frames_per_second == 160
    close(new(AUDIO), Preset()(AUDIO))


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        (lambda: [LogMel()], "left 0 as it was: LogMel has a forward of its own"),
        (lambda: [transforms.GriffinLim()], "left 0 as it was: we have no stand-in for GriffinLim"),
        (lambda: [torch.nn.Identity()], "found no transform"),
    ],
)
def test_what_is_left_is_named(layers, message):
    model = torch.nn.Sequential(*layers())
    before = list(model.modules())
    with pytest.warns(UserWarning, match=message):
        compat.replace_torchaudio(model)
    assert list(model.modules()) == before


@pytest.mark.parametrize(
    "make",
    [
        lambda: transforms.MelSpectrogram(n_fft=512, win_length=400, f_max=7000.0, normalized=True),
        transforms.MFCC,
        lambda: transforms.MFCC(log_mels=True, melkwargs={"center": False, "norm": "slaney"}),
        transforms.LFCC,
    ],
)
def test_every_setting_and_table_of_torchaudios_can_be_read(make):
    old = make()
    new = compat.replace_torchaudio(copy.deepcopy(old))
    for path, theirs in old.named_modules():
        ours = new
        for name in filter(None, path.split(".")):
            ours = getattr(ours, name)
        for name, table in theirs.named_buffers(recurse=False):
            close(getattr(ours, name), table)
        plain = {name: value for name, value in vars(theirs).items() if name[0] != "_" and name != "training"}
        assert plain and plain == {name: getattr(ours, name) for name in plain}


def test_an_edit_through_torchaudios_names_takes_effect_or_raises():
    old, new = transforms.MelSpectrogram(n_mels=20), compat.torchaudio.MelSpectrogram(n_mels=20)
    for layer in (old, new):
        layer.mel_scale.fb[150, 0], layer.spectrogram.window[200] = 1, 9
    close(new(AUDIO), old(AUDIO))
    with pytest.raises(AttributeError, match="hop_length is fixed"):
        new.spectrogram.hop_length = 5


def test_scripting_names_the_way_out():
    with pytest.raises(RuntimeError, match=r"Use torch\.export"):
        torch.jit.script(compat.replace_torchaudio(torch.nn.Sequential(transforms.MelSpectrogram())))
