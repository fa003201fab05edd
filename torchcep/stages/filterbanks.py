"""Filterbanks: the weights that turn FFT bins into bands."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import MAX_CHANNELS, MAX_TABLE
from ..modules.base import BaseModule, OffsetModule
from .bounded import mirrored_step

_EAR_Q, _NARROWEST_ERB = 9.26449, 24.7
_GAMMATONE_CUT = 0.005

# A learned gap's share of the free room grows or shrinks by a factor of e ** 3 at most.
_GAP_RANGE = 3.0
# Two gaps of this many bins make a filter that holds a bin well inside it, wherever it lies.
_SAFE_GAP = 0.55


def mel(hertz: Any) -> Any:
    return 1127 * (torch.log1p if isinstance(hertz, Tensor) else np.log1p)(hertz / 700)


def mel_edges(n_bands: int, f_min: float, f_max: float) -> np.ndarray:
    edges = 700 * np.expm1(np.linspace(mel(f_min), mel(f_max), n_bands + 2) / 1127)
    edges[[0, -1]] = f_min, f_max
    return edges


def erb_edges(n_bands: int, f_min: float, f_max: float) -> np.ndarray:
    corner = _EAR_Q * _NARROWEST_ERB
    edges = np.geomspace(f_min + corner, f_max + corner, n_bands + 2) - corner
    edges[[0, -1]] = f_min, f_max
    return edges


def erb_edge_below(first_center: float, n_bands: int, f_max: float) -> float:
    """The `f_min` that puts the lowest of `n_bands` centres at `first_centre`."""
    corner = _EAR_Q * _NARROWEST_ERB
    return max((first_center + corner) * ((first_center + corner) / (f_max + corner)) ** (1 / n_bands) - corner, 0.0)


def triangles(edges: Any, bins: Any) -> Any:
    """Triangles of peak 1, straight on whatever axis `edges` and `bins` share. For arrays or tensors."""
    low, center, high = edges[:-2, None], edges[1:-1, None], edges[2:, None]
    minimum = torch.minimum if isinstance(edges, Tensor) else np.minimum
    return minimum((bins - low) / (center - low), (high - bins) / (high - center)).clip(min=0)


def mel_triangles(edges: Any, bins: Any) -> Any:
    return triangles(mel(edges), mel(bins))


def gammatones(edges: Any, bins: Any) -> Any:
    """Power responses of fourth-order gammatone filters of unit energy, centred on the inner edges."""
    center = edges[1:-1, None]
    magnitude = (1 + ((bins - center) / (1.019 * (center / _EAR_Q + _NARROWEST_ERB))) ** 2) ** -2
    peak = magnitude.amax(1) if isinstance(magnitude, Tensor) else magnitude.max(1)
    power = magnitude**2 * (magnitude >= _GAMMATONE_CUT * peak[:, None])
    return power / power.sum(1)[:, None]


SHAPES = {"mel": (mel_edges, mel_triangles), "gammatone": (erb_edges, gammatones)}


def spans_of(weights: Any) -> Any:
    """Each filter's first bin with weight, and one past its last."""
    used = weights != 0
    if isinstance(weights, Tensor):
        used = used.long()
        return torch.stack([used.argmax(1), weights.shape[1] - used.flip(1).argmax(1)], 1)
    return np.stack([used.argmax(1), weights.shape[1] - used[:, ::-1].argmax(1)], 1) * used.max(1)[:, None]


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
        self.n_bands = len(weights)
        self.register_table("_weights", weights)
        self.register_table("_spans", spans_of(weights))

    @property
    def weights(self) -> Tensor:
        """The table itself. An edit may reach beyond the stored spans, so from now on each call finds them anew."""
        self._may_be_edited = True
        return self._weights

    @weights.setter
    def weights(self, weights: Tensor) -> None:
        self._weights, self._may_be_edited = weights, True

    def forward(self) -> tuple[Tensor, Tensor]:
        return self._weights, spans_of(self._weights) if self._may_be_edited else self._spans

    def edges(self) -> Tensor | None:
        return None

    def extra_repr(self) -> str:
        return f"n_bands={self.n_bands}"


class EdgeFilterbank(Filterbank, OffsetModule, internal=True):
    """Filters of a shape in `SHAPES` on n + 2 edges in Hz.

    Learning moves the inner edges. Each gap keeps a least width, and the gaps share the remaining room by a softmax,
    so that any parameter values leave the edges in order and no filter empty.
    """

    _start: Tensor
    _bins: Tensor
    _room: Tensor

    def __init__(self, shape: str, edges: np.ndarray, sample_rate: int, n_fft: int, learn: bool) -> None:
        n_bands, bins = len(edges) - 2, np.fft.rfftfreq(n_fft, 1 / sample_rate)
        check_size(n_bands, len(bins))
        if n_bands > len(bins):
            raise ValueError(
                f"n_mels={n_bands} is more filters than the {len(bins)} bins at n_fft={n_fft}. "
                "Lower n_mels or raise n_fft."
            )
        weights = SHAPES[shape][1](edges, bins)
        if empty := int((weights.max(1) == 0).sum()):
            raise ValueError(
                f"n_mels={n_bands} leaves {empty} filters without an FFT bin at n_fft={n_fft}. "
                "Lower n_mels or raise n_fft."
            )
        super().__init__(weights)
        self.shape = shape
        self.register_table("_start", edges)
        self.offset = nn.Parameter(torch.zeros(n_bands + 1, dtype=torch.float32)) if learn else None
        if learn:
            del self._weights, self._spans
            self.register_table("_bins", bins)
            self.register_table("_room", _free_room(np.diff(edges), sample_rate / n_fft))

    def edges(self) -> Tensor:
        if self.offset is None:
            return self._start
        shares = self._room * mirrored_step(self.offset.to(self._room.dtype), _GAP_RANGE, _GAP_RANGE).exp()
        growth = shares * (self._room.sum() / shares.sum()) - self._room
        return self._start + nn.functional.pad(growth[:-1].cumsum(0), (1, 1))

    def forward(self) -> tuple[Tensor, Tensor]:
        if self.offset is None:
            return super().forward()
        weights = SHAPES[self.shape][1](self.edges(), self._bins)
        return weights, spans_of(weights)


def _free_room(gaps: np.ndarray, bin_width: float) -> np.ndarray:
    """How much of each gap may go to the others."""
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


class JoinedFilterbank(BaseModule, internal=True):
    """Several filterbanks over one spectrum."""

    def __init__(self, parts: Sequence["Filterbank | JoinedFilterbank"]) -> None:
        super().__init__()
        self.n_bands: int = sum(part.n_bands for part in parts)
        self.parts = nn.ModuleList(parts)

    def forward(self) -> tuple[Tensor, Tensor]:
        filters = [part() for part in self.parts]
        return torch.cat([weights for weights, _ in filters]), torch.cat([spans for _, spans in filters])

    def edges(self) -> None:
        return None
