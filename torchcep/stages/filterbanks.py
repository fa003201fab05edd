"""Filterbanks: the weights that turn FFT bins into bands."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import MAX_CHANNELS, MAX_TABLE
from ..modules.base import BaseModule, OffsetModule, Parts
from ..ops.dispatch.loops import filter_spans
from ..ops.dispatch.operations import run
from ..ops.reference.band_shapes import filters_on, spans_of
from ..ops.reference.offsets import learned_edges
from ..ops.settings import in_type_of
from ..ops.specs.offsets import Triangles

# Two gaps of this many bins make a filter that holds a bin well inside it, wherever it lies.
_SAFE_GAP = 0.55


def check_size(n_bands: int, n_bins: int) -> None:
    if n_bands > MAX_CHANNELS or n_bands * n_bins > MAX_TABLE:
        raise ValueError(
            f"{n_bands} filters over {n_bins} bins are too many: the limits are {MAX_CHANNELS} filters and "
            f"{MAX_TABLE} weights. Lower n_mels or n_fft."
        )


class Filterbank(BaseModule, internal=True):
    """Fixed weights, ``(bands, bins)``. Calling a filterbank gives its weights and their spans."""

    _weights: Tensor
    _spans: Tensor
    _may_be_edited = False
    _fixed_settings = frozenset({"n_bands", "spans"})

    def __init__(self, weights: np.ndarray) -> None:
        super().__init__()
        self.n_bands, self.n_empty = len(weights), int((~weights.any(1)).sum())
        self.register_table("_weights", weights)
        self.register_table("_spans", spans_of(weights))

    @property
    def weights(self) -> Tensor:
        """The table itself. An edit may reach beyond the stored spans, so from now on each call finds them anew."""
        vars(self)["_may_be_edited"] = True
        return self._weights

    def __setattr__(self, name: str, value: Any) -> None:
        # A property's setter would not do: Module takes a Parameter before the setter sees it.
        if name == "weights":
            self._weights, self._may_be_edited = value, True
        else:
            super().__setattr__(name, value)

    def fixed_weights(self) -> np.ndarray:
        """In float64; for learned filters, those that they start from."""
        return self.table("_weights")

    def adopt(self, weights: np.ndarray) -> None:
        """Takes these in place of its fixed weights, unless the user has made those a parameter."""
        if "_weights" in self._originals:
            self.register_table("_weights", weights)
            self.register_table("_spans", spans_of(weights))

    def forward(self) -> tuple[Tensor, Tensor]:
        return self._weights, filter_spans(self._weights) if self._may_be_edited else self._spans

    def edges(self) -> Tensor | None:
        return None

    def extra_repr(self) -> str:
        return f"n_bands={self.n_bands}"


class EdgeFilterbank(Filterbank, OffsetModule, internal=True):
    """Filters of a shape in `SHAPES` on n + 2 edges, over `bins`, all in Hz.

    Learning moves the inner edges. Each gap keeps a least width, and the gaps share the remaining room by a softmax,
    so that any parameter values leave the edges in order and no filter empty.

    Args:
        equal_area: Divides each filter by half its width.
        used_bins: Which bins count, where not all do.
        exact_start: Starts learning from the very weights of the fixed bank, as a pretrained model needs. It doubles
            the cost of working out the weights.
    """

    _start: Tensor
    _bins: Tensor
    _room: Tensor
    _used_bins: Tensor | None = None
    _start_weights: Tensor | None = None
    # The operation that gives the learned weights, where one does.
    _triangles: Triangles | None = None
    _starting_tables = ("_start", "_room")

    def __init__(
        self,
        shape: str,
        edges: np.ndarray,
        bins: np.ndarray,
        learn: bool,
        *,
        equal_area: bool = False,
        used_bins: np.ndarray | None = None,
        exact_start: bool = False,
    ) -> None:
        check_size(len(edges) - 2, len(bins))
        weights = filters_on(shape, equal_area, edges, bins) * (1 if used_bins is None else used_bins)
        super().__init__(weights)
        self.shape, self.equal_area = shape, equal_area
        self.register_table("_start", edges)
        self.offset = nn.Parameter(torch.zeros(self.n_bands + 1, dtype=torch.float32)) if learn else None
        if learn:
            del self._weights, self._spans
            self.register_table("_bins", bins)
            self.register_table("_room", _free_room(np.diff(edges), bins[1] - bins[0]))
            if used_bins is not None:
                self.register_table("_used_bins", used_bins.astype(float))
            elif shape in ("mel_triangle", "hertz_triangle"):
                self._triangles = Triangles(self.n_bands, len(bins), shape == "mel_triangle", equal_area)
            if exact_start:
                self.register_table("_start_weights", weights)

    def edges(self) -> Tensor:
        if self.offset is None:
            return self._start
        return learned_edges(self.offset.to(self._room.dtype), self._start, self._room)

    def fixed_weights(self) -> np.ndarray:
        if self.offset is None:
            return super().fixed_weights()
        if self._start_weights is not None:
            return self.table("_start_weights")
        weights = filters_on(self.shape, self.equal_area, self.table("_start"), self.table("_bins"))
        return weights if self._used_bins is None else weights * self.table("_used_bins")

    def adopt(self, weights: np.ndarray) -> None:
        if self.offset is None:
            super().adopt(weights)
        else:
            self.register_table("_start_weights", weights)

    def _weights_on(self, edges: Tensor) -> Tensor:
        weights = filters_on(self.shape, self.equal_area, edges, self._bins)
        return weights if self._used_bins is None else weights * self._used_bins

    def forward(self) -> tuple[Tensor, Tensor]:
        if (offset := self._todays_offset()) is None:
            return super().forward()
        if self._triangles is not None and self._start_weights is None:
            return run(self._triangles, in_type_of(self._room, offset), self._start, self._room, self._bins)
        weights = self._weights_on(self.edges())
        if self._start_weights is not None:
            # In float32 a narrow filter's small weights are off by parts in a thousand, which this takes out.
            corrected = weights - self._weights_on(self._start) + self._start_weights
            weights = torch.where(weights > 0, corrected.clamp_min(0), 0)
        return weights, filter_spans(weights)


def warn_if_empty(n_empty: int, n_bands: int) -> None:
    """For banks that models were trained with, which cannot be refused."""
    if n_empty:
        message = f"{n_empty} of {n_bands} filters are empty: they hold no FFT bin. Use fewer, or a larger n_fft."
        warnings.warn(message, UserWarning, stacklevel=3)


def warn_of_empty_filters(bank: Filterbank) -> Filterbank:
    warn_if_empty(bank.n_empty, bank.n_bands)
    return bank


def _free_room(gaps: np.ndarray, bin_width: float) -> np.ndarray:
    """How much of each gap may go to the others."""
    if (gaps <= 0).any():
        raise ValueError("learn_edges=True needs edges that rise, and this warp folds them.")
    safe = _SAFE_GAP * bin_width
    beside = np.pad(gaps, 1, constant_values=np.inf)
    least = np.maximum(safe, 2 * safe - np.minimum(beside[:-2], beside[2:]))
    room = (gaps - least).clip(min=0)
    # A narrower filter holds its bin only by where it lies, so it and all below it stay in place.
    narrow = np.flatnonzero(gaps[:-1] + gaps[1:] < 2 * safe)
    room[: narrow[-1] + 2 if len(narrow) else 0] = 0
    if np.count_nonzero(room) < 2:
        raise ValueError("learn_edges=True needs filters wider than an FFT bin. Lower n_mels or raise n_fft.")
    return room


class Bins(BaseModule, internal=True):
    """Stands where a filterbank would: each bin is a band."""

    def __init__(self, n_bands: int) -> None:
        super().__init__()
        self.n_bands = n_bands

    def forward(self) -> tuple[None, None]:
        return None, None

    def edges(self) -> None:
        return None


class JoinedFilterbank(BaseModule, internal=True):
    """Several filterbanks over one spectrum."""

    def __init__(self, parts: Sequence["Filterbank | JoinedFilterbank"]) -> None:
        super().__init__()
        self.n_bands: int = sum(part.n_bands for part in parts)
        self.parts = Parts(*parts)

    def forward(self) -> tuple[Tensor, Tensor]:
        filters = [part() for part in self.parts]
        return torch.cat([weights for weights, _ in filters]), torch.cat([spans for _, spans in filters])

    def edges(self) -> None:
        return None
