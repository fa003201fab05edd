"""The cuda back end's calls to the driver and to NVRTC, through the installed bindings."""

import ctypes
import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torchcep
from tests.gpu.counting import without_running
from tests.gpu.process import on_stand_in
from tests.support import babble, close
from torchcep._files.cache import cache_folder

EMPTY_KERNEL = 'extern "C" __global__ void nothing() {}'


class Widen(torchcep.stages.LinearStage):
    def design(self, n_channels):
        return np.cos(np.arange(256 * n_channels)).reshape(256, n_channels)


def with_large_backward():
    """Its backward pass needs over 48 KiB of shared memory."""
    return torchcep.FrontEnd(torchcep.stages.Log(), Widen(), n_mels=3)


def forget_kernels(monkeypatch):
    from torchcep.ops.dispatch import backends, self_check
    from torchcep.ops.kernels.cuda import driver, fused

    monkeypatch.setattr(self_check, "_verdicts", {})
    monkeypatch.setattr(backends, "_chosen", {})
    for module, name in ((fused, "_functions"), (driver, "device_at")):
        monkeypatch.setattr(module, name, functools.cache(getattr(module, name).__wrapped__))


@on_stand_in
def test_it_uses_torchs_device_and_stream_from_any_thread_and_restores_the_context(gpu):
    frontend, audio, before = torchcep.MFCC(), babble(1000), gpu.library.contexts_on_stack()
    expected = frontend(audio)
    gpu.device, gpu.stream = 1, 0x7F12_3456_789A
    with ThreadPoolExecutor(1) as pool:
        assert torch.equal(pool.submit(frontend, audio).result(), expected)
        assert pool.submit(gpu.library.contexts_on_stack).result() == 0
    assert torch.equal(frontend(audio), expected) and gpu.library.contexts_on_stack() == before
    assert [(launch.device, launch.stream) for launch in gpu.launches[-2:]] == [(1, 0x7F12_3456_789A)] * 2
    launch = gpu.launches[-1]
    assert ctypes.sizeof(torchcep.ops.kernels.cuda.fused.Job) == gpu.parameter_bytes(launch)


@pytest.mark.parametrize(
    "function",
    [
        "cuDeviceGet", "cuDeviceGetAttribute", "cuDevicePrimaryCtxRetain", "cuCtxPushCurrent_v2", "cuModuleLoadData",
        "cuModuleGetFunction", "cuFuncSetAttribute", "cuLaunchKernel",
    ],
)  # fmt: skip
@on_stand_in
def test_every_error_of_the_driver_is_named(gpu, monkeypatch, function):
    forget_kernels(monkeypatch)
    before, audio = gpu.library.contexts_on_stack(), babble(1000).requires_grad_()
    gpu.fail(function, 999)
    cause = f"{function.removesuffix('_v2')} failed with CUDA_ERROR_UNKNOWN"
    with without_running(gpu), torchcep.use_backend("cuda"), pytest.raises(RuntimeError, match=cause):
        with_large_backward()(audio).sum().backward()
    assert gpu.library.contexts_on_stack() == before


@pytest.mark.exhaustive
@on_stand_in
def test_shared_memory_above_48_kib_is_asked_for_and_too_much_goes_to_triton(gpu, monkeypatch):
    forget_kernels(monkeypatch)
    audio = babble(600).requires_grad_()

    def gradient():
        return torch.autograd.grad(with_large_backward()(audio).sum(), audio)[0]

    expected = gradient()
    assert gpu.launches[-2].name == "fused_backward" and gpu.launches[-2].shared_bytes > 48 * 1024
    forget_kernels(monkeypatch)
    monkeypatch.setattr(ctypes.c_int.in_dll(gpu.library, "most_shared_bytes"), "value", 48 * 1024)
    with pytest.warns(RuntimeWarning, match="bytes of shared memory"):
        close(gradient(), expected)
    assert gpu.launches[-1].name == "overlap_add"


@on_stand_in
def test_sizes_beyond_32_bits_arrive_whole_or_are_refused(gpu, monkeypatch):
    from torchcep.core.inspection import operands_of, plan_of
    from torchcep.ops.kernels.cuda import driver, fused
    from torchcep.ops.specs.fused import Fused

    jobs, frontend = [], torchcep.MFCC().to("meta")
    monkeypatch.setattr(driver.Device, "launch", lambda self, function, blocks, *rest: jobs.append((blocks, rest[-1])))

    def run(*shape):
        operands = operands_of(frontend, torch.empty(shape, device="meta"))
        fused.forward(Fused.of(operands, plan_of(frontend).settings), operands)

    run(70_000, 400)
    run(2, 2**33)
    assert [blocks for blocks, _ in jobs] == [70_000, 2 * -(-frontend.output_lengths(2**33) // 16)]
    assert jobs[1][1].samples == jobs[1][1].item_stride == 2**33
    with pytest.raises(ValueError, match="Split the batch"):
        run(2**31, 400)


def test_the_cache_survives_many_writers_damage_and_a_folder_that_cannot_be_made(compilers, monkeypatch, tmp_path):
    from torchcep.ops.kernels.cuda import compiler

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with ThreadPoolExecutor(4) as pool:
        (image,) = set(pool.map(compiler.compiled, [EMPTY_KERNEL] * 4, [80] * 4))
    (stored,) = (cache_folder() / "kernels").iterdir()
    with monkeypatch.context() as patch:
        patch.setattr(compiler, "compile_anew", None)
        assert compiler.compiled(EMPTY_KERNEL, 80) == image
    whole = stored.read_bytes()
    stored.write_bytes(whole[:-9])
    assert compiler.compiled(EMPTY_KERNEL, 80) == image and stored.read_bytes() == whole
    assert image not in (compiler.compiled(EMPTY_KERNEL, 90), compiler.compiled(EMPTY_KERNEL.replace("no", "any"), 80))
    monkeypatch.setenv("XDG_CACHE_HOME", str(stored))
    assert compiler.compiled(EMPTY_KERNEL, 80) == image


def test_a_newer_device_gets_ptx_and_an_older_one_or_bad_source_a_reason(compilers):
    from torchcep.ops.kernels.cuda.compiler import compile_anew

    assert b".entry nothing" in compile_anew(EMPTY_KERNEL, 990)[0]
    with pytest.raises(RuntimeError, match="not for sm_35"):
        compile_anew(EMPTY_KERNEL, 35)
    with pytest.raises(RuntimeError, match='"missing" is undefined'):
        compile_anew(EMPTY_KERNEL.replace("{}", "{ missing(); }"), 80)
