"""Launches the fused operation. Nothing here reads a tensor's values, so the host never waits."""

import ctypes
import functools
from typing import Any

import torch
from torch import Tensor

from ...runtime import gpus
from ...settings import ROOT, Operands, Settings, checked_for_kernel
from . import compiler, driver
from .source import Build

# Each block has a row of sums. Their number depends on no device, so neither does the order of the additions.
_MOST_SUMMING_BLOCKS, _MOST_SUMS = 512, 2**24
_FIELDS: dict[Any, tuple[str, ...]] = {
    ctypes.c_void_p: (
        *("waveform", "lengths", "window", "weights", "spans", "exponents", "matrix", "grad"),
        *("features", "sums", "tile_gradients", "grad_waveform"),
    ),
    ctypes.c_int64: (
        *("samples", "item_stride", "frames"),
        *("grad_item_stride", "grad_feature_stride", "grad_frame_stride", "tile_span"),
    ),
    ctypes.c_uint32: ("tiles", "tiles_per_item"),
    ctypes.c_int32: ("hop_length", "left_padding", "count_offset"),
    ctypes.c_float: ("preemphasis", "power", "floor", "spectrum_epsilon", "energy_epsilon", "scale"),
}


class Job(ctypes.Structure):
    """As in job.cuh."""

    _fields_ = tuple((name, kind) for kind, names in _FIELDS.items() for name in names)


@functools.cache
def _functions(build: Build, index: int) -> dict[str, Any]:
    device = driver.device_at(index)
    names = ("fused_backward", "gather_tiles") if build.is_backward else ("fused_forward",)
    return device.load(compiler.compiled(build.source(), device.architecture), names, build.shared_bytes)


def launch(build: Build, name: str, blocks: int, fields: dict[str, Any]) -> None:
    job = Job(**{key: value.data_ptr() if isinstance(value, Tensor) else value for key, value in fields.items()})
    index, stream = gpus.index_and_stream(fields["waveform"].device)
    shared_bytes = 0 if name == "gather_tiles" else build.shared_bytes
    driver.device_at(index).launch(_functions(build, index)[name], blocks, build.threads, shared_bytes, stream, job)


def _prepared(operands: Operands, settings: Settings, *wanted: bool) -> tuple[Build, dict[str, Any]]:
    operands = checked_for_kernel(operands, settings)
    waveform = operands.waveform.resolve_neg()
    waveform = waveform if waveform.stride(1) == 1 else waveform.contiguous()
    n_features = 0 if operands.matrix is None else len(operands.matrix)
    build = Build.of(settings, len(operands.weights), n_features, waveform.dtype, *wanted)
    batch, _, frames = operands.output_shape(settings)
    tiles_per_item = -(-frames // build.frames)
    if batch * tiles_per_item > driver.MOST_BLOCKS:
        raise ValueError(f"{batch} items of {frames} frames are too many for one launch. Split the batch.")
    return build, {
        **operands._asdict(),
        **{name: getattr(settings, name) for name in _FIELDS[ctypes.c_int32] + _FIELDS[ctypes.c_float]},
        "waveform": waveform,
        "samples": waveform.shape[1],
        "item_stride": waveform.stride(0),
        "frames": frames,
        "tiles": batch * tiles_per_item,
        "tiles_per_item": tiles_per_item,
    }


def forward(operands: Operands, settings: Settings) -> Tensor:
    build, fields = _prepared(operands, settings)
    features = operands.empty_features(settings)
    if features.numel():
        launch(build, "fused_forward", fields["tiles"], {**fields, "features": features})
    return features


def backward(operands: Operands, settings: Settings, grad: Tensor, wanted: list[bool]) -> list[Tensor]:
    gradients = operands.empty_gradients(wanted)
    grad_waveform, *grad_tables = gradients
    if settings.compression < ROOT and grad_tables[1].numel():
        # Exponents that no root reads.
        grad_tables[1] = grad_tables[1].zero_().view(-1)[:0]
    sizes = [table.numel() for table in grad_tables]
    build, fields = _prepared(operands, settings, grad_waveform.numel() > 0, *(size > 0 for size in sizes))
    if not (grad.numel() and build.is_backward):
        return [gradient.zero_() for gradient in gradients]
    grad, blocks = grad.to(operands.window).resolve_neg(), fields["tiles"]
    fields["grad"] = grad
    fields["grad_item_stride"], fields["grad_feature_stride"], fields["grad_frame_stride"] = grad.stride()
    if any(sizes):
        blocks = min(blocks, _MOST_SUMMING_BLOCKS, max(_MOST_SUMS // sum(sizes), 1))
        fields["sums"] = grad.new_zeros(blocks, sum(sizes))
    if build.wants_waveform:
        fields["tile_span"] = (min(build.frames, fields["frames"]) - 1) * settings.hop_length + settings.win_length
        fields["tile_gradients"] = grad.new_empty(fields["tiles"], fields["tile_span"])
    launch(build, "fused_backward", blocks, fields)
    if build.wants_waveform:
        blocks = len(grad_waveform) * -(-fields["samples"] // build.threads)
        launch(build, "gather_tiles", blocks, {**fields, "grad_waveform": grad_waveform})
    if any(sizes):
        for table, sums in zip(grad_tables, fields["sums"].split(sizes, 1), strict=True):
            if table.numel():
                torch.sum(sums, 0, out=table.view(-1))
    return gradients
