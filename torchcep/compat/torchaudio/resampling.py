"""torchaudio's resampling filter, on our polyphase kernel."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..._checks import MAX_TABLE, choice, number
from ..._docstrings import documented
from ...core.resampling import Resampler, checked_rates
from ...ops.reference.resampling import windowed_sinc
from ...ops.runtime.modes import is_recording_graph
from .._layer import ROUNDING_OF_CHECKPOINTS, adopt_tables, differs, write_tables
from .._layer_cache import layer_for

Method = Literal["sinc_interp_hann", "sinc_interp_kaiser"]
_IS_KAISER = {"sinc_interp_hann": False, "sinc_interpolation": False, "sinc_interp_kaiser": True, "kaiser_window": True}
_USUAL_BETA = 14.769656459379492


class Resample(Resampler):
    """``torchaudio.transforms.Resample``. It also takes `lengths`, and streams.

    Its usual filter is short, and lets aliases through. `torchcep.Resample` has a better one.

    Args:
        orig_freq: Of the input, in Hz, from 1 to 768,000.
        new_freq: Of the result, likewise. The two may be up to 1,024 times apart.
        resampling_method: The window: ``"sinc_interp_hann"`` or ``"sinc_interp_kaiser"``.
        lowpass_filter_width: The sinc's zeros on each side, up to 1,024.
        rolloff: The cut-off, as a share of the lower Nyquist frequency, from 0.1 to 1.
        beta: Of the Kaiser window, or None for 14.77.
        dtype: It has no effect: the filter is designed in float64.

    Shape:
        ``(..., samples)`` to ``(..., ceil(samples * new_freq / orig_freq))``.

    Example:
        >>> Resample(48000, 16000)(torch.zeros(2, 48000)).shape
        torch.Size([2, 16000])
    """

    def __init__(
        self,
        orig_freq: int = 16000,
        new_freq: int = 16000,
        resampling_method: Method = "sinc_interp_hann",
        lowpass_filter_width: int = 6,
        rolloff: float = 0.99,
        beta: float | None = None,
        *,
        dtype: torch.dtype | None = None,
    ) -> None:
        rate, new_rate = checked_rates(orig_freq=orig_freq, new_freq=new_freq)
        is_kaiser = _IS_KAISER[choice("resampling_method", resampling_method, _IS_KAISER)]
        sharpness = _USUAL_BETA if beta is None else number("beta", beta, 0, 100)
        zeros = number("lowpass_filter_width", lowpass_filter_width, 0, 1024, above=True)
        half_width = zeros / number("rolloff", rolloff, 0.1, 1)

        def window(distance: np.ndarray) -> np.ndarray:
            if is_kaiser:
                return np.i0(sharpness * np.sqrt(1 - distance**2)) / np.i0(sharpness)
            return np.cos(np.pi / 2 * distance) ** 2

        super().__init__(None if rate == new_rate else windowed_sinc(rate, new_rate, rolloff, half_width, window))
        self.orig_freq, self.new_freq, self.gcd, self.beta = orig_freq, new_freq, math.gcd(rate, new_rate), beta
        self.resampling_method, self.lowpass_filter_width, self.rolloff = (
            resampling_method,
            lowpass_filter_width,
            rolloff,
        )
        self.width = math.ceil(zeros * self._shape.down / (min(self._shape.up, self._shape.down) * rolloff))

    def forward(self, waveform: Tensor, lengths: Tensor | Sequence[int] | None = None) -> Tensor:
        result = super().forward(waveform, lengths)
        if lengths is not None or is_recording_graph() or self._shape.taps == 1:
            return result
        # torchaudio counts in float32, which in a long clip may lose the last sample.
        count = math.ceil(np.float32(self._shape.up * waveform.shape[-1] / self._shape.down))
        return result if count >= result.shape[-1] else result[..., :count].contiguous()

    def _places_in_kernel(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """torchaudio's table has a row for each output of a period, and a column for each sample that any reads.

        These are the rows, the columns of each row's taps, and each row's phase. One spare column lies on each side.
        """
        shape = self._shape
        rows = np.arange(shape.up)[:, None]
        firsts, parts = divmod(rows * shape.down, shape.up)
        return rows, 1 + self.width + firsts - shape.lead + np.arange(shape.taps), parts[:, 0] * shape.phases / shape.up

    def _their_tables(self) -> dict[str, np.ndarray]:
        shape, table = self._shape, self.table("_table")
        if shape.taps == 1 or shape.up * (n_columns := 2 * self.width + shape.down) > MAX_TABLE:
            return {}
        (rows, columns, phases), kernel = self._places_in_kernel(), np.zeros((shape.up, n_columns + 2))
        below = phases.astype(int)
        kernel[rows, columns] = table[below] + (phases - below)[:, None] * np.diff(table, axis=0)[below]
        return {"kernel": kernel[:, None, 1:-1]}

    def _adopt_table(self, name: str, kernel: np.ndarray) -> None:
        (rows, columns, phases), table = self._places_in_kernel(), self.table("_table").copy()
        rest = np.pad(kernel[:, 0], ((0, 0), (1, 1)))
        taps, rest[rows, columns] = rest[rows, columns], 0
        if self._shape.phases == self._shape.up and np.abs(rest).max() <= 1e-6 * np.abs(taps).max():
            table[phases.astype(int)] = taps
            self.register_table("_table", table)
        elif differs(self._their_tables()[name], kernel, ROUNDING_OF_CHECKPOINTS):
            raise ValueError("the checkpoint's filter is not that of this layer's arguments")

    @property
    def kernel(self) -> Tensor:
        """The filter as torchaudio holds it, to read."""
        if not (tables := self._their_tables()):
            raise AttributeError("kernel")
        # An edit of a copy would have no effect, and a tensor from inference mode refuses one.
        with torch.inference_mode():
            return self._table.new_tensor(tables["kernel"])

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        write_tables(self._their_tables(), destination, prefix, self._table)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        adopt_tables(self._their_tables(), self._adopt_table, state, prefix, errors=rest[-1])
        # One that is too large to spell out.
        state.pop(prefix + "kernel", None)
        super()._load_from_state_dict(state, prefix, *rest)


@documented
def resample(
    waveform: Tensor,
    orig_freq: int,
    new_freq: int,
    lowpass_filter_width: int = 6,
    rolloff: float = 0.99,
    resampling_method: Method = "sinc_interp_hann",
    beta: float | None = None,
) -> Tensor:
    """``torchaudio.functional.resample``. The filters of recent calls are kept.

    Args:
        waveform: ``(..., samples)``.
        orig_freq: Its rate, in Hz.
        new_freq: That of the result.
        lowpass_filter_width: The sinc's zeros on each side.
        rolloff: The cut-off, as a share of the lower Nyquist frequency.
        resampling_method: The window: ``"sinc_interp_hann"`` or ``"sinc_interp_kaiser"``.
        beta: Of the Kaiser window, or None for 14.77.
    """
    rates = [each.item() if isinstance(each, Tensor | np.generic) else each for each in (orig_freq, new_freq)]
    arguments = {"orig_freq": rates[0], "new_freq": rates[1], "lowpass_filter_width": lowpass_filter_width}
    arguments |= {"rolloff": rolloff, "resampling_method": resampling_method, "beta": beta}
    return layer_for(Resample, waveform, arguments)(waveform)
