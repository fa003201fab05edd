"""A log or root, and a matrix across the channels."""

from typing import Any

import torch
import triton
import triton.language as tl

from ...specs.steps import Compress
from .arithmetic import compress
from .common import ceil_div, constant, kernel
from .rows import Call, count_frames, place_tile, store_gradient

_ROWS, _FRAMES = constant(16), constant(64)


@triton.jit
def _load_rows(
    start: tl.tensor, rows: tl.tensor, n_rows: tl.tensor, t: tl.tensor, count: tl.tensor, n_frames: tl.tensor
) -> tl.tensor:
    return tl.load(start + rows.to(tl.int64) * n_frames + t, (rows < n_rows) & (t < count), 0.0)


@kernel
def compress_rows(
    x: tl.tensor, x_stride: tl.int64, y: tl.tensor, y_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    exponents: tl.tensor, n_exponents: tl.int32, matrix: tl.tensor, n_out: tl.int32,
    floor: tl.float32, epsilon: tl.float32, scale: tl.float32, COMPRESSION: tl.constexpr, HAS_MATRIX: tl.constexpr,
) -> None:  # fmt: skip
    item, block, first = place_tile(tl.cdiv(n_out, _ROWS), n_frames, _FRAMES)
    count, t = count_frames(lengths, item, hop, offset, n_frames), first + tl.arange(0, _FRAMES)[None, :]
    x, outputs = x + item * x_stride, block * _ROWS + tl.arange(0, _ROWS)[:, None]
    if HAS_MATRIX:
        total = tl.zeros((_ROWS, _FRAMES), tl.float32)
        for lowest in range(0, n_in, _ROWS):
            rows, columns = lowest + tl.arange(0, _ROWS)[:, None], lowest + tl.arange(0, _ROWS)[None, :]
            energy, own = _load_rows(x, rows, n_in, t, count, n_frames), exponents + tl.minimum(rows, n_exponents - 1)
            values = tl.where(rows < n_in, compress(energy, floor, epsilon, scale, own, COMPRESSION)[0], 0.0)
            factors = tl.load(matrix + outputs * n_in + columns, (outputs < n_out) & (columns < n_in), 0.0)
            total += tl.dot(factors, values, input_precision="ieee")
    else:
        energy, own = _load_rows(x, outputs, n_in, t, count, n_frames), exponents + tl.minimum(outputs, n_exponents - 1)
        total = compress(energy, floor, epsilon, scale, own, COMPRESSION)[0]
    fits = (outputs < n_out) & (t < n_frames)
    tl.store(y + item * y_stride + outputs * n_frames + t, tl.where(t < count, total, 0.0), fits)


@kernel
def compress_rows_backward(
    x: tl.tensor, x_stride: tl.int64, dy: tl.tensor, dy_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    dx: tl.tensor, dx_stride: tl.int64, adds: tl.int32,
    exponents: tl.tensor, n_exponents: tl.int32, matrix: tl.tensor, n_out: tl.int32,
    floor: tl.float32, epsilon: tl.float32, scale: tl.float32, sums: tl.tensor,
    COMPRESSION: tl.constexpr, HAS_MATRIX: tl.constexpr,
) -> None:  # fmt: skip
    """`sums` are ``(batch, tiles, channels)``: each program's share of the exponents' gradient."""
    item, block, first = place_tile(tl.cdiv(n_in, _ROWS), n_frames, _FRAMES)
    count, t = count_frames(lengths, item, hop, offset, n_frames), first + tl.arange(0, _FRAMES)[None, :]
    dy, rows = dy + item * dy_stride, block * _ROWS + tl.arange(0, _ROWS)[:, None]
    if HAS_MATRIX:
        grad = tl.zeros((_ROWS, _FRAMES), tl.float32)
        for lowest in range(0, n_out, _ROWS):
            outputs, columns = lowest + tl.arange(0, _ROWS)[:, None], lowest + tl.arange(0, _ROWS)[None, :]
            factors = tl.load(matrix + columns * n_in + rows, (columns < n_out) & (rows < n_in), 0.0)
            grad += tl.dot(factors, _load_rows(dy, outputs, n_out, t, count, n_frames), input_precision="ieee")
    else:
        grad = _load_rows(dy, rows, n_in, t, count, n_frames)
    energy = _load_rows(x + item * x_stride, rows, n_in, t, count, n_frames)
    own = exponents + tl.minimum(rows, n_exponents - 1)
    _, slope, by_exponent = compress(energy, floor, epsilon, scale, own, COMPRESSION)
    places = dx + item * dx_stride + rows * n_frames + t
    store_gradient(places, grad * slope, (rows < n_in) & (t < count), (rows < n_in) & (t < n_frames), adds)
    sums += (item * tl.cdiv(n_frames, _FRAMES) + first // _FRAMES) * n_in + rows
    tl.store(sums, tl.sum(grad * by_exponent, 1, keep_dims=True), rows < n_in)


def _arguments(step: Compress, call: Call) -> tuple[list[Any], dict[str, Any]]:
    """In place of an absent table goes another tensor, which the kernels never read."""
    tables = call.tables or [call.source]
    numbers = [tables[0], tables[0].shape[0], tables[-1], call.target.shape[1], step.floor, step.epsilon, step.scale]
    return numbers, {"COMPRESSION": step.compression, "HAS_MATRIX": step.n_outputs > 0}


def forward(step: Compress, call: Call) -> None:
    arguments, constants = _arguments(step, call)
    programs = ceil_div(call.target.shape[1], _ROWS) * call.n_tiles(_FRAMES)
    call.launch(compress_rows, programs, *arguments, **constants)


def backward(step: Compress, call: Call) -> None:
    (arguments, constants), n_tiles = _arguments(step, call), call.n_tiles(_FRAMES)
    sums = call.source.new_empty(call.source.shape[0] * n_tiles * call.n_in)
    call.launch(compress_rows_backward, ceil_div(call.n_in, _ROWS) * n_tiles, *arguments, sums, **constants)
    if call.grad_tables is not None:
        torch.sum(sums.view(-1, len(call.grad_tables)), 0, out=call.grad_tables)
