"""Launches the fused operation. Nothing here reads a tensor's values, so the host never waits."""

import ctypes
import functools
import struct
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...runtime import gpus
from ...settings import ROOT, Operands, as_gradient, count_frames, empty_frames
from ...specs.fused import Fused
from ..checks import dense_operands
from . import compiler, driver
from .source import GATHERED_SAMPLES, Build

# Each block has a row of sums. Their number depends on no device, so neither does the order of the additions.
_MOST_SUMMING_BLOCKS, _MOST_SUMS = 512, 2**24
_FIELDS: dict[Any, tuple[str, ...]] = {
    ctypes.c_void_p: (*Operands._fields, "features", "grad", "sums", "tile_gradients", "grad_waveform"),
    ctypes.c_int64: (
        *("samples", "item_stride", "frames"),
        *("grad_item_stride", "grad_feature_stride", "grad_frame_stride", "tile_span"),
    ),
    ctypes.c_uint32: ("tiles", "tiles_per_item"),
    ctypes.c_int32: ("hop_length", "left_padding", "count_offset"),
    ctypes.c_float: ("preemphasis", "power", "floor", "spectrum_epsilon", "energy_epsilon", "scale"),
}


_POINTERS = [struct.Struct(f"{count}P") for count in range(len(_FIELDS[ctypes.c_void_p]) + 1)]


class Job(ctypes.Structure):
    """As in job.cuh."""

    _fields_ = tuple((name, kind) for kind, names in _FIELDS.items() for name in names)


@functools.cache
def _functions(build: Build, index: int) -> dict[str, tuple[Any, int, int]]:
    """Each kernel, with its threads and its shared memory."""
    device = driver.device_at(index)
    names = ("fused_backward", "gather_tiles") if build.is_backward else ("fused_forward",)
    loaded = device.load(compiler.compiled(build.source(), device.architecture), names, build.shared_bytes)
    return {name: (loaded[name], build.threads, 0 if name == "gather_tiles" else build.shared_bytes) for name in names}


def launch(build: Build, name: str, blocks: int, job: Job, tensors: Sequence[Tensor | None]) -> None:
    """`tensors` are the job's pointers, from the first on."""
    _POINTERS[len(tensors)].pack_into(job, 0, *[0 if tensor is None else tensor.data_ptr() for tensor in tensors])
    index, stream = gpus.index_and_stream(tensors[0].device)  # type: ignore[union-attr]
    function, threads, shared_bytes = _functions(build, index)[name]
    driver.device_at(index).launch(function, blocks, threads, shared_bytes, stream, job)


@functools.lru_cache(maxsize=256)
def _build_and_job(operation: Fused, *wanted: bool) -> tuple[Build, Job]:
    """The job has its settings filled in. Each call fills a copy."""
    constants = _FIELDS[ctypes.c_int32] + _FIELDS[ctypes.c_float]
    return Build.of(*operation[:4], *wanted), Job(**{name: getattr(operation.settings, name) for name in constants})


def _job_for(operation: Fused, inputs: Sequence[Any], *wanted: bool) -> tuple[Build, Job, list[Any]]:
    """With the dense operands."""
    tensors, waveform = dense_operands(operation, inputs), inputs[0]
    (batch, samples), (item_stride, stride) = waveform.shape, waveform.stride()
    if stride != 1 or waveform.is_neg():
        tensors[0] = waveform.resolve_neg().contiguous()
        item_stride = tensors[0].stride(0)
    (build, filled), frames = _build_and_job(operation, *wanted), count_frames(samples, operation.settings)
    tiles_per_item = -(-frames // build.frames)
    if batch * tiles_per_item > driver.MOST_BLOCKS:
        raise ValueError(f"{batch} items of {frames} frames are too many for one launch. Split the batch.")
    job = Job.from_buffer_copy(filled)
    job.samples, job.item_stride, job.frames = samples, item_stride, frames
    job.tiles, job.tiles_per_item = batch * tiles_per_item, tiles_per_item
    return build, job, tensors


def forward(operation: Fused, inputs: Sequence[Any]) -> tuple[Tensor, None]:
    build, job, tensors = _job_for(operation, inputs)
    shape = inputs[0].shape[0], operation.n_features or operation.n_bands, job.frames
    features = empty_frames(inputs[2], shape, operation.settings.time_major)
    if all(shape):
        launch(build, "fused_forward", job.tiles, job, (*tensors, features))
    return features, None


def backward(
    operation: Fused, inputs: Sequence[Any], extra: Any, grad: Tensor, wanted: Sequence[int]
) -> dict[int, Tensor]:
    operands, settings = Operands(*inputs), operation.settings
    gradients = operands.empty_gradients(wanted)
    grad_waveform, *grad_tables = gradients.values()
    if settings.compression < ROOT and grad_tables[1].numel():
        # Exponents that no root reads.
        grad_tables[1] = grad_tables[1].zero_().view(-1)[:0]
    sizes = [table.numel() for table in grad_tables]
    wants = grad_waveform.numel() > 0, *[size > 0 for size in sizes]
    build, job, tensors = _job_for(operation, operands, *wants)
    if not (grad.numel() and build.is_backward):
        return {place: gradient.zero_() for place, gradient in gradients.items()}
    grad = as_gradient(grad, operands.window)
    job.grad_item_stride, job.grad_feature_stride, job.grad_frame_stride = grad.stride()
    blocks, sums, tile_gradients = job.tiles, None, None
    if any(sizes):
        blocks = min(blocks, _MOST_SUMMING_BLOCKS, max(_MOST_SUMS // sum(sizes), 1))
        sums = grad.new_zeros(blocks, sum(sizes))
    if build.wants_waveform:
        job.tile_span = (min(build.frames, job.frames) - 1) * settings.hop_length + settings.win_length
        tile_gradients = grad.new_empty(job.tiles, job.tile_span)
    launch(build, "fused_backward", blocks, job, tensors := [*tensors, None, grad, sums, tile_gradients])
    if build.wants_waveform:
        blocks = grad_waveform.shape[0] * -(-job.samples // GATHERED_SAMPLES)
        launch(build, "gather_tiles", blocks, job, (*tensors, grad_waveform))
    if sums is not None:
        for table, columns in zip(grad_tables, sums.split_with_sizes(sizes, 1), strict=True):
            if table.numel():
                torch.sum(columns, 0, out=table.view(-1))
    return gradients
