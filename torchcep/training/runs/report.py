"""The comparison's report: one HTML file that needs nothing else."""

import base64
import io
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ..._files.configs import as_yaml
from ..._files.paths import write_text
from ...analysis.plots import new_figure, plain, plot_change
from ..bench.statistics import noise_curves, snr_shift
from ..config import Config
from .run_folder import write_json

Results = Mapping[str, list[dict[str, Any]]]
DEGRADED = "mean of degraded"


def _rates(runs: list[dict[str, Any]], condition: str) -> np.ndarray:
    return np.array([run["degraded_mean"] if condition == DEGRADED else run["error_rate"][condition] for run in runs])


def summarise(results: Results) -> dict[str, Any]:
    """Each front-end's mean and standard deviation over the seeds, and its shift against the first front-end."""
    baseline = next(iter(results.values()))
    # Only a front-end that keeps a state is tested within streams.
    every_run = [run for runs in results.values() for run in runs]
    clean, *others = (name for name in baseline[0]["error_rate"] if all(name in run["error_rate"] for run in every_run))
    names = [clean, *([] if baseline[0]["degraded_mean"] is None else [DEGRADED]), *others]
    summary = {}
    for label, runs in results.items():
        shifts = {}
        for kind, curve in noise_curves(baseline[0]["conditions"]).items():
            ours, theirs = ([_rates(group, name).mean() for name in curve.values()] for group in (runs, baseline))
            shifts[kind] = snr_shift(list(curve), ours, theirs)
        summary[label] = {
            "mean": {name: _rates(runs, name).mean() for name in names},
            "spread": {name: _rates(runs, name).std(ddof=1) if len(runs) > 1 else None for name in names},
            "snr_shift": shifts,
        }
    return summary


def winners(summary: dict[str, Any]) -> dict[str, str | None]:
    """For each condition, the front-end whose mean plus its spread is below every other's mean less its own."""

    def winner(name: str) -> str | None:
        rows = sorted((row["mean"][name], row["spread"][name], label) for label, row in summary.items())
        (best, best_spread, label), *others = rows
        if not others or best_spread is None:
            return None
        return label if all(best + best_spread < mean - spread for mean, spread, _ in others) else None

    return {name: winner(name) for name in next(iter(summary.values()))["mean"]}


def as_text(summary: dict[str, Any]) -> str:
    """The table of errors, for a terminal."""

    def cell(label: str, name: str, is_winner: bool) -> str:
        mean, spread = summary[label]["mean"][name], summary[label]["spread"][name]
        return (
            f"{100 * mean:.1f}" + ("" if spread is None else f" +- {100 * spread:.1f}") + (" *" if is_winner else "  ")
        )

    rows = [["Errors, %", *(f"{label}  " for label in summary)]]
    rows += (
        [name, *(cell(label, name, label == best) for label in summary)] for name, best in winners(summary).items()
    )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip() for first, *rest in rows)
    has_spread = None not in next(iter(summary.values()))["spread"].values()
    legend = "A star marks a lowest mean outside the spread over seeds." if has_spread else "One seed shows no winner."
    return "\n".join(["", *lines, legend])


def plot_snr_curves(results: Results) -> Any:
    curves = noise_curves(next(iter(results.values()))[0]["conditions"])
    columns = min(len(curves), 5)
    rows = -(-len(curves) // columns)
    figure, axes = new_figure(rows, columns, 2 + 2.4 * columns, 3.2 * rows, sharey=True)
    for axis, (kind, curve) in zip(axes.flat, curves.items(), strict=False):
        for place, (label, runs) in enumerate(results.items()):
            percent = 100 * np.array([_rates(runs, name) for name in curve.values()])
            style = {"marker": "os^D"[place // 10 % 4], "markersize": 4, "label": plain(label)}
            (line,) = axis.plot(list(curve), percent.mean(1), **style)
            axis.fill_between(
                list(curve), percent.min(1), percent.max(1), color=line.get_color(), alpha=0.15, linewidth=0
            )
        axis.set(title=plain(kind), xlabel="SNR, dB", xticks=list(curve))
        axis.grid(alpha=0.3)
    for axis in axes.flat[len(curves) :]:
        axis.remove()
    axes[0, 0].set(ylabel="errors, %", ylim=(0, None))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def _embedded(figure: Any) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


def _own_settings(config: Config) -> str:
    own = config.frontend if config.augment.shared else {"frontend": config.frontend, "augment": vars(config.augment)}
    return as_yaml(own)


def write_report(path: Path, results: Results, configs: Mapping[str, Config], corpus: str) -> None:
    """Also writes the tables' figures to summary.json."""
    summary, (first, *_) = summarise(results), results.values()
    usual = next((config for config in configs.values() if config.augment.shared), next(iter(configs.values())))
    shared = {name: section for name, section in usual.as_dict().items() if name != "frontend"}
    template = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(template)
    details = {
        label: (
            _own_settings(configs[label]),
            _embedded(plot_change(runs[0]["before"], runs[0]["after"]))
            if runs[0]["before"] != runs[0]["after"]
            else None,
        )
        for label, runs in results.items()
    }
    curves = _embedded(plot_snr_curves(results)) if noise_curves(first[0]["conditions"]) else None
    write_json(path.with_name("summary.json"), summary)
    write_text(
        path,
        page.render(
            summary=summary,
            winners=winners(summary),
            runs=first,
            corpus=corpus,
            curves=curves,
            details=details,
            settings=as_yaml(shared),
        ),
    )
