"""help() tells the truth about each argument, and the checker behind `make lint` notices when it does not."""

import ast
import pydoc
import re
from typing import Literal

import pytest
import torch

import torchcep
from tools.check_docstrings import alternatives, faults, parameters
from torchcep import compat
from torchcep._docstrings import documented, entries_of
from torchcep.frontends import NAMED_FRONTENDS


def test_help_shows_a_shared_option_with_its_unit_range_and_default():
    shown = " ".join(pydoc.plain(pydoc.render_doc(torchcep.MFCC)).replace("|", "").split())
    assert (
        "sample_rate: In Hz, from 1 to 768,000. The window, the hop and the FFT count samples at this rate. "
        "Default: ``16000``." in shown
    )
    assert entries_of(torchcep.MFCC).keys() == {
        "n_mels",
        "n_ceps",
        "lifter",
        "filterbank",
        *parameters(torchcep.Options),
    }


@pytest.mark.parametrize(
    ("layer", "defaults"),
    [
        (torchcep.Fbank, {"n_mels": 80, "preemphasis": 0.97, "window": "hamming"}),
        (torchcep.PNCC, {"n_mels": 40, "n_ceps": 13}),
        (compat.kaldi.MFCC, {"num_mel_bins": 23, "cepstral_lifter": 22.0, "window_type": "povey"}),
        (compat.librosa.MFCC, {"sr": 22050, "n_mfcc": 20}),
    ],
)
def test_help_shows_the_defaults_of_the_papers_and_the_tools(layer, defaults):
    shown = {name: re.search(r"Default: ``(.*)``", entries_of(layer)[name])[1] for name in defaults}
    assert {name: ast.literal_eval(text) for name, text in shown.items()} == defaults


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
