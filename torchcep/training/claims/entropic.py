"""Suh and Kim: entropic against mel filterbanks."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ...analysis import design_entropic_filterbank
from ...analysis.plots import new_figure
from ...frontends import MFCC
from ..bench.conditions import CLEAN
from ..models.alignment import frame_labels
from ..runs.run_folder import METRICS, read_json
from .findings import Claim, claims_table, errors_table, fewer_errors, noisy
from .testbed import NORMALIZED, Testbed

_WIN_LENGTH = 320
_SNRS = [20, 10, 5]
_CONDITIONS = [CLEAN, *noisy(["cafe"], _SNRS)]


def _labeled_clips(testbed: Testbed) -> Iterator[tuple[Tensor, None, Tensor]]:
    (clips, alignments), phones, framing = testbed.aligned, testbed.phones(), MFCC(win_length=_WIN_LENGTH)
    for index, segments in enumerate(alignments):
        audio = clips.read(index)
        yield torch.from_numpy(audio), None, frame_labels(segments, phones, framing, len(audio))[0]


def _centers_figure(testbed: Testbed, names: list[str]) -> Any:
    figure, ((axis,),) = new_figure(1, 1, 9, 2.8)
    axis.eventplot(
        [read_json(testbed.folder("hmm", name) / METRICS)["before"]["edges"][0][1:-1] for name in names],
        linelengths=0.7,
    )
    axis.set_yticks(range(len(names)), names)
    axis.set(title="Filter centres", xlabel="Hz")
    return figure


def experiment(testbed: Testbed) -> list[str]:
    recipes, baselines = {}, {}
    for count in (18, 22):
        mel = recipes[f"{count} mel"] = {"type": "MFCC", "n_mels": count, "win_length": _WIN_LENGTH, **NORMALIZED}
        designs: dict[str, Any] = {
            f"phones, {levels} levels": design_entropic_filterbank(
                _labeled_clips(testbed), count, levels=levels
            ).tolist()
            for levels in ("linear", "db")
        }
        for how, edges in (designs | ({"words, linear levels": "entropic"} if count == 22 else {})).items():
            recipes[f"{count} entropic ({how})"], baselines[f"{count} entropic ({how})"] = (
                {**mel, "edges": edges},
                f"{count} mel",
            )
    systems = testbed.measure(recipes, noises=["cafe"], snrs=_SNRS)
    claims = [
        Claim(f"{name}: fewer errors than mel", 31, fewer_errors(systems, name, mel, _CONDITIONS))
        for name, mel in baselines.items()
    ]
    return [
        "## Entropic filterbank (Suh and Kim)\n",
        claims_table(claims),
        errors_table(systems, {name: [name] for name in _CONDITIONS}),
        testbed.picture(
            _centers_figure(testbed, list(recipes)), "claims_entropic", "The centres of mel and entropic filters"
        ),
    ]
