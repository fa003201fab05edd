"""Loads and launches kernels through CUDA's driver, in the context that torch uses."""

import ctypes
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from cuda.bindings import driver

MOST_BLOCKS = 2**31 - 1
_SHARED_WITHOUT_ASKING = 48 * 1024


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    results = function(*arguments)
    if status := results[0]:
        kind = torch.OutOfMemoryError if status == driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY else RuntimeError
        raise kind(f"{function.__name__} failed with {status.name}")
    return results[-1]


class Device:
    def __init__(self, index: int) -> None:
        _call(driver.cuInit, 0)
        device, names = _call(driver.cuDeviceGet, index), driver.CUdevice_attribute
        major, minor, self._most_shared_bytes = (
            _call(driver.cuDeviceGetAttribute, name, device)
            for name in (
                names.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR,
                names.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR,
                names.CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN,
            )
        )
        self.architecture: int = 10 * major + minor
        # It is never released, since the kernels last as long as the process.
        self._context = _call(driver.cuDevicePrimaryCtxRetain, device)

    @contextmanager
    def _current(self) -> Iterator[None]:
        """The calling thread may have another device's context, or none yet."""
        _call(driver.cuCtxPushCurrent, self._context)
        try:
            yield
        finally:
            _call(driver.cuCtxPopCurrent)

    def load(self, image: bytes, names: tuple[str, ...], shared_bytes: int) -> dict[str, Any]:
        """The functions of these names, each allowed this much shared memory."""
        if shared_bytes > self._most_shared_bytes:
            raise RuntimeError(
                f"so many bands need {shared_bytes} bytes of shared memory, and a block has {self._most_shared_bytes}"
            )
        with self._current():
            module = _call(driver.cuModuleLoadData, image)
            functions = {name: _call(driver.cuModuleGetFunction, module, name.encode()) for name in names}
            limit = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
            for function in functions.values() if shared_bytes > _SHARED_WITHOUT_ASKING else ():
                _call(driver.cuFuncSetAttribute, function, limit, shared_bytes)
        return functions

    def launch(
        self, function: Any, blocks: int, threads: int, shared_bytes: int, stream: int, argument: ctypes.Structure
    ) -> None:
        """The driver copies the argument before it returns, also into a graph that is being captured."""
        if blocks > MOST_BLOCKS:
            raise ValueError(f"This input needs {blocks} blocks, and CUDA allows {MOST_BLOCKS}. Split the batch.")
        arguments = ctypes.c_void_p(ctypes.addressof(argument))
        given = function, blocks, 1, 1, threads, 1, 1, shared_bytes, stream, ctypes.addressof(arguments), 0
        # As a rule torch has made the context current, and pushing it would cost as much as the launch.
        if int(_call(driver.cuCtxGetCurrent)) == int(self._context):
            _call(driver.cuLaunchKernel, *given)
            return
        with self._current():
            _call(driver.cuLaunchKernel, *given)


@functools.cache
def device_at(index: int) -> Device:
    return Device(index)
