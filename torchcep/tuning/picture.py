"""A picture of where a front-end listens."""

from typing import Any

import numpy as np
import torch

from ..analysis.plots import new_figure, plain
from ..core.base import BaseFrontEnd
from ..frontends import Spectrogram
from .sampling import Sample

_MOST_NAMED_CLASSES = 12


@torch.no_grad()
def plot_bands(given: BaseFrontEnd, tuned: BaseFrontEnd, sample: Sample) -> Any:
    """Each class's mean spectrum, and below it the filters of both front-ends."""
    rate = tuned.sample_rate
    spectrogram = Spectrogram(
        sample_rate=rate, win_length=2048, hop_length=1024, window="hann", preemphasis=0, center=True
    )
    spectra = torch.cat([spectrogram(*batch).sum(2) for batch in sample.batches()])
    spectra = spectra / spectra.sum(1, keepdim=True).clamp_min(1e-30)
    figure, axes = new_figure(3, 1, 9, 5, sharex=True, height_ratios=[3, 1, 1])
    top = axes[0, 0]
    for number, name in enumerate(sample.names):
        decibels = 10 * spectra[torch.from_numpy(sample.classes == number)].mean(0).clamp_min(1e-10).log10()
        top.plot(np.linspace(0, rate / 2, len(decibels)), decibels.numpy(), linewidth=0.7, label=plain(str(name)))
    if len(sample.names) <= _MOST_NAMED_CLASSES:
        top.legend(fontsize="small", ncols=2)
    top.set(ylabel="Each class's mean spectrum, dB", xlim=(0, rate / 2))
    for (panel,), title, frontend in zip(axes[1:], ("Given", "Tuned"), (given, tuned), strict=True):
        weights = frontend.filterbank()[0]
        shapes = (weights / weights.amax(1, keepdim=True).clamp_min(1e-30)).T.numpy()
        panel.plot(np.linspace(0, rate / 2, len(shapes)), shapes, color="0.2", linewidth=0.7)
        panel.set(ylabel=f"{title},\n{1000 * frontend.win_length / rate:.3g} ms", yticks=[])
    panel.set_xlabel("Hz")
    # Speech and music lie low, where a linear axis would crowd them.
    edges: Any = tuned.edges
    if edges.median() < rate / 16:
        panel.set_xscale("symlog", linthresh=rate / 80)
        panel.xaxis.set_major_formatter("{x:g}")
    return figure
