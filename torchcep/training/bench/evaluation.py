"""Counting a recogniser's errors in each test condition."""

from collections.abc import Sequence
from dataclasses import dataclass

import jiwer
import numpy as np
from tqdm import tqdm

from .. import processes
from ..data.batches import Clips, padded
from ..models.recognizer import Recognizer
from .conditions import Condition

# Seconds of audio in a batch. The HMM steps through frames in Python, which only large batches repay.
_BATCH_SECONDS = {"conv": 64, "hmm": 1500}


@dataclass(frozen=True)
class Scores:
    """Counts for each speaker, whom a confidence interval must resample."""

    clips: int
    speakers: list[str]
    words: list[int]
    errors: dict[str, list[int]]

    def error_rates(self) -> dict[str, float]:
        return {name: sum(errors) / max(sum(self.words), 1) for name, errors in self.errors.items()}


def word_errors(reference: str, hypothesis: str) -> int:
    if reference == hypothesis:
        return 0
    if not reference:
        return len(hypothesis.split())
    counts = jiwer.process_words(reference, hypothesis)
    return counts.substitutions + counts.deletions + counts.insertions


def evaluate(recognizer: Recognizer, clips: Clips, conditions: Sequence[Condition], progress: bool = False) -> Scores:
    """Each process takes its own batches, with no padding of the list, so every clip counts once."""
    was_training, classifies = recognizer.training, recognizer.vocabulary.kind == "labels"
    recognizer.eval()
    speakers, speaker_of = np.unique([clip.speaker for clip in clips.utterances], return_inverse=True)
    words, errors = np.zeros(len(speakers), int), np.zeros((len(conditions), len(speakers)), int)
    groups = clips.groups(_BATCH_SECONDS[recognizer.settings.type])[processes.rank() :: processes.world_size()]
    for group in tqdm(groups, desc="Testing", disable=not progress or processes.rank() > 0):
        speech, texts = [clips.read(index) for index in group], [clips.utterances[index].text for index in group]
        np.add.at(words, speaker_of[group], 1 if classifies else [len(text.split()) for text in texts])
        for row, condition in zip(errors, conditions, strict=True):
            heard = recognizer.transcribe(*padded(list(map(condition.apply, speech, group))))
            np.add.at(row, speaker_of[group], list(map(str.__ne__ if classifies else word_errors, texts, heard)))
    recognizer.train(was_training)
    counts, all_words, all_errors = zip(*processes.gathered((sum(map(len, groups)), words, errors)), strict=True)
    count, words, errors = sum(counts), np.sum(all_words, 0), np.sum(all_errors, 0)
    by_name = {condition.name: row.tolist() for condition, row in zip(conditions, errors, strict=True)}
    return Scores(count, speakers.tolist(), words.tolist(), by_name)
