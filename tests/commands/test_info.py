import re

import pytest

import torchcep
from tests.gpu.counting import without_running
from tests.gpu.process import on_stand_in
from tests.support import FRONTENDS, ROOT, babble
from torchcep import stages
from torchcep.cli import main
from torchcep.commands import device_report
from torchcep.commands.kernel_report import describe_kernels
from torchcep.ops.kernels.cpu import native, operations
from torchcep.ops.specs.fused import Fused
from torchcep.ops.specs.simulation import Mixing
from torchcep.ops.specs.tail import Tail


@pytest.fixture(autouse=True)
def short(monkeypatch):
    for name, value in (("_CLIPS", 2), ("_SAMPLES", 2000), ("_ROUNDS", 1), ("_LEAST_SECONDS", 0)):
        monkeypatch.setattr(f"torchcep.commands.device_report.{name}", value)


def test_the_check_reports_agreement_and_times(capsys):
    assert main(["info", "--check"]) == 0
    said = capsys.readouterr().out
    assert len(re.findall(r"(?m)^\| robust_v3 \| \d\S* / \d", said)) == 2 and "FAILED" not in said
    assert re.search(r"torchaudio's MFCC: \d", said)


def slightly_wrong_backward(kind, backward=operations.backward):
    def wrong(operation, *arguments):
        factor = 1.01 if isinstance(operation, kind) else 1
        return {place: factor * grad for place, grad in backward(operation, *arguments).items()}

    return wrong


def test_the_check_fails_on_a_kernel_that_is_slightly_wrong(monkeypatch, capsys):
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    monkeypatch.setattr(operations, "backward", slightly_wrong_backward(Fused))
    assert main(["info", "--check"]) == 1
    assert re.search(r"\| mfcc \| \S+ / 1e-02 FAILED", capsys.readouterr().out)


def test_the_check_fails_on_a_wrong_gradient_of_degrade_and_on_a_failed_timing(monkeypatch, capsys):
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    monkeypatch.setattr(device_report, "shipped_configs", lambda: ["mfcc", "robust_v3"])
    with monkeypatch.context() as patch:
        patch.setattr(operations, "backward", slightly_wrong_backward(Mixing))
        assert main(["info", "--check"]) == 1
    assert re.findall(r"(?m)^\| (.*?) \|.*FAILED", capsys.readouterr().out) == ["robust_v3", "every condition"]
    monkeypatch.setattr(device_report, "_milliseconds", lambda *_: 1 / 0)
    assert main(["info", "--check"]) == 1 and "FAILED: division by zero" in capsys.readouterr().out


@pytest.mark.exhaustive
@on_stand_in
def test_the_check_reaches_every_gpu_kernel(gpu):
    sources = [path.read_text() for path in (ROOT / "torchcep/ops/kernels").rglob("*") if path.suffix in (".py", ".cu")]
    kernels = {name for text in sources for name in re.findall(r"(?:@kernel\ndef|__global__.*\)) (\w+)\(", text)}
    with without_running(gpu):
        for frontend in device_report.checked_frontends().values():
            for backend in ("cuda", "triton"):
                device_report._results(frontend, babble(2, 4000), backend)
    missed = kernels ^ {launch.name for launch in gpu.launches}
    assert not missed, missed


def places(said):
    """For the CPU and for a GPU: each part's name, and where it runs."""
    return [dict(re.findall(r"(?m)^  (\S.*?)  +(.*)", part)) for part in said.split("\nOn ")[1:]]


def test_it_says_where_each_stage_runs_and_why(tmp_path, capsys):
    (tmp_path / "my.yaml").write_text("""
        frontend:
          n_fft: 480
          degrade: true
          stages: [Log, DCT, {type: Stack, frames: 3}, {type: Gaussianize, window: 9}, {type: Normalize, window: 2000}]
    """)
    assert main(["info", str(tmp_path / "my.yaml"), "normalize=stored_mean"]) == 0
    cpu, gpu = places(capsys.readouterr().out)
    assert cpu["Log"] == cpu["DCT"] == "native, in the fused operation" and cpu["Degrade"] == "native, in training only"
    assert cpu["Stack"] == cpu["Normalize"] == cpu["StoredNormalize"] == "native, in a tail"
    assert cpu["Gaussianize"].startswith("PyTorch") and "sliding window" in cpu["Gaussianize"]
    assert re.match("triton.*not cuda.*n_fft=480", gpu["Log"]) and gpu["StoredNormalize"] == "triton, in a tail"
    assert re.match("PyTorch.*no kernel for Stack", gpu["Stack"]) and re.match("PyTorch.*1024 frames", gpu["Normalize"])


@pytest.mark.parametrize("make", FRONTENDS.values(), ids=FRONTENDS)
def test_what_it_calls_native_never_runs_as_pytorch_and_the_rest_does(make, monkeypatch, capsys):
    frontend, in_pytorch = make(), set()
    for kind in {type(module) for module in frontend.modules() if isinstance(module, stages.Stage)}:
        if not issubclass(kind, stages.Chain | stages.Branches):

            def transform(stage, values, lengths, original=kind._guarded_transform):
                in_pytorch.add(type(stage).__name__)
                return original(stage, values, lengths)

            monkeypatch.setattr(kind, "_guarded_transform", transform)
    monkeypatch.setattr(Tail, "reference", None)
    frontend(babble(2, 3000), [3000, 2000])
    describe_kernels(frontend)
    cpu, _ = places(capsys.readouterr().out)
    assert {name for name, place in cpu.items() if place.startswith("PyTorch;")} == in_pytorch


def test_it_names_a_hook_a_missing_kernel_and_a_wrong_name(monkeypatch, capsys):
    frontend = torchcep.MFCC(deltas=1)
    frontend.stages[2].register_forward_hook(lambda *_: None)
    monkeypatch.setattr(native, "missing", "the C++ kernel was not built")
    describe_kernels(frontend)
    cpu, _ = places(capsys.readouterr().out)
    assert "hook" in cpu["Deltas"] and "not built" in cpu["Log"]
    monkeypatch.undo()
    assert main(["info", "mfc"]) == 1 and "Did you mean 'mfcc'" in capsys.readouterr().err
    assert main(["info", "afe"]) == 0 and "on the CPU" in places(capsys.readouterr().out)[1]["AFE"]
