"""Launches any `Operation`. The extension checks each tensor's device, type and shape, and allocates the result."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...reference.afe.tables import tables
from ...reference.resampling import transposed
from ...settings import Operands
from ...specs.fused import Fused
from ...specs.offsets import BoundedValues, Triangles
from ...specs.signals import OverlapAdd, Resampling, SpectralDistances, Stft
from ...specs.simulation import Mixing
from ...specs.tail import Tail
from ..backend import with_table_gradients
from . import native
from .graph import graph_of


def forward(operation: Any, inputs: Sequence[Any]) -> tuple[Tensor, Tensor | None]:
    if type(operation) is Fused:
        return native.kernel.fused(operation.settings, inputs, None, ()), None
    if type(operation) is Triangles:
        return native.kernel.triangles(operation, inputs, None)
    return _LAUNCHERS[type(operation)](operation, inputs, None, None), None


def backward(
    operation: Any, inputs: Sequence[Any], extra: Any, grad: Tensor, wanted: Sequence[int]
) -> dict[int, Tensor]:
    """Nothing is kept from the forward pass, which each kernel runs again."""
    if type(operation) is Fused:
        gradients = Operands(*inputs).empty_gradients(wanted)
        native.kernel.fused(operation.settings, inputs, grad, list(gradients.values()))
        return gradients
    if type(operation) is Triangles:
        return {0: native.kernel.triangles(operation, inputs, grad)}
    launcher = _LAUNCHERS[type(operation)]
    return with_table_gradients(operation, inputs, wanted, lambda joined: launcher(operation, inputs, grad, joined))


# Each launcher gives the result; or, given the result's gradient, that of the first input.


def _tail(tail: Tail, inputs: Sequence[Any], grad: Tensor | None, grad_tables: Tensor | None) -> Tensor:
    graph = graph_of(tail.step, tail.n_in, grad is None and not tail.time_major)
    in_place = tail.may_overwrite and graph.can_run_in_place and not tail.time_major
    return native.kernel.run_graph(graph.native, *tail.counter, tail.time_major, in_place, inputs, grad, grad_tables)


def _mixing(mixing: Mixing, inputs: Sequence[Any], grad: Tensor | None, grad_tables: Tensor | None) -> Tensor:
    powers, lengths, conditions, numbers, *recorded = inputs
    randoms = mixing.random_shapes(powers.shape[0], powers.shape[2]).cut_from(numbers)
    arrays = torch.special.ndtr(randoms.starts), *randoms[randoms._fields.index("swell") :]
    given = powers, mixing.counter.frames(lengths), conditions, *recorded
    return native.kernel.mix(mixing.n_bands, mixing.tied, mixing.frames_per_knot, given, arrays, grad, grad_tables)


def _resampling(resampling: Resampling, inputs: Sequence[Any], grad: Tensor | None, grad_tables: None) -> Tensor:
    (signal, lengths, table), shape = inputs, resampling.shape
    samples, counts = signal.shape[1], None if lengths is None else shape.outputs_of(lengths)
    if grad is None:
        return native.kernel.resample(signal, table, shape, 0, shape.outputs_of(samples), lengths, counts)
    transpose, table = transposed(shape, table)
    return native.kernel.resample(grad, table, transpose, 0, samples, counts, lengths)


def _spectra(operation: Stft | OverlapAdd, inputs: Sequence[Any], grad: Tensor | None, grad_tables: None) -> Tensor:
    first, window = inputs
    samples = operation.samples_of(first.shape[1]) if isinstance(operation, OverlapAdd) else first.shape[1]
    given = first if grad is None else grad
    return native.kernel.spectra(operation.settings, isinstance(operation, OverlapAdd), given, window, samples)


_LAUNCHERS: dict[type, Any] = {
    Tail: _tail,
    Mixing: _mixing,
    Resampling: _resampling,
    Stft: _spectra,
    OverlapAdd: _spectra,
    BoundedValues: lambda bounded, inputs, grad, _: native.kernel.bounded_values(bounded.high, *inputs, grad),
    SpectralDistances: lambda each, inputs, *gradients: native.kernel.spectral_distances(*each, *inputs, *gradients),
}


def afe_features(signal: Tensor, lengths: Tensor | None, is_wide_band: bool, equalize: bool) -> Tensor:
    """``(batch, samples)`` to ``(batch, N_FEATURES, frames)``. It is no `Operation`, since it has no gradient."""
    table = tables()
    # In the order of Tables in csrc/extension/afe/afe.h.
    constants = (
        table.hann, table.hamming, table.wiener_bands, table.wiener_taps, table.cepstrum_bands,
        table.cosines[26 if is_wide_band else 23], table.equalizer_target, table.split_taps, table.upper_bands,
        table.joint_before, table.joint_after, table.joint_weights,
    )  # fmt: skip
    return native.kernel.afe(
        signal[:, None], lengths if lengths is None else lengths.cpu(), constants, is_wide_band, equalize
    )
