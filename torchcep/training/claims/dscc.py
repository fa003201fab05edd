"""Kumar, Kim and Stern: delta-spectral against delta-cepstral coefficients."""

from functools import partial
from typing import Any

import torch

from ...analysis import predict_noise_suppression
from ...analysis.plots import new_figure
from ..bench.conditions import CLEAN
from ..bench.statistics import snr_shift
from .findings import (
    ALL_MODELS,
    Claim,
    Errors,
    Systems,
    bootstrap,
    claims_table,
    errors_table,
    fewer_errors,
    noisy,
    table,
)
from .testbed import Testbed

# The paper's predicted suppression and observed shift, in dB. Cafe noise stands for its real-world noise.
_PAPER = {"white": (23, 8.3), "cafe": (12, 7.5), "music": (3.5, 5.0)}
_SNRS = [-15, -5, 5, 15]
_DELTAS = {"type": "Append", "stages": [{"type": "Difference", "lag": 3}, {"type": "Append", "stages": ["Difference"]}]}
_PNCC_ANALYSIS = {"win_length": 409, "n_fft": 1024}
_AFE = {"type": "AFE", "sample_rate": 16000}
_AFE_CEPSTRA = {"type": "Select", "start": 0, "stop": 13}
_RANKINGS = ("DSCC", "DSCC, pooled")
_RECIPES: dict[str, dict[str, Any]] = {
    "DCC": {"type": "DCC"},
    "DSCC": {"type": "DSCC"},
    "DSCC, pooled": {"type": "DSCC", "gaussianize": "pooled"},
    "MFCC + DCC": {"type": "DCC", "static": True},
    "MFCC + DSCC": {"type": "DSCC", "static": True},
    # The deltas are PNCC's own, and the AFE's, so that these baselines are not tied to the log cepstrum.
    "PNCC + DCC": {"type": "PNCC", "normalize": {"type": "Chain", "stages": [_DELTAS, "Normalize"]}},
    "PNCC + DSCC": {"type": "Combined", "parts": ["PNCC", {"type": "DSCC", **_PNCC_ANALYSIS}]},
    "AFE + DCC": {**_AFE, "stages": [_AFE_CEPSTRA, _DELTAS]},
    "AFE + DSCC": {**_AFE, "stages": [_AFE_CEPSTRA], "append": {"type": "DSCC"}},
}


def _curve(errors: Errors, kind: str) -> list[float]:
    return [errors.rate(name) for name in noisy([kind], _SNRS)]


def _shift(kind: str, ours: Errors, baseline: Errors) -> float | None:
    return snr_shift(_SNRS, _curve(ours, kind), _curve(baseline, kind), at=0.5)


def _curves_figure(systems: Systems) -> Any:
    figure, axes = new_figure(len(ALL_MODELS), len(_PAPER), 10, 7.5, sharex=True, sharey=True)
    colors = {"MFCC": "C1", "PNCC": "C2", "AFE": "C3"}
    for row, (model, label) in zip(axes, ALL_MODELS.items(), strict=True):
        for axis, kind in zip(row, _PAPER, strict=True):
            for name, by_model in systems.items():
                percent = [100 * rate for rate in _curve(by_model[model], kind)]
                style = ":" if "pooled" in name else "-" if "DSCC" in name else "--"
                axis.plot(_SNRS, percent, style, color=colors.get(name.split()[0], "C0"), label=name)
            axis.set(title=f"{label}, {kind}", xticks=_SNRS)
    figure.supxlabel("SNR, dB")
    figure.supylabel("errors, %")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def _claims_alone(systems: Systems, ours: str, rooms: list[str]) -> list[Claim]:
    shifts = [
        Claim(
            f"{ours}: shift in SNR over DCC at 50% errors, {kind}",
            observed,
            {
                model: bootstrap(partial(_shift, kind), errors, systems["DCC"][model])
                for model, errors in systems[ours].items()
            },
            " dB",
        )
        for kind, (_, observed) in _PAPER.items()
    ]
    return [*shifts, Claim(f"{ours}: fewer errors than DCC in rooms", 30, fewer_errors(systems, ours, "DCC", rooms))]


def _claims_beside(systems: Systems, static: str, rooms: list[str]) -> list[Claim]:
    fewer = partial(fewer_errors, systems, f"{static} + DSCC", f"{static} + DCC")
    return [
        Claim(f"Beside {static}: fewer errors in noise at 5 and -5 dB", None, fewer(noisy(_PAPER, (5, -5)))),
        Claim(f"Beside {static}: fewer errors in rooms", 20, fewer(rooms)),
    ]


def experiment(testbed: Testbed) -> list[str]:
    recipes = {name: {"normalize": "mean_var", **recipe} for name, recipe in _RECIPES.items()}
    systems = testbed.measure(recipes, models=ALL_MODELS, noises=list(_PAPER), snrs=_SNRS)
    sounds = testbed.audio.noises_and_rooms
    rooms = [f"room_{name}" for name in sounds.rooms]
    claims = [claim for ours in _RANKINGS for claim in _claims_alone(systems, ours, rooms)]
    claims += [claim for static in ("MFCC", "PNCC", "AFE") for claim in _claims_beside(systems, static, rooms)]
    predictions = (
        [kind, predicted, f"{predict_noise_suppression(torch.from_numpy(sounds.noises[kind].test)):.1f}"]
        for kind, (predicted, _) in _PAPER.items()
    )
    return [
        "## Delta-spectral cepstra (Kumar, Kim and Stern)\n",
        claims_table(claims, ALL_MODELS),
        table(["Noise", "Suppression predicted in the paper, dB", "Predicted here, dB"], predictions),
        errors_table(systems, {"Clean": [CLEAN], **{name: [name] for name in noisy(_PAPER, [5])}, "Rooms": rooms}),
        testbed.picture(_curves_figure(systems), "claims_dscc", "Errors against SNR with DSCC and DCC"),
    ]
