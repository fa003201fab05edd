"""Suh and Kim: entropic against mel filterbanks."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor

from ...analysis import design_entropic_filterbank
from ...analysis.plots import new_figure
from ...core.options import DEFAULT_F_MIN
from ...frontends import MFCC
from ...ops.reference.band_shapes import mel_edges
from ..bench.conditions import CLEAN
from ..data.batches import Batches
from ..models.alignment import frame_labels
from .findings import ALL_MODELS, MODELS, SENTENCES, Claim, Systems, claims_table, errors_table, fewer_errors, noisy
from .testbed import NORMALIZED, SAMPLE_RATE, Testbed

_WIN_LENGTH = 320
_COUNTS = (18, 22)
_READINGS: dict[str, dict[str, Any]] = {"as written": {}, "by width, in dB": {"levels": "db", "weigh_by_width": True}}
_SNRS = [20, 10, 5]
_CONDITIONS = [CLEAN, *noisy(["cafe"], _SNRS)]


def _labeled_clips(testbed: Testbed) -> Iterator[tuple[Tensor, None, Tensor]]:
    (clips, alignments), phones, framing = testbed.aligned, testbed.phones(), MFCC(win_length=_WIN_LENGTH)
    for index, segments in enumerate(alignments):
        audio = clips.read(index)
        yield torch.from_numpy(audio), None, frame_labels(segments, phones, framing, len(audio))[0]


def _with_frame_energy(edges: list[float]) -> dict[str, Any]:
    """The paper's 39 features: c1 to c12, and the log of a band that holds every bin."""
    shared = {"type": "FrontEnd", "win_length": _WIN_LENGTH}
    cepstra = {**shared, "stages": ["Log", {"type": "DCT", "first": 1}], "edges": edges}
    energy = {**shared, "stages": ["Log"], "filterbank": [[1.0] * 257]}
    return {"type": "Combined", "parts": [cepstra, energy], **NORMALIZED}


def _centers_figure(banks: dict[str, list[float]]) -> Any:
    figure, ((axis,),) = new_figure(1, 1, 9, 2.8)
    axis.eventplot([edges[1:-1] for edges in banks.values()], linelengths=0.7)
    axis.set_yticks(range(len(banks)), list(banks))
    axis.set(title=f"The centres of {_COUNTS[0]} filters", xlabel="Hz")
    return figure


def experiment(testbed: Testbed) -> list[str]:
    """Each bank is designed on the training part of the corpus that tests it. Its classes are words, or phones."""
    words = "words", Batches(testbed.audio.clips["train"]).labeled, MODELS
    sentences = "sentences", partial(_labeled_clips, testbed), [SENTENCES]
    trials: list[tuple[Any, ...]] = [*((count, *words) for count in _COUNTS), (_COUNTS[0], *sentences)]
    systems: Systems = {}
    pictured: dict[str, list[float]] = {}
    for count, corpus, examples, models in trials:
        banks = {"mel": mel_edges(count, DEFAULT_F_MIN, SAMPLE_RATE / 2).round(2).tolist()}
        for reading, options in _READINGS.items():
            banks[reading] = design_entropic_filterbank(examples(), count, **options).tolist()
        recipes = {f"{count}, {name}": _with_frame_energy(edges) for name, edges in banks.items()}
        for name, by_model in testbed.measure(recipes, models=models, noises=["cafe"], snrs=_SNRS).items():
            systems.setdefault(name, {}).update(by_model)
        if count == _COUNTS[0]:
            pictured |= {name if name == "mel" else f"{corpus}, {name}": edges for name, edges in banks.items()}
    claims = [
        Claim(
            f"{count} filters, {reading}: fewer errors than mel",
            31,
            fewer_errors(systems, f"{count}, {reading}", f"{count}, mel", _CONDITIONS),
        )
        for reading, count in product(_READINGS, _COUNTS)
    ]
    return [
        "## Entropic filterbank (Suh and Kim)\n",
        claims_table(claims, ALL_MODELS),
        errors_table(systems, {name: [name] for name in _CONDITIONS}),
        testbed.picture(_centers_figure(pictured), "claims_entropic", "The centres of mel and entropic filters"),
    ]
