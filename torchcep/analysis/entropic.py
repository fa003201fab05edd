"""The entropic filterbank of Suh and Kim: merge the neighbouring bands whose energies are distributed most alike."""

from collections.abc import Hashable, Iterable
from typing import Any, Literal

import torch
from torch import Tensor

from .._checks import choice, flag, whole_number
from .._docstrings import documented
from ..core.options import (
    DEFAULT_F_MIN,
    DEFAULTS,
    Analysis,
    Options,
    frequency_range,
    make_analysis,
    window_length,
)
from ..core.waveforms import check_layout, float_samples
from ..ops.reference import fused as reference
from ..ops.reference.framing import cut_frames, shape_frames
from ..ops.settings import count_frames
from ..stages.inputs import flat_lengths, refuse_labels_as_lengths

_DECIBEL_RANGE = 80.0
_EMPTY_COUNT = 0.01


@documented
def design_entropic_filterbank(
    batches: Iterable[Any],
    n_filters: int = 22,
    *,
    sample_rate: int = 16000,
    win_length: int | None = None,
    hop_length: int | None = None,
    n_fft: int | None = None,
    preemphasis: float = 0.97,
    f_min: float = DEFAULT_F_MIN,
    f_max: float | None = None,
    n_smoothing: int = 40,
    n_levels: int = 100,
    levels: Literal["linear", "db"] = "linear",
    weigh_by_width: bool = False,
) -> Tensor:
    """Designs ``n_filters + 2`` edges in Hz, for the ``edges`` argument of any front-end.

    Only histograms are kept, so memory does not grow with the corpus.

    Args:
        batches: Each is ``waveforms``, ``(waveforms, lengths)`` or ``(waveforms, lengths, labels)``, and `lengths` may
            be None. Labels are whole numbers, ``(batch,)`` for clips or ``(batch, frames)`` for frames, where negative
            ones mark frames to leave out; or a list with a name for each clip.
        n_filters: From 1 to the number of FFT bins between `f_min` and `f_max`.
        sample_rate: Of the audio, in Hz.
        win_length: In samples; by default 20 ms. Whole Hamming windows are analysed.
        hop_length: In samples; by default 10 ms.
        n_fft: In samples; by default the first power of two that holds the window.
        preemphasis: From 0 to 1.
        f_min: The lowest edge, in Hz.
        f_max: The highest edge, in Hz; by default half the sample rate.
        n_smoothing: The cepstral terms that smooth each spectrum.
        n_levels: The levels of each histogram, from 2 to 2,048.
        levels: Spaces the histograms' `n_levels` evenly in ``"linear"`` energy, as the paper does, or over 80 ``"db"``.
        weigh_by_width: Multiplies the distance of bands of m and n bins by ``m n / (m + n)``, as Ward's method does.
            Narrow bands then merge first, and the bank comes closer to mel, which the paper's resembles.

    References:
        Y. Suh and H. Kim, "Cepstral domain feature extraction utilizing entropic distance-based filterbank", IEICE
        Transactions on Information and Systems E93-D(2), 2010. doi:10.1587/transinf.E93.D.392.
    """
    options: Options = {"sample_rate": sample_rate, "hop_length": hop_length, "n_fft": n_fft, "win_length": win_length}
    options.update(
        {"win_length": window_length(options, 20), "preemphasis": preemphasis, "f_min": f_min, "f_max": f_max}
    )
    analysis = make_analysis({**DEFAULTS, **options})
    low, high = frequency_range(options, DEFAULT_F_MIN)
    frequencies = torch.arange(analysis.settings.n_bins, dtype=torch.float64) * sample_rate / analysis.settings.n_fft
    inside = (frequencies > low) & (frequencies < high)
    if whole_number("n_filters", n_filters) > inside.sum():
        raise ValueError(
            f"n_filters={n_filters} is more filters than the {int(inside.sum())} bins between f_min and f_max. "
            "Lower n_filters or raise n_fft."
        )
    flag("weigh_by_width", weigh_by_width)
    histograms = _Histograms(
        analysis, whole_number("n_smoothing", n_smoothing), whole_number("n_levels", n_levels, 2), levels
    )
    for batch in [batches] if isinstance(batches, Tensor) else batches:
        parts = (batch,) if isinstance(batch, Tensor) else batch
        if not isinstance(parts, tuple | list) or not 1 <= len(parts) <= 3:
            raise TypeError("Each batch must be a tensor of waveforms, or (waveforms, lengths, labels).")
        histograms.add(*parts)
    if not histograms.by_class:
        raise ValueError("The batches hold no frames with any sound in them.")
    counts = torch.stack(list(histograms.by_class.values()), 1)[inside]
    centers = frequencies[inside][band_centers(counts, n_filters, weigh_by_width)]
    return torch.cat([centers.new_tensor([low]), centers, centers.new_tensor([high])]).float()


