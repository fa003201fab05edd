"""How every kernel is declared and launched."""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from ...runtime import gpus

# Left to itself, ptxas sometimes spills a register to fit one more block. ROCm has no such option.
# The second is for blocks of 8 warps, of which two then fit a multiprocessor.
_MOST_REGISTERS = 168, 128
_binaries: dict[tuple[Any, ...], tuple[Any, ...]] = {}


def constant(value: float) -> Any:
    """A global that kernels may read. The interpreter needs it bare: it cannot multiply a wrapped one by a tensor."""
    return value if triton.knobs.runtime.interpret else tl.constexpr(value)


def kernel(function: Callable[..., None]) -> Any:
    """``triton.jit`` with no specialising on argument values, which would compile anew for many a new length."""
    parameters = inspect.signature(function).parameters.values()
    return triton.jit(function, do_not_specialize=[p.name for p in parameters if p.annotation is not tl.constexpr])


def ceil_div(count: int, size: Any) -> int:
    """`size` may be a `constant`. ``triton.cdiv`` takes several microseconds."""
    return -(-count // getattr(size, "value", size))


def launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, num_warps: int = 4, **constants: Any) -> None:
    """Only the first argument, a tensor, may vary in its type. The `constants` are the kernel's last parameters.

    Triton would look up the binary from all arguments, at each launch. So later ones call it directly, as torch's
    compiler does.
    """
    first = arguments[0]
    # A kernel's own hash takes a lock.
    key = id(kernel), first.device, first.dtype, num_warps, *constants.items()
    if (known := _binaries.get(key)) is not None:
        run, handles, last_arguments = known
        run(*(*grid, 1, 1)[:3], gpus.index_and_stream(first.device)[1], *handles, *arguments, *last_arguments)
        return
    options = {"maxnreg": _MOST_REGISTERS[num_warps > 4]} if gpus.is_nvidia() else {}
    # Fused multiply-adds are off. With them, threads that compute the same sum round it differently and all store it,
    # so the last bit would depend on timing.
    binary = kernel[grid](*arguments, **constants, num_warps=num_warps, num_stages=1, enable_fp_fusion=False, **options)
    # The interpreter makes none.
    if isinstance(binary, triton.compiler.CompiledKernel):
        no_hooks = None, None, None
        last_arguments = [constants[name] for name in kernel.arg_names[len(arguments) :]]
        _binaries[key] = binary.run, (binary.function, binary.packed_metadata, *no_hooks), last_arguments


@triton.jit
def program_range(axis: tl.constexpr, SIZE: tl.constexpr) -> tl.tensor:
    return tl.program_id(axis).to(tl.int64) * SIZE + tl.arange(0, SIZE)
