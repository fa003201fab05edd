"""Which back end serves a call, and the check that each variant must pass first."""

import itertools
from types import SimpleNamespace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint

import torchcep
from tests.cases import results
from tests.gpu.counting import launches_of
from tests.gpu.process import on_stand_in
from tests.support import babble, close, python
from torchcep.core.inspection import plan_of
from torchcep.ops.dispatch import backends, self_check
from torchcep.ops.dispatch.backends import BACKENDS, REFERENCE, TRITON
from torchcep.ops.runtime import gpus
from torchcep.ops.specs.fused import Fused


def forget(monkeypatch):
    monkeypatch.setattr(self_check, "_verdicts", {})
    monkeypatch.setattr(backends, "_warned", set())
    monkeypatch.setattr(backends, "_chosen", {})


def small(**options):
    return torchcep.MFCC(n_mels=3, n_ceps=2, **options)


def names(gpu):
    return [launch.name for launch in gpu.launches]


def spoil(monkeypatch, launcher, name, change):
    sound = getattr(launcher, name)
    monkeypatch.setattr(launcher, name, lambda *arguments, **named: change(sound(*arguments, **named)))


@on_stand_in
def test_auto_tries_cuda_then_triton_then_the_reference(gpu, monkeypatch):
    audio = babble(600)
    expected = small()(audio)
    assert names(gpu)[-1] == "fused_forward"
    small(n_fft=416)(audio)
    assert names(gpu)[-1] == "features_from_spectrum"
    for backend, change, cause in (
        ("cuda", lambda _: 1 / 0, "cuda.*failed.*Zero"),
        ("triton", lambda pair: (1.01 * pair[0], pair[1]), "triton.*disagree"),
    ):
        forget(monkeypatch)
        spoil(monkeypatch, BACKENDS[backend].launcher(), "forward", change)
        with pytest.warns(RuntimeWarning, match="torchcep") as caught:
            close(small()(audio), expected)
            gpu.launches.clear()
            small()(audio)
        assert len(caught) == (1 if backend == "cuda" else 2)
        assert names(gpu) == (["cut_frames", "features_from_spectrum"] if backend == "cuda" else [])
        with torchcep.use_backend(backend), pytest.raises(RuntimeError, match=cause):
            small()(audio)


@on_stand_in
def test_a_faulty_backward_pass_or_stage_falls_back_too(gpu, monkeypatch):
    frontend, audio = small(normalize="mean"), babble(1, 800)
    expected = results(frontend, audio, None, "reference")
    forget(monkeypatch)
    for launcher in (BACKENDS["cuda"].launcher(), TRITON.launcher()):
        spoil(
            monkeypatch, launcher, "backward", lambda grads: {place: grad * torch.nan for place, grad in grads.items()}
        )
    with pytest.warns(RuntimeWarning, match="gradient") as caught:
        found = results(frontend, audio, None, "auto")
    assert sum(each.category is RuntimeWarning for each in caught) == 3
    close(found[1], expected[1])
    forget(monkeypatch)
    # Only the fused operation has no extra.
    spoil(monkeypatch, TRITON.launcher(), "forward", lambda pair: pair if pair[1] is None else (-pair[0], pair[1]))
    with pytest.warns(RuntimeWarning, match="result of Normalize"):
        close(frontend(audio), expected[0])
    with torchcep.use_backend("triton"), pytest.raises(RuntimeError, match="result of Normalize"):
        frontend(audio)


@pytest.mark.parametrize("backend", ["cuda", "triton"])
@on_stand_in
def test_the_check_runs_once_on_the_very_binaries_in_use_and_draws_nothing(gpu, monkeypatch, backend):
    forget(monkeypatch)
    frontend, audio, state = small(), babble(600), torch.get_rng_state()

    def binaries(call):
        gpu.launches.clear()
        call()
        return [(launch.name, launch.module) for launch in gpu.launches]

    with torchcep.use_backend(backend):
        for call in (
            lambda: frontend(audio),
            lambda: frontend(audio.half(), 500),
        ):
            with torch.inference_mode():
                first = binaries(call)
                assert first == 2 * binaries(call)
        features = frontend(audio.requires_grad_())
        first, second = (binaries(lambda: features.sum().backward(retain_graph=True)) for _ in range(2))
    assert first == 2 * second and torch.equal(torch.get_rng_state(), state)


