"""A polyphase filter in plain PyTorch, and the design of its table.

Output m stands at position ``m * down / up`` of the input. It is the sum over k of ``table[phase, k]`` times sample
``floor(position) - lead + k``, where the phase is `phases` times the position's fraction. Between two rows of the
table it is interpolated. Zeros lie beyond the samples.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..runtime.modes import is_recording_for_elsewhere
from ..runtime.products import exported_product, product
from ..runtime.sizes import reshaped
from .sequences import first_frames

# Beyond this period, a row for every phase would make the table large. Interpolating between so many rows for each
# sample of the lower rate errs by -105 dB at most.
_LONGEST_EXACT_PERIOD, _ROWS_PER_SAMPLE = 2048, 512
_MOST_MATRIX_VALUES, _TAPS_AT_ONCE = 2**22, 16


class FilterShape(NamedTuple):
    """The table is ``(phases + 1, taps)``. The C++ reads these fields in order."""

    up: int
    down: int
    taps: int
    lead: int
    phases: int
    # It passes nothing far above the lower Nyquist frequency, so a kernel may apply it to spectra.
    is_sharp: bool = False

    @property
    def lookahead(self) -> int:
        return self.taps - 1 - self.lead

    def outputs_of(self, samples: Any) -> Any:
        return (samples * self.up + self.down - 1) // self.down


def _shape_for(up: int, down: int, lead: int, lookahead: int) -> FilterShape:
    is_exact = max(up, down) <= _LONGEST_EXACT_PERIOD
    phases = up if is_exact else math.ceil(_ROWS_PER_SAMPLE * min(1, up / down))
    return FilterShape(up, down, lead + 1 + lookahead, lead, phases)


def _distances(shape: FilterShape) -> np.ndarray:
    """From an output to the sample that each entry of the table weighs, in input samples."""
    return np.arange(shape.taps) - shape.lead - np.arange(shape.phases + 1)[:, None] / shape.phases


def windowed_sinc(
    rate: int, new_rate: int, cutoff: float, half_width: float, window: Callable[[np.ndarray], np.ndarray]
) -> tuple[FilterShape, np.ndarray]:
    """`cutoff` is a share of the lower Nyquist frequency, and `half_width` counts samples of the lower rate.

    `window` takes the distance from the middle, from 0 to 1.
    """
    common = math.gcd(rate, new_rate)
    up, down = new_rate // common, rate // common
    scale = min(1, up / down)
    reach = math.ceil(half_width / scale)
    shape = _shape_for(up, down, reach - 1, reach)
    times = scale * _distances(shape)
    table = scale * cutoff * np.sinc(cutoff * times) * window((np.abs(times) / half_width).clip(max=1))
    return shape, table * (np.abs(times) < half_width)


def usual_filter(rate: int, new_rate: int) -> tuple[FilterShape, np.ndarray]:
    """The window was fitted so that the response follows soxr's, which the commands use, with 30% fewer taps.

    ``csrc/src/resample/polyphase.cpp`` has the same design, on which stored ``frontend.tcep`` files depend.
    """
    shape, table = windowed_sinc(rate, new_rate, 0.9567, 64, lambda u: (1 - u**7.12) ** 1.785 * np.exp(-2.864 * u * u))
    return shape._replace(is_sharp=True), table


@functools.lru_cache(maxsize=16)
def _places_of_transpose(shape: FilterShape) -> tuple[FilterShape, np.ndarray]:
    up, down = shape.up, shape.down
    transpose = _shape_for(down, up, shape.outputs_of(shape.lookahead), shape.outputs_of(shape.lead + 1))
    places = (shape.lead + 1 - _distances(transpose) * down / up) * shape.phases
    return transpose._replace(is_sharp=shape.is_sharp), places.round() if shape.phases == up else places


def transposed(shape: FilterShape, table: Tensor) -> tuple[FilterShape, Tensor]:
    """The filter from the outputs' gradient to the samples': the same impulse response, read at the other rate."""
    transpose, places = _places_of_transpose(shape)
    response = np.pad(table.detach().numpy()[-2::-1].T.ravel(), 1)
    return transpose, torch.from_numpy(np.interp(places, np.arange(len(response)), response).astype(np.float32))


def resampled(signal: Tensor, lengths: Tensor | None, table: Tensor, shape: FilterShape) -> Tensor:
    """``(batch, samples)`` to ``(batch, outputs)``, with zeros past each item's outputs."""
    count, periods = shape.outputs_of(signal.shape[1]), -(-shape.taps // shape.down)
    signal = _up_to(signal, lengths)
    if shape.phases == shape.up and 2 * periods**2 * shape.up * shape.down <= _MOST_MATRIX_VALUES:
        blocks = _by_blocks(signal, table, shape, periods)[:, None]
        result = (first_frames(blocks, count) if is_recording_for_elsewhere() else blocks[..., :count])[:, 0]
    else:
        result = stretch(signal, table, shape, 0, count)
    return _up_to(result, None if lengths is None else shape.outputs_of(lengths)).contiguous()


def _up_to(signal: Tensor, lengths: Tensor | None) -> Tensor:
    if lengths is None:
        return signal
    return torch.where(torch.arange(signal.shape[1], device=signal.device) < lengths[:, None], signal, 0)


def _by_blocks(signal: Tensor, table: Tensor, shape: FilterShape, periods: int) -> Tensor:
    """A block of whole periods is a banded matrix times its samples and the next block's first. It gives too many."""
    (batch, samples), taps, device = signal.shape, shape.taps, signal.device
    n_in, n_out, n_blocks = periods * shape.down, periods * shape.up, samples // (periods * shape.down) + 1
    positions = torch.arange(n_out, device=device)[:, None] * shape.down
    offsets = torch.arange(n_in + taps, device=device) - positions // shape.up
    entries = table.flatten()[positions % shape.up * taps + offsets.clamp(0, taps - 1)]
    matrix = torch.where((offsets >= 0) & (offsets < taps), entries, 0)
    padded = pad(signal, (shape.lead, (n_blocks + 1) * n_in - samples - shape.lead))
    rows = reshaped(padded, batch, n_blocks + 1, n_in)
    windows = torch.cat([rows[:, :-1], rows[:, 1:, :taps]], 2)
    # Dynamic quantisers round a constant right factor.
    blocks = exported_product(matrix, windows.mT).mT if is_recording_for_elsewhere() else product(windows, matrix.mT)
    return reshaped(blocks, batch, n_blocks * n_out)


def stretch(signal: Tensor, table: Tensor, shape: FilterShape, start: int, count: int) -> Tensor:
    """So many outputs, of which the first stands at position ``start / up``. None may stand past the samples."""
    positions = start + torch.arange(count, device=signal.device) * shape.down
    firsts, places = positions // shape.up, positions % shape.up * shape.phases
    phases, shares = places // shape.up, (places % shape.up).to(table.dtype)[:, None] / shape.up
    padded, sums = pad(signal, (shape.lead, shape.lookahead)), []
    for tap in range(0, shape.taps, _TAPS_AT_ONCE):
        columns = table[:, tap : tap + _TAPS_AT_ONCE]
        weights = columns[phases] + shares * (columns[1:] - columns[:-1])[phases]
        sums.append(
            (padded[:, firsts[:, None] + tap + torch.arange(columns.shape[1], device=signal.device)] * weights).sum(2)
        )
    return functools.reduce(torch.add, sums)
