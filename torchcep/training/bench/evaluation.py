"""Counting a recogniser's errors in each test condition."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jiwer
import numpy as np

from ..._progress import progress_bar
from .. import processes
from ..data.batches import Clips, padded
from ..data.text import characters_of, is_unspaced
from ..models.recognizer import Recognizer
from .conditions import Condition

# Seconds of audio in a batch. The HMM steps through frames in Python, which only large batches repay.
_BATCH_SECONDS = {"conv": 64, "hmm": 1500}


class Heard(NamedTuple):
    text: str
    errors: int


@dataclass(frozen=True)
class Scores:
    """Counts for each speaker, whom a confidence interval must resample. `words` and `errors` are in the `unit`."""

    clips: int
    unit: str
    speakers: list[str]
    words: list[int]
    errors: dict[str, list[int]]
    # In each condition, for each clip.
    heard: dict[str, list[Heard]]
    character_error_rates: dict[str, float] | None

    def error_rates(self) -> dict[str, float]:
        return {name: sum(errors) / max(sum(self.words), 1) for name, errors in self.errors.items()}

    def by_speaker(self) -> dict[str, Any]:
        return {"clips": self.clips, "speakers": self.speakers, "words": self.words, "errors": self.errors}


def _edits(reference: str, hypothesis: str, align: Callable[[str, str], Any], size: Callable[[str], int]) -> int:
    if reference == hypothesis:
        return 0
    if not (reference and hypothesis):
        return size(reference or hypothesis)
    counts = align(reference, hypothesis)
    return counts.substitutions + counts.deletions + counts.insertions


def word_errors(reference: str, hypothesis: str) -> int:
    return _edits(reference, hypothesis, jiwer.process_words, _SIZES["words"])


def character_errors(reference: str, hypothesis: str) -> int:
    return _edits(characters_of(reference), characters_of(hypothesis), jiwer.process_characters, len)


_SIZES: dict[str, Callable[[str], int]] = {
    "clips": lambda text: 1,
    "words": lambda text: len(text.split()),
    "characters": lambda text: len(characters_of(text)),
}
_ERRORS: dict[str, Callable[[str, str], int]] = {
    "clips": operator.ne,
    "words": word_errors,
    "characters": character_errors,
}


def _transcripts(
    recognizer: Recognizer, clips: Clips, conditions: Sequence[Condition], progress: bool
) -> list[tuple[str, ...]]:
    """For each clip, in each condition. Each process takes its own batches, with no padding of the list."""
    was_training, heard = recognizer.training, dict[int, tuple[str, ...]]()
    recognizer.eval()
    groups = clips.groups(_BATCH_SECONDS[recognizer.settings.type])[processes.rank() :: processes.world_size()]
    for group in progress_bar(groups, desc="Testing", disable=not progress or processes.rank() > 0):
        speech = [clips.read(index) for index in group]
        results = (
            recognizer.recognize(*padded(list(map(each.apply, speech, group))), each.lead_in) for each in conditions
        )
        texts = [[result.text for result in each] for each in results]
        heard.update(zip(group, zip(*texts, strict=True), strict=True))
    recognizer.train(was_training)
    return [texts for _, texts in sorted(pair for share in processes.gathered(heard) for pair in share.items())]


def evaluate(
    recognizer: Recognizer, clips: Clips, conditions: Sequence[Condition], progress: bool = False, unit: str = "auto"
) -> Scores:
    """A classifier's errors are clips. Others' `unit` is by default words, or characters in an unspaced script."""
    texts = [clip.text for clip in clips.utterances]
    if recognizer.vocabulary.kind == "labels":
        unit = "clips"
    elif unit == "auto":
        unit = "characters" if is_unspaced(texts) else "words"
    by_condition = zip(*_transcripts(recognizer, clips, conditions, progress), strict=True)
    heard = {
        condition.name: [
            Heard(text, int(_ERRORS[unit](said, text))) for said, text in zip(texts, transcripts, strict=True)
        ]
        for condition, transcripts in zip(conditions, by_condition, strict=True)
    }
    speakers, speaker_of = np.unique([clip.speaker for clip in clips.utterances], return_inverse=True)

    def by_speaker(counts: list[int]) -> list[int]:
        return np.bincount(speaker_of, counts).astype(int).tolist()

    def character_error_rate(results: list[Heard]) -> float:
        errors = sum(character_errors(said, result.text) for said, result in zip(texts, results, strict=True))
        return errors / max(sum(map(_SIZES["characters"], texts)), 1)

    return Scores(
        clips=len(texts),
        unit=unit,
        speakers=speakers.tolist(),
        words=by_speaker(list(map(_SIZES[unit], texts))),
        errors={name: by_speaker([result.errors for result in results]) for name, results in heard.items()},
        heard=heard,
        character_error_rates=None
        if unit == "clips"
        else {name: character_error_rate(each) for name, each in heard.items()},
    )
