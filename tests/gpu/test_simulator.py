"""The simulator notices each kind of fault that it is there for."""

import numpy as np
import pytest
import torch

import torchcep
from tests.gpu import ptx
from tests.gpu.memory import Fault, Memory
from tests.gpu.process import on_stand_in
from tests.gpu.simulator import Launch
from tests.ops.kernels.cuda.test_driver import forget_kernels
from tests.support import babble, usually

REVERSING = """
extern "C" __global__ void reverse(const float* in, float* out) {
    __shared__ float tile[64];
    const int first = 64 * blockIdx.x;
    tile[threadIdx.x] = in[first + threadIdx.x];
    __syncthreads();
    out[first + threadIdx.x] = tile[63 - threadIdx.x];
}
"""


def run_reversing(source):
    from torchcep.ops.kernels.cuda.compiler import compile_anew

    kernel = ptx.parse(compile_anew(source, 90)[1].decode())["reverse"]
    # The input is a part of a longer tensor.
    tensors = torch.arange(200.0)[:128], torch.zeros(128)
    arguments = [np.uint64(tensor.data_ptr()).tobytes() for tensor in tensors]
    Launch(kernel, (2, 1), 64, 0, arguments, [Memory.of_views([tensor]) for tensor in tensors]).run()
    return tensors[1]


def test_a_sound_kernel_gives_its_result(compilers):
    assert torch.equal(run_reversing(REVERSING), torch.arange(128.0).view(2, 64).flip(1).flatten())


@pytest.mark.parametrize(
    ("right", "wrong", "fault"),
    [
        ("__syncthreads();", "", "race between warps in shared"),
        ("__syncthreads();", "if (threadIdx.x < 32) __syncthreads();", "race|barrier"),
        ("in[first +", "in[1 + first +", "out of bounds in global"),
        ("tile[63 -", "tile[64 -", "out of bounds in shared"),
        ("tile[threadIdx.x] =", "if (threadIdx.x) tile[threadIdx.x] =", "nothing has written"),
        ("out[first +", "out[", "race .* global"),
    ],
)
def test_a_faulty_kernel_is_caught(compilers, right, wrong, fault):
    with pytest.raises(Fault, match=fault):
        run_reversing(REVERSING.replace(right, wrong))


def test_a_modifier_is_simulated_or_refused(compilers):
    def with_line(opcode):
        line = f'int value; asm("{opcode} %0, %1, 5;" : "=r"(value) : "r"(int(threadIdx.x) - 3));'
        return REVERSING.replace(
            "out[first + threadIdx.x] = tile[63 - threadIdx.x];", f"{line} out[first + threadIdx.x] = value;"
        )

    assert torch.equal(run_reversing(with_line("min.relu.s32")), (torch.arange(128.0) % 64 - 3).clamp(0, 5))
    with pytest.raises(NotImplementedError, match=r"add\.sat\.s32"):
        run_reversing(with_line("add.sat.s32"))


@pytest.mark.parametrize("barrier", usually(range(5), 0))
@on_stand_in
def test_each_barrier_of_the_forward_kernel_is_needed(gpu, monkeypatch, barrier):
    from torchcep.ops.kernels.cuda.source import Build

    def source(build, whole=Build.source):
        parts = whole(build).split("__syncthreads();")
        # The fourth serves only the removal of the mean.
        place = barrier + 1 + (barrier > 2)
        return "__syncthreads();".join(parts[:place]) + "__syncthreads();".join(parts[place:])

    forget_kernels(monkeypatch)
    monkeypatch.setattr(Build, "source", source)
    with torchcep.use_backend("cuda"), pytest.raises(RuntimeError, match="LAUNCH_FAILED"):
        torchcep.MFCC()(babble(1000))
    assert "race between warps" in str(gpu.faults.pop())
