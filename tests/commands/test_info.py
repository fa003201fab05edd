import re

import pytest

from torchcep.cli import main
from torchcep.ops.kernels.cpu import native


@pytest.fixture(autouse=True)
def short(monkeypatch):
    for name, value in (("_CLIPS", 2), ("_SAMPLES", 2000), ("_ROUNDS", 1), ("_LEAST_SECONDS", 0)):
        monkeypatch.setattr(f"torchcep.commands.device_report.{name}", value)


def test_the_check_reports_agreement_and_times(capsys):
    assert main(["info", "--check"]) == 0
    said = capsys.readouterr().out
    assert len(re.findall(r"(?m)^\| robust_v2 \| \d\S* / \d", said)) == 2 and "FAILED" not in said
    assert re.search(r"torchaudio's MFCC: \d", said)


def test_the_check_fails_on_a_kernel_that_is_slightly_wrong(monkeypatch, capsys):
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    backward = native.backward
    monkeypatch.setattr(native, "backward", lambda *arguments: [1.01 * grad for grad in backward(*arguments)])
    assert main(["info", "--check"]) == 1
    assert re.search(r"\| mfcc \| \S+ / 1e-02 FAILED", capsys.readouterr().out)
