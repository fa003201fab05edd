"""Pictures of features, of learned values and of separability. matplotlib is imported only when one is drawn."""

import copy
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._files.paths import StrPath, atomic_path
from ..core.base import BaseFrontEnd
from ..core.inspection import frames_last
from ..stages import Root
from ..stages.filterbanks import EdgeFilterbank


def new_figure(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Any, Any]:
    """A figure outside pyplot, so that no screen is needed and no global state changes."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("Plots need matplotlib. Install torchcep with its 'plot' extra.") from None
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def plain(text: str) -> str:
    """Keeps matplotlib from reading a name as mathematics, or hiding it from a legend."""
    return text.replace("$", r"\$").replace("_", "\u200b_", text.startswith("_"))


def save_figure(figure: Any, path: StrPath, dpi: int = 110) -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:].lower() or "png", dpi=dpi)


def plot_features(frontends: Mapping[str, BaseFrontEnd], clips: Mapping[str, Mapping[int, Tensor]]) -> Any:
    """A row for each front-end and a column for each clip, given at every sample rate that is needed.

    Each feature is standardised by the first clip, so that all rows show and the columns compare.
    """
    figure, axes = new_figure(len(frontends), len(clips), 3 + 4 * len(clips), 0.6 + 1.5 * len(frontends), sharex="col")
    for row, (name, frontend) in zip(axes, frontends.items(), strict=True):
        with torch.no_grad():
            features = [frames_last(frontend, frontend(clip[frontend.sample_rate])) for clip in clips.values()]
        if features[0].shape[1] < 2:
            raise ValueError(f"The audio is too short to plot: it gives {features[0].shape[1]} frames of {name}.")
        spread, center = torch.std_mean(features[0], 1, keepdim=True)
        for axis, values in zip(row, features, strict=True):
            extent = (0, values.shape[1] * frontend.output_hop_length / frontend.sample_rate, 0, len(values))
            scaled = ((values - center) / spread.clamp_min(1e-4)).numpy()
            image = axis.imshow(scaled, origin="lower", aspect="auto", extent=extent, vmin=-2.5, vmax=2.5, cmap="magma")
        row[0].set_ylabel(plain(name), fontsize=9)
    figure.colorbar(image, ax=axes, aspect=8 * len(frontends), pad=0.01, label="standard deviations")
    for top, bottom, title in zip(axes[0], axes[-1], clips, strict=True):
        top.set_title(plain(title))
        bottom.set_xlabel("seconds")
    return figure


def plot_draws(energies: Mapping[str, Tensor], seconds: float) -> Any:
    """Band energies, ``(bands, frames)``, under their titles. All are in decibels below the peak of the first."""
    figure, axes = new_figure(len(energies), 1, 9, 0.6 + 1.5 * len(energies), sharex=True)
    peak = next(iter(energies.values())).max().clamp_min(1e-30)
    for (axis,), (title, values) in zip(axes, energies.items(), strict=True):
        decibels, extent = 10 * (values / peak).clamp_min(1e-10).log10().numpy(), (0, seconds, 0, len(values))
        image = axis.imshow(decibels, origin="lower", aspect="auto", extent=extent, vmin=-70, vmax=0, cmap="magma")
        axis.set_title(plain(title), fontsize=9, loc="left")
        axis.set_ylabel("band")
    figure.colorbar(image, ax=axes, aspect=8 * len(energies), pad=0.01, label="dB")
    axes[-1, 0].set_xlabel("seconds")
    return figure


def learned_values(frontend: BaseFrontEnd) -> dict[str, list[list[float]]]:
    """The edges of each filterbank and the exponents of each root."""
    modules = list(frontend.modules())
    return {
        "edges": [module.edges().tolist() for module in modules if isinstance(module, EdgeFilterbank)],
        "gamma": [module.gamma.reshape(-1).tolist() for module in modules if isinstance(module, Root)],
    }


def plot_change(before: Mapping[str, list[list[float]]], after: Mapping[str, list[list[float]]]) -> Any:
    """Takes two results of `learned_values`. It has a panel for the filters, and one for each thing that moved."""
    moved = [name for name in ("edges", "gamma") if before[name] != after[name]]
    figure, ((filters, *others),) = new_figure(
        1, 1 + len(moved), 6.5 + 3.25 * len(moved), 3.2, width_ratios=(2, *[1] * len(moved))
    )
    panels, old, new = dict(zip(moved, others, strict=True)), {"color": "0.65", "linestyle": "--"}, {"color": "C0"}
    for label, values, style in [("before", before, old)] * ("edges" in moved) + [("after", after, new)]:
        filters.plot([], [], label=label, **style)
        for edges in values["edges"]:
            for band in range(len(edges) - 2):
                filters.plot(edges[band : band + 3], (0, 1, 0), linewidth=0.9, **style)
    filters.set(
        title="Filter edges and centres" + ", which are fixed" * ("edges" not in moved), xlabel="Hz", ylim=(0, 1.25)
    )
    if not after["edges"]:
        filters.set_title("This front-end's filters are fixed, and stand on no edges")
        filters.set_axis_off()
    if shifts := panels.get("edges"):
        filters.legend(loc="upper right", ncols=2, frameon=False)
        for starts, ends in zip(before["edges"], after["edges"], strict=True):
            shifts.plot(starts, [end - start for start, end in zip(starts, ends, strict=True)], "o-", markersize=3)
        shifts.set(title="How far each edge moved", xlabel="starting place, Hz", ylabel="Hz")
    if exponents := panels.get("gamma"):
        for values, style in ((before, old), (after, new)):
            for gamma in values["gamma"]:
                exponents.plot(gamma, marker="o", markersize=3, **style)
        exponents.set(title="Root exponents (dashed: before)", xlabel="band (one point: all bands)")
    return figure


def plot_learned(frontend: BaseFrontEnd, path: StrPath | None = None) -> Any:
    """Draws a front-end's filters and root exponents beside those that it started with, and returns the figure.

    It needs the ``plot`` extra.

    Args:
        frontend: Any, trained or not. It is not changed.
        path: Where to save the figure. By default it is not saved.
    """
    now, untrained = learned_values(frontend), copy.deepcopy(frontend)
    untrained.reset_parameters()
    figure = plot_change(learned_values(untrained), now)
    if path is not None:
        save_figure(figure, path)
    return figure


def plot_separability(differences: Tensor, phones: Sequence[str], path: StrPath | None = None) -> Any:
    """Draws a bar for each phone, and returns the figure. It needs the ``plot`` extra.

    Args:
        differences: ``(phones,)``, from `compare_separability`.
        phones: Their names.
        path: Where to save the figure. By default it is not saved.
    """
    if differences.shape != (len(phones),):
        raise ValueError(f"There are {len(phones)} phones for differences of shape {tuple(differences.shape)}.")
    figure, ((axis,),) = new_figure(1, 1, 10, 3.2)
    values = differences.tolist()
    axis.bar(range(len(phones)), values, color=["C0" if value > 0 else "C3" for value in values])
    axis.set_xticks(range(len(phones)), [plain(phone) for phone in phones], rotation=90)
    better = sum(value > 0 for value in values)
    axis.set(title=f"{better} of {len(phones)} phones are better separated", ylabel="gain in Bhattacharyya distance")
    if path is not None:
        save_figure(figure, path)
    return figure
