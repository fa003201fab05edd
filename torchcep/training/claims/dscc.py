"""Kumar, Kim and Stern: delta-spectral against delta-cepstral coefficients."""

from functools import partial
from typing import Any

import torch

from ...analysis import predict_noise_suppression
from ...analysis.plots import new_figure
from ..bench.conditions import CLEAN
from ..bench.statistics import snr_shift
from .findings import MODELS, Claim, Errors, Systems, bootstrap, claims_table, errors_table, fewer_errors, noisy, table
from .testbed import Testbed

# The paper's predicted suppression and observed shift, in dB. Cafe noise stands for its real-world noise.
_PAPER = {"white": (23, 8.3), "cafe": (12, 7.5), "music": (3.5, 5.0)}
_SNRS = [-15, -5, 5, 15]
_DELTAS = {"type": "Append", "stages": [{"type": "Difference", "lag": 3}, {"type": "Append", "stages": ["Difference"]}]}
_PNCC_ANALYSIS = {"win_length": 409, "n_fft": 1024}
_RECIPES: dict[str, dict[str, Any]] = {
    "DCC": {"type": "DCC"},
    "DSCC": {"type": "DSCC"},
    "MFCC + DCC": {"type": "DCC", "static": True},
    "MFCC + DSCC": {"type": "DSCC", "static": True},
    # The deltas are PNCC's own, so that this baseline is not tied to the log cepstrum.
    "PNCC + DCC": {"type": "PNCC", "normalize": {"type": "Chain", "stages": [_DELTAS, "Normalize"]}},
    "PNCC + DSCC": {"type": "Combined", "parts": ["PNCC", {"type": "DSCC", **_PNCC_ANALYSIS}]},
}


def _curve(errors: Errors, kind: str) -> list[float]:
    return [errors.rate(name) for name in noisy([kind], _SNRS)]


def _shift(kind: str, ours: Errors, baseline: Errors) -> float | None:
    return snr_shift(_SNRS, _curve(ours, kind), _curve(baseline, kind), at=0.5)


def _curves_figure(systems: Systems) -> Any:
    figure, axes = new_figure(len(MODELS), len(_PAPER), 10, 5.2, sharex=True, sharey=True)
    for row, (model, label) in zip(axes, MODELS.items(), strict=True):
        for axis, kind in zip(row, _PAPER, strict=True):
            for place, (name, by_model) in enumerate(systems.items()):
                percent = [100 * rate for rate in _curve(by_model[model], kind)]
                axis.plot(_SNRS, percent, "-" if "DSCC" in name else "--", color=f"C{place // 2}", label=name)
            axis.set(title=f"{label}, {kind}", xticks=_SNRS)
    figure.supxlabel("SNR, dB")
    figure.supylabel("errors, %")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def experiment(testbed: Testbed) -> list[str]:
    recipes = {name: {"normalize": "mean_var", **recipe} for name, recipe in _RECIPES.items()}
    systems = testbed.measure(recipes, noises=list(_PAPER), snrs=_SNRS)
    rooms = [f"room_{name}" for name in testbed.audio.noises_and_rooms.rooms]
    shifts = {
        kind: {
            model: bootstrap(partial(_shift, kind), systems["DSCC"][model], systems["DCC"][model]) for model in MODELS
        }
        for kind in _PAPER
    }
    claims = [
        Claim(f"Shift in SNR over DCC at 50% errors, {kind}", _PAPER[kind][1], shifts[kind], " dB") for kind in _PAPER
    ]
    claims.append(Claim("Fewer errors than DCC in rooms", 30, fewer_errors(systems, "DSCC", "DCC", rooms)))
    for static in ("MFCC", "PNCC"):
        pair = f"{static} + DSCC", f"{static} + DCC"
        claims.append(
            Claim(
                f"Beside {static}: fewer errors in noise at 5 and -5 dB",
                None,
                fewer_errors(systems, *pair, noisy(_PAPER, (5, -5))),
            )
        )
        claims.append(Claim(f"Beside {static}: fewer errors in rooms", 20, fewer_errors(systems, *pair, rooms)))
    predictions = (
        [
            kind,
            _PAPER[kind][0],
            f"{predict_noise_suppression(torch.from_numpy(testbed.audio.noises_and_rooms.noises[kind].test)):.1f}",
            " / ".join("-" if shift is None else f"{shift.value:.1f}" for shift in shifts[kind].values()),
        ]
        for kind in _PAPER
    )
    return [
        "## Delta-spectral cepstra (Kumar, Kim and Stern)\n",
        claims_table(claims),
        table(
            ["Noise", "Predicted in the paper, dB", "Predicted here, dB", "Observed shift, HMM / neural"], predictions
        ),
        errors_table(systems, {"Clean": [CLEAN], **{name: [name] for name in noisy(_PAPER, [5])}, "Rooms": rooms}),
        testbed.picture(_curves_figure(systems), "claims_dscc", "Errors against SNR with DSCC and DCC"),
    ]