class _Histograms:
    def __init__(self, analysis: Analysis, n_smoothing: int, n_levels: int, levels: str) -> None:
        self._settings, self._window = analysis.settings, torch.from_numpy(analysis.window)
        self._n_levels, self._in_decibels = n_levels, choice("levels", levels, ("linear", "db")) == "db"
        quefrencies = torch.arange(self._settings.n_fft)
        self._kept = torch.minimum(quefrencies, self._settings.n_fft - quefrencies) < n_smoothing
        self.by_class: dict[Hashable, Tensor] = {}

    def add(self, waveforms: Tensor, lengths: Any = None, labels: Any = None) -> None:
        signals = float_samples(waveforms).detach().cpu()
        if lengths is None:
            check_layout(signals)
        refuse_labels_as_lengths(signals, lengths)
        sizes = None if lengths is None else flat_lengths(lengths, signals, 1, "samples").cpu()
        signals = signals.reshape(signals.shape[:-1].numel(), signals.shape[-1])
        labels = _checked_labels(labels, waveforms, count_frames(signals.shape[1], self._settings))
        for item, signal in enumerate(signals):
            signal = signal if sizes is None else signal[: int(sizes[item])]
            if not signal.isfinite().all():
                raise ValueError("A waveform holds NaN or infinity.")
            if count_frames(len(signal), self._settings):
                self._add_clip(signal, None if labels is None else labels[item])

    def _add_clip(self, signal: Tensor, label: Any) -> None:
        frames = cut_frames(signal.double()[None], None, self._settings)[0]
        power = reference.power_spectrum(shape_frames(frames, self._window, self._settings), self._settings)
        peaks = power.amax(1, keepdim=True)
        cepstra = torch.fft.irfft((power / peaks.clamp_min(1e-300) + 1e-12).log(), self._settings.n_fft)
        smooth = torch.fft.rfft(cepstra * self._kept).real
        logs = smooth - smooth.amax(1, keepdim=True)
        scaled = 1 + 10 * logs.exp().log10() / _DECIBEL_RANGE if self._in_decibels else logs.exp()
        cells = (scaled * self._n_levels).long().clamp(0, self._n_levels - 1)
        cells += torch.arange(cells.shape[1]) * self._n_levels
        # Digital silence has no spectrum to normalise.
        audible = peaks[:, 0] > 0
        if isinstance(label, Tensor):
            label = label[: len(cells)]
            chosen = {name: audible & (label == name) for name in label[label >= 0].unique().tolist()}
        else:
            chosen = {label: audible}
        for name, frames_of_class in chosen.items():
            if frames_of_class.any():
                counts = cells[frames_of_class].flatten().bincount(minlength=cells.shape[1] * self._n_levels)
                self.by_class[name] = self.by_class.get(name, 0) + counts.view(-1, self._n_levels)


def _checked_labels(labels: Any, waveforms: Tensor, n_frames: int) -> Any:
    """One entry for each clip: its class, or a tensor of its frames' classes."""
    n_clips = waveforms.shape[:-1].numel()
    if labels is None:
        return None
    if isinstance(labels, str) or (isinstance(labels, list | tuple) and all(isinstance(name, str) for name in labels)):
        names = [labels] if isinstance(labels, str) else labels
        if len(names) != n_clips:
            raise ValueError(f"There are {len(names)} labels for {n_clips} clips.")
        return names
    labels = torch.as_tensor(labels).cpu()
    if labels.is_floating_point():
        raise TypeError(f"labels must be whole numbers or names, not {labels.dtype}.")
    if labels.shape == waveforms.shape[:-1]:
        return labels.reshape(n_clips, 1).expand(n_clips, n_frames)
    if labels.shape != (*waveforms.shape[:-1], n_frames):
        raise ValueError(
            f"labels of shape {tuple(labels.shape)} match neither the clips, {tuple(waveforms.shape[:-1])}, "
            f"nor their frames, {(*waveforms.shape[:-1], n_frames)}."
        )
    return labels.reshape(n_clips, n_frames)


def _distances(first: Tensor, second: Tensor, shares: Tensor) -> Tensor:
    """The symmetric Kullback-Leibler distance of ``(..., classes, levels)`` counts, averaged over the classes."""
    p, q = (torch.nn.functional.normalize(counts.double().clamp_min(_EMPTY_COUNT), 1, -1) for counts in (first, second))
    return ((p - q) * (p / q).log()).sum(-1) @ shares / 2


def band_centers(counts: Tensor, n_bands: int, weigh_by_width: bool = False) -> list[int]:
    """Merges ``(bins, classes, levels)`` histograms into bands, and returns each band's most typical bin."""
    shares = torch.nn.functional.normalize(counts[0].sum(-1).double(), 1, 0)
    starts, pooled = list(range(len(counts))), list(counts)

    def gap_after(band: int) -> float:
        first, middle, stop = [*starts, len(counts)][band : band + 3]
        weight = (middle - first) * (stop - middle) / (stop - first) if weigh_by_width else 1
        return weight * float(_distances(pooled[band], pooled[band + 1], shares))

    gaps = [gap_after(band) for band in range(len(counts) - 1)]
    while len(starts) > n_bands:
        lower = gaps.index(min(gaps))
        pooled[lower] = pooled[lower] + pooled.pop(lower + 1)
        del starts[lower + 1], gaps[lower]
        for gap in range(max(lower - 1, 0), min(lower + 1, len(gaps))):
            gaps[gap] = gap_after(gap)
    centers = []
    for start, stop in zip(starts, [*starts[1:], len(counts)], strict=True):
        sums = [float(_distances(member, counts[start:stop], shares).sum()) for member in counts[start:stop]]
        # The two bins of a pair tie, and rounding must not decide between them.
        centers.append(start + next(place for place, total in enumerate(sums) if total <= min(sums) * (1 + 1e-9)))
    return centers
