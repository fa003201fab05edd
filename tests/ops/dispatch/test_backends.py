import multiprocessing
import threading
import warnings

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchcep
from tests.support import FRONTENDS, HANG_SECONDS, babble, close, needs_triton, python
from torchcep import stages
from torchcep.ops.dispatch import backends
from torchcep.ops.kernels.cpu import native
from torchcep.ops.specs import steps


@pytest.fixture(autouse=True)
def nothing_remembered(monkeypatch):
    monkeypatch.setattr(backends, "_warned", set())
    monkeypatch.setattr(backends, "_chosen", {})


def test_native_is_the_default_in_inference_and_training(monkeypatch):
    monkeypatch.setattr("torchcep.ops.reference.fused.fused", None)
    frontend = torchcep.RootCepstrum(learn_edges=True, learn_gamma=True)
    frontend(babble(2, 2000)).square().sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in frontend.parameters())
    assert torchcep.MFCC()(babble(2000)).shape == (13, 11)


@pytest.mark.parametrize(
    ("options", "dtype", "cause"), [({"n_fft": 416}, torch.float32, "n_fft=416"), ({}, torch.float64, "float64")]
)
def test_a_named_backend_raises_where_auto_takes_the_reference(options, dtype, cause):
    frontend, audio = torchcep.MFCC(**options), babble(2000).to(dtype)
    with warnings.catch_warnings(action="ignore"):
        assert frontend(audio).dtype == dtype
    with torchcep.use_backend("native"), pytest.raises(RuntimeError, match=cause):
        frontend(audio)


def test_a_size_with_no_kernel_warns_once_and_float64_never(monkeypatch):
    monkeypatch.setattr("torchcep.ops.dispatch.backends._warned", set())
    with warnings.catch_warnings(record=True, action="always") as caught:
        torchcep.MFCC(n_fft=443)(babble(2000).double())
        torchcep.MFCC(n_fft=32_768)(babble(2000))
        for _ in range(2):
            torchcep.MFCC(n_fft=416)(babble(2000))
    (warning,) = caught
    assert "slower reference back end: n_fft=416 is not" in str(warning.message)


def test_a_dispatch_mode_sees_the_kernels_call():
    seen = []

    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            seen.append(operation)
            return operation(*arguments, **(options or {}))

    frontend, audio = torchcep.MFCC(), babble(2000)
    with Watching():
        features = frontend(audio)
    assert torch.ops.torchcep.operation.default in seen and torch.equal(features, frontend(audio))


def test_the_choice_is_restored_and_stays_in_its_thread():
    seen = []
    with torchcep.use_backend("reference"):
        thread = threading.Thread(target=lambda: seen.append(backends.requested_backend()))
        thread.start()
        thread.join()
        seen.append(backends.requested_backend())
    assert [*seen, backends.requested_backend()] == ["auto", "reference", "auto"]
    with pytest.raises(ValueError, match="Did you mean 'native'"), torchcep.use_backend("nativ"):
        pass


def test_without_the_kernel_the_first_call_warns_once(monkeypatch):
    expected = torchcep.DSCC()(babble(2000))
    backends._chosen.clear()
    monkeypatch.setattr(native, "missing", "the C++ kernel was not built")
    monkeypatch.setattr(native, "kernel", None)
    with pytest.warns(RuntimeWarning, match="not built") as caught:
        found = [torchcep.DSCC()(babble(2000)) for _ in range(2)]
    assert len(caught) == 1
    close(found[1], expected)


class RoundingProducts(TorchDispatchMode):
    """As a GPU does where TF32 is allowed: the factors of a float32 product keep 10 bits."""

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if operation in (torch.ops.aten.mm.default, torch.ops.aten.bmm.default) and arguments[0].dtype is torch.float32:
            arguments = [(factor.contiguous().view(torch.int32) & -8192).view(torch.float32) for factor in arguments]
        return operation(*arguments, **(options or {}))


@pytest.mark.parametrize("name", ["librosa", "CepstralTimeMatrix", "DecorrelatedCepstrum", "PNCC", "Degrade"])
def test_no_product_is_rounded_where_the_model_allows_tf32(name):
    frontend = torchcep.MFCC(degrade={"noise": 1}) if name == "Degrade" else FRONTENDS[name]()
    audio = babble(2, 3000).requires_grad_()

    def results():
        torch.manual_seed(0)
        with torchcep.use_backend("reference"):
            features = frontend(audio)
        return features, *torch.autograd.grad(features.square().sum(), audio)

    expected = results()
    torch.set_float32_matmul_precision("high")
    try:
        with RoundingProducts():
            found = results()
    finally:
        torch.set_float32_matmul_precision("highest")
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs, 2e-5)


def test_use_in_the_parent_then_in_forked_workers():
    torch.set_num_threads(2)
    frontend, clips = torchcep.MFCC(), babble(2, 4, 60_000)
    expected = [frontend(batch) for batch in clips]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loader = torch.utils.data.DataLoader(
            clips,
            batch_size=None,
            collate_fn=frontend,
            num_workers=2,
            multiprocessing_context="fork",
            timeout=HANG_SECONDS,
        )
        assert all(map(torch.equal, loader, expected))
        # Unlike a DataLoader's worker, this child still asks for two threads.
        child = multiprocessing.get_context("fork").Process(target=frontend, args=(clips[0],), daemon=True)
        child.start()
    child.join(HANG_SECONDS)
    assert child.exitcode == 0


def test_import_is_light_and_the_kernel_links_no_torch():
    script = """
import sys, torchcep
torchcep.MFCC
heavy = {"torchaudio", "triton", "lightning", "scipy", "matplotlib", "yaml", "soundfile", "librosa", "torch._dynamo"}
print(sorted(heavy & set(sys.modules)))
print(torchcep.ops.dispatch.backends.requested_backend(), torchcep.ops.kernels.cpu.native.instruction_set())
"""
    env = {"TORCHCEP_BACKEND": "native", "TORCHCEP_ISA": native.INSTRUCTION_SETS[-1]}
    assert python("-c", script, env=env).split() == ["[]", "native", native.INSTRUCTION_SETS[-1]]
    # So a torch upgrade cannot leave a symbol undefined: the kernel loads with no torch in the process.
    alone = f"import ctypes, os; print(bool(ctypes.CDLL({native.kernel.__file__!r}, os.RTLD_NOW).PyInit__kernel))"
    assert python("-c", alone).strip() == "True"


def test_a_named_backend_binds_the_fused_operation_and_not_the_stages():
    with torchcep.use_backend("cuda"):
        close(stages.Rescale(2.0)(torch.ones(1, 2)), [[2.0, 2.0]])
        with pytest.raises(RuntimeError, match="NVIDIA GPU"):
            torchcep.MFCC()(babble(900))


def test_the_limits_of_one_back_end_do_not_bind_another(monkeypatch):
    frontend = torchcep.Fbank(n_mels=260, n_fft=4096, learn_edges=True, normalize=stages.Normalize(window=2000))
    with torchcep.use_backend("reference"):
        expected = frontend(babble(3000))
    monkeypatch.setattr("torchcep.ops.specs.tail.Tail.reference", None)
    monkeypatch.setattr("torchcep.ops.specs.offsets.Triangles.reference", None)
    close(frontend(babble(3000)), expected, 1e-3)


@needs_triton
def test_tritons_record_lists_just_the_steps_that_it_can_launch():
    from torchcep.ops.kernels.triton import backend, tail

    assert set(backend.STEPS) == {*tail.LAUNCHERS, steps.Channels}
