"""help() tells the truth about each argument, and the checker behind `make lint` notices when it does not."""

import ast
import pydoc
import re
from typing import Literal

import pytest
import torch

import torchcep
from tests.support import babble
from tools.check_docstrings import alternatives, faults, parameters
from torchcep import compat
from torchcep._docstrings import documented, entries_of
from torchcep.frontends import NAMED_FRONTENDS

LAYERS = [
    *(getattr(torchcep, name) for name in NAMED_FRONTENDS),
    *(compat.kaldi.Fbank, compat.kaldi.MFCC, compat.librosa.MFCC, compat.torchaudio.MelSpectrogram),
    *(compat.nemo.AudioToMelSpectrogramPreprocessor, compat.speechbrain.MFCC),
]


def test_help_shows_a_shared_option_with_its_unit_range_and_default():
    shown = " ".join(pydoc.plain(pydoc.render_doc(torchcep.MFCC)).replace("|", "").split())
    assert "sample_rate: Of the audio, in Hz, from 1 to 768,000. Nothing is resampled. Default: ``16000``." in shown
    assert entries_of(torchcep.MFCC).keys() == {
        "n_mels",
        "n_ceps",
        "lifter",
        "filterbank",
        *parameters(torchcep.Options),
    }


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("layer", LAYERS)
def test_passing_every_default_that_help_shows_changes_nothing(layer):
    shown = {name: re.search(r"Default: ``(.*)``", text) for name, text in entries_of(layer).items()}
    defaults = {name: ast.literal_eval(found[1]) for name, found in shown.items() if found}
    assert len(defaults) >= 8
    torch.testing.assert_close(
        layer(**defaults).eval()(babble(1, 6000)), layer().eval()(babble(1, 6000)), atol=0, rtol=0
    )


@pytest.mark.parametrize("name", NAMED_FRONTENDS)
def test_every_choice_in_a_signature_is_accepted(name):
    layer = getattr(torchcep, name)
    declared = parameters(layer) | ({} if name == "AFE" else parameters(torchcep.Options))
    choices = [
        (key, each) for key in declared for each in alternatives(declared[key].annotation) if isinstance(each, str)
    ]
    assert choices and all(layer(**{key: value}).n_features for key, value in choices)


def test_a_docstring_that_python_has_stripped_is_left_alone():
    assert documented(lambda size=1: size).__doc__ is None


@pytest.mark.parametrize(
    ("entries", "hint", "fault"),
    [
        ('mode: "a" or "b".', Literal["a", "b"], None),
        ('mode: "a".', Literal["a", "b"], 'does not name "b"'),
        ('mode: "a" or "b".', str | None, "make it a Literal"),
        ("other: Gone.", int, "does not describe mode"),
        ("mode: Any.\n    other: Gone.", int, "describes other"),
    ],
)
def test_the_checker(entries, hint, fault):
    def function(mode: hint = None): ...

    function.__doc__ = f"Does nothing.\n\nArgs:\n    {entries}\n"
    assert "default" in " ".join(faults(function)) or "mode:" not in entries
    found = " ".join(faults(documented(function)))
    assert fault in found if fault else not found


def test_the_checker_asks_a_layer_for_shapes_an_example_and_its_methods_arguments():
    class Layer(torch.nn.Module):
        """Does nothing."""

        def __init__(self, **options): ...

        def forward(self, values):
            """Nothing."""

        forward.__module__ = "torchcep.layer"

    expected = ["does not list what **options takes", "has no Shape:", "has no Example:"]
    assert list(faults(Layer)) == [*expected, "forward does not describe values"]
