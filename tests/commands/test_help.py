"""The command line explains itself, and the package loads when it is first used."""

import pytest
import torch

import torchcep
from tests.support import python
from torchcep import cli
from torchcep._files.configs import shipped_configs
from torchcep.analysis.plots import learned_values, plot_change, plot_features
from torchcep.training.config import default_settings

HELP_SCRIPT = """
import contextlib, sys
from torchcep import cli
for command in ([], *([name] for name in cli._COMMANDS)):
    with contextlib.suppress(SystemExit):
        cli.main([*command, "--help"])
assert not {"torch", "numpy"} & sys.modules.keys()
"""


def test_help_lists_configs_settings_and_examples_without_torch():
    said = python("-c", HELP_SCRIPT)
    assert all(f"{name}=" in said for name in default_settings()) and all(name in said for name in shipped_configs())
    examples = [line.split()[1:] for line in said.splitlines() if line.startswith("  torchcep ")]
    assert {example[0] for example in examples} == cli._COMMANDS.keys()
    for example in examples:
        cli._parse([word.replace("$SLURM_ARRAY_TASK_ID", "3") for word in example])


@pytest.mark.parametrize("arguments", [["data", "gone"], ["data", "gone", "--debug"], ["--debug", "data", "gone"]])
def test_debug_shows_the_traceback(arguments, capsys):
    assert cli.main(arguments) == 1
    said = capsys.readouterr().err
    assert "gone does not exist" in said and ("Traceback" in said) == ("--debug" in arguments)


def test_plots_have_a_colour_bar_and_a_panel_only_for_what_moved():
    assert plot_features({"a": torchcep.MFCC()}, {"b": {16000: torch.randn(2000)}}).axes[0].images[0].colorbar
    frontend = torchcep.RootCepstrum(learn_gamma=True, learn_edges=True)
    before = learned_values(frontend)
    (fixed,) = plot_change(before, before).axes
    assert "fixed" in fixed.get_title() and fixed.get_legend() is None
    for panels, parameter in enumerate(frontend.parameters(), 2):
        torch.nn.init.normal_(parameter, std=0.1)
        assert len(plot_change(before, learned_values(frontend)).axes) == panels