@on_stand_in
def test_the_first_call_may_be_inside_a_checkpoint(gpu, monkeypatch):
    forget(monkeypatch)
    frontend, audio = small(deltas=1), babble(600).requires_grad_()
    found, expected = (
        torch.autograd.grad(call().square().sum(), audio)
        for call in (lambda: checkpoint(frontend, audio, use_reentrant=False), lambda: frontend(audio))
    )
    assert torch.equal(*found, *expected) and set(self_check._verdicts.values()) == {None}


@on_stand_in
def test_fake_tensors_launch_nothing(gpu, monkeypatch):
    forget(monkeypatch)
    frontend = torchcep.from_config("words")
    with FakeTensorMode(allow_non_fake_inputs=True):
        audio = torch.empty(2, 4000, requires_grad=True)
        features = frontend(audio)
        assert features.shape == (2, 26, 23) and torch.autograd.grad(features.sum(), audio)[0].shape == audio.shape
    frontend, audio = small(deltas=1), babble(2, 900)
    graph = make_fx(lambda x: frontend(x), tracing_mode="symbolic", _allow_non_fake_inputs=True)(audio[:, :800].clone())
    assert not gpu.launches and not self_check._verdicts
    # The graph's first real run is checked.
    assert torch.equal(graph(audio), frontend(audio)) and len(self_check._verdicts) == 2


@on_stand_in
def test_a_check_that_ran_out_of_memory_or_met_a_capture_is_tried_again(gpu, monkeypatch):
    forget(monkeypatch)
    with torchcep.use_backend("cuda"):
        gpu.fail("cuLaunchKernel", 2)
        with pytest.raises(RuntimeError, match="OUT_OF_MEMORY"):
            small()(babble(600))
        gpu.fail("")
        with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="graph capture"):
            patch.setattr(gpus, "is_capturing", lambda device: True)
            small()(babble(600))
        expected = small()(babble(600))
        monkeypatch.setattr(gpus, "is_capturing", lambda device: True)
        assert torch.equal(small()(babble(600)), expected)


@on_stand_in
def test_backward_through_deltas_scatters_nothing_twice(gpu):
    values = torch.randn(2, 3, 9, requires_grad=True)
    for backend, scatters in (("triton", 0), ("reference", 1)):
        with torchcep.use_backend(backend):
            features = torchcep.stages.Deltas()(values, [9, 4])
            (grad,), launched = launches_of(gpu, lambda: torch.autograd.grad(features[1, 3:, :4].sum(), values))  # noqa: B023
        # The one that is left takes each item's last frame, once.
        assert sum("scatter_add" in name for name in launched) == scatters
        close(grad[1, 0], [-0.8, -0.2, 0.2, 0.8, 0, 0, 0, 0, 0])


@pytest.mark.parametrize(
    ("device", "cause"),
    [
        ("mps", r"back end: the C\+\+ kernel runs on the CPU, and the input is on mps.$"),
        ("cuda", "extra 'cuda'.*Triton is not installed"),
    ],
)
def test_auto_warns_once_on_a_gpu_with_no_kernels(monkeypatch, device, cause):
    forget(monkeypatch)
    monkeypatch.setattr(gpus, "is_installed", lambda module: False)
    variant = Fused(plan_of(small()).settings, 3, 2, torch.float32, False)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        assert [backends.choose("auto", variant, torch.device(device)) for _ in range(2)] == [REFERENCE] * 2
    assert len(caught) == 1


SERVER = """
import threading, torch, torchcep
from torchcep.ops.dispatch import backends, self_check

def serve():
    threading.main_thread().join()
    print(self_check._verdict(lambda *_: {}, backends.CUDA, torch.device("cpu")))

threading.Thread(target=serve).start()
"""


def test_a_thread_that_outlives_the_main_one_can_still_check():
    assert python("-c", SERVER).strip() == "None"


def test_a_failure_of_triton_names_what_it_lacks(monkeypatch, tmp_path):
    forget(monkeypatch)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr("sysconfig.get_path", lambda name: str(tmp_path))
    reason = self_check._verdict(lambda *_: 1 / 0, TRITON, torch.device("cpu"))
    assert "Triton needs a C compiler and Python.h at run time" in reason


def test_slow_compiling_is_announced_once_and_a_warm_cache_never(monkeypatch, caplog):
    for seconds_a_check, n_messages in ((0.1, 0), (3.0, 1)):
        clock, timer = itertools.count(0, seconds_a_check), self_check._CompileTime()
        monkeypatch.setattr(self_check, "time", SimpleNamespace(monotonic=clock.__next__))
        for _ in range(10):
            with timer.counted():
                pass
        assert caplog.text.count("compiling") == n_messages
