"""The CUDA C++, compiled for the host and run under the sanitizers, through the real launcher."""

import ctypes
import functools
import subprocess
from pathlib import Path

import pytest
import torch

from tests.ops.kernels.test_gpu_fused import SETUPS, padded_operands
from tests.support import HANG_SECONDS, close
from torchcep.ops.reference import fused as reference
from torchcep.ops.settings import KERNEL_GRADIENTS
from torchcep.ops.specs.fused import Fused

SANITIZERS = ["address,undefined", "thread"]


@pytest.fixture
def on_the_host(compilers, monkeypatch, tmp_path):
    from torchcep.ops.kernels.cuda import fused

    # Python's record must have the fields of the C++ one, each at its place and of its width.
    layout = "".join(
        f"static_assert(offsetof(Job, {name}) == {getattr(fused.Job, name).offset} && "
        f"sizeof(Job::{name}) == {ctypes.sizeof(kind)});\n"
        for name, kind in fused.Job._fields_
    )

    def install(sanitizer, change=lambda source: source):
        @functools.cache
        def program(build):
            (tmp_path / "kernels.cu").write_text(change(build.source()) + layout)
            target, source = tmp_path / f"host-{build.is_backward}", Path(__file__).with_name("host.cpp")
            options = "-std=c++17", "-pthread", f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all"
            subprocess.run(["g++", *options, f"-I{tmp_path}", source, "-o", target], check=True)
            return target

        def launch(build, name, blocks, job, given):
            tensors = {key: each for (key, _), each in zip(job._fields_, given, strict=False) if each is not None}
            for key, tensor in tensors.items():
                setattr(job, key, tensor.nbytes)
            sent = bytes(job) + b"".join(tensor.numpy().tobytes() for tensor in tensors.values())
            command = [program(build), name, str(blocks)]
            done = subprocess.run(command, input=sent, capture_output=True, timeout=HANG_SECONDS)
            if b"unexpected memory mapping" in done.stderr:
                pytest.skip("this kernel's address space does not suit the sanitizer")
            assert done.returncode == 0, done.stderr.decode()[:3000]
            returned = torch.frombuffer(bytearray(done.stdout), dtype=torch.uint8)
            for tensor, part in zip(
                tensors.values(), returned.split([t.nbytes for t in tensors.values()]), strict=True
            ):
                tensor.view(torch.uint8).view(-1).copy_(part)

        monkeypatch.setattr(fused, "launch", launch)
        # So that a block goes on to a second tile.
        monkeypatch.setattr(fused, "_MOST_SUMMING_BLOCKS", 1)
        return fused

    return install


@pytest.mark.exhaustive
@pytest.mark.parametrize("sanitizer", SANITIZERS)
@pytest.mark.parametrize("n_fft", SETUPS)
def test_forward_and_backward_are_clean_and_right(on_the_host, sanitizer, n_fft):
    fused, (settings, *sizes) = on_the_host(sanitizer), SETUPS[n_fft]
    operands = padded_operands(settings, *sizes)
    exact = operands.map(lambda tensor: tensor.double().requires_grad_() if tensor.is_floating_point() else tensor)
    features, _ = fused.forward(Fused.of(operands, settings), operands)
    close(features, reference.fused(exact, settings), 2e-4)
    grad, wanted = torch.randn_like(features), [place for place in KERNEL_GRADIENTS if operands[place] is not None]
    found = fused.backward(Fused.of(operands, settings), operands, None, grad, wanted)
    truths = torch.autograd.grad(reference.fused(exact, settings), [exact[place] for place in wanted], grad.double())
    for place, truth in zip(wanted, truths, strict=True):
        close(found[place], truth, 2e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("sanitizer", "right", "wrong", "report"),
    [
        ("thread", "if (!FEATURES) return;\n  __syncthreads();", "", "data race"),
        ("address", "if (is_stored) job", "job", "buffer-overflow"),
    ],
)
def test_the_sanitizers_notice_a_planted_fault(on_the_host, sanitizer, right, wrong, report):
    fused, (settings, *sizes) = on_the_host(sanitizer, lambda source: source.replace(right, wrong)), SETUPS[256]
    operands = padded_operands(settings, *sizes)
    with pytest.raises(AssertionError, match=report):
        fused.forward(Fused.of(operands, settings), operands)
