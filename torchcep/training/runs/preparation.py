"""Builds a config's front-end, with whatever it must first learn from the training data."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ..._checks import known_keys
from ..._files.configs import read_config
from ...analysis import design_entropic_filterbank
from ...core.base import BaseFrontEnd
from ...core.inspection import require_standard_layout
from ...core.loading import from_config
from ...frontends import NAMED_FRONTENDS
from ...tuning.sampling import draw_sample
from ...tuning.search import Outcome, check_tunable, search
from .. import processes
from ..data.batches import Batches
from ..data.vocabulary import Vocabulary

_DESIGN_OPTIONS = ("levels", "n_levels", "n_smoothing", "weigh_by_width")
_SHARED_OPTIONS = ("win_length", "n_fft", "preemphasis", "f_min", "f_max")


def _design_options(edges: Any) -> dict[str, Any] | None:
    """The options of ``edges: entropic`` or ``edges: {entropic: {levels: db}}``; None for other edges."""
    if edges == "entropic":
        return {}
    if not isinstance(edges, Mapping):
        return None
    known_keys("edges", edges, ["entropic"])
    known_keys("edges.entropic", edges.get("entropic") or {}, _DESIGN_OPTIONS)
    return dict(edges.get("entropic") or {})


def _is_tuned(recipe: Any) -> bool:
    return isinstance(recipe, Mapping) and recipe.get("edges") == "tuned"


def _with_edges(recipe: Any, design: Callable[[dict[str, Any], dict[str, Any]], Any]) -> Any:
    if not isinstance(recipe, Mapping):
        return recipe
    if isinstance(recipe.get("parts"), list):
        if any(map(_is_tuned, recipe["parts"])):
            raise ValueError("edges: tuned also chooses the window, which the parts of Combined must share.")
        return {**recipe, "parts": [_with_edges(part, design) for part in recipe["parts"]]}
    options = _design_options(recipe.get("edges"))
    return recipe if options is None else {**recipe, "edges": design({**recipe, "edges": None}, options)}


def without_tuning(recipe: Any) -> Any:
    return {**recipe, "edges": None} if _is_tuned(recipe) else recipe


def draft_frontend(recipe: Any) -> BaseFrontEnd:
    """With the usual edges for any still to be designed: enough to check the recipe, and to know its sample rate."""
    draft = from_config({"frontend": _with_edges(without_tuning(recipe), lambda plain, options: None)})
    if _is_tuned(recipe):
        check_tunable(draft)
    if draft.resampler is not None:
        raise ValueError("Training resamples each file from its own rate. Leave input_rate out, and give it to export.")
    return require_standard_layout(draft, "Training")


def read_named_config(name: str) -> dict[str, Any]:
    """A YAML file, a shipped config, or the bare front-end of a class."""
    return {"frontend": name} if name in NAMED_FRONTENDS and not Path(name).is_file() else read_config(name)


class _Waveforms:
    """Can be read once for each fitted stage, unlike a generator."""

    def __init__(self, batches: Batches) -> None:
        self._batches = batches

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        return ((batch.waveforms, batch.lengths) for batch in self._batches.in_order())


class _AsInTraining(Sequence[Tensor]):
    """Each clip with its augmentation. It is read when it is asked for."""

    def __init__(self, batches: Batches) -> None:
        self._batches = batches

    def __len__(self) -> int:
        return len(self._batches.clips)

    def __getitem__(self, place: Any) -> Any:
        return self._batches[0, [place]].waveforms[0]


def tuned_on(
    draft: Any, batches: Batches, vocabulary: Vocabulary, seed: int, max_window: float | None = None
) -> Outcome:
    """With the speakers as groups. It says what it chose."""
    if vocabulary.kind != "labels":
        raise ValueError(f"Tuning needs one class for each clip, and this corpus has transcripts of {vocabulary.kind}.")
    utterances, rng = batches.clips.utterances, np.random.default_rng(seed)
    labels, speakers = [each.text for each in utterances], [each.speaker for each in utterances]
    sample = draw_sample(_AsInTraining(batches), labels, speakers, rng)
    outcome = search(draft, sample, max_window, rng, shows_progress=processes.rank() == 0)
    processes.say(outcome.summary)
    return outcome


def prepare_frontend(recipe: Any, batches: Batches, vocabulary: Vocabulary) -> BaseFrontEnd:
    """Tunes, or designs entropic edges with each word as a class where there are labels; and fits stored statistics."""
    if _is_tuned(recipe):
        # Machines round differently, and must all train one design.
        draft, recipe = draft_frontend(recipe), without_tuning(recipe)
        recipe |= processes.decided_by_first(lambda: tuned_on(draft, batches, vocabulary, seed=0).changes)

    def design(plain: dict[str, Any], options: dict[str, Any]) -> list[float]:
        draft = from_config({"frontend": plain})
        shared = {name: plain[name] for name in _SHARED_OPTIONS if plain.get(name) is not None}
        examples = (each if vocabulary.kind == "labels" else each[:2] for each in Batches(batches.clips).labeled())
        n_filters = draft.filterbank.n_bands
        return design_entropic_filterbank(
            examples, n_filters, sample_rate=draft.sample_rate, **shared, **options
        ).tolist()

    return from_config({"frontend": _with_edges(recipe, design)}).fit(_Waveforms(batches))
