"""Phone labels by forced alignment. They are model-labelled: a CTC model places the dictionary's phones."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchaudio.functional import forced_align, merge_tokens

from ..._files.paths import read_lines, write_text
from ...core.base import BaseFrontEnd
from ..data.batches import Clips, padded
from ..data.corpora import Corpus
from .network import Network
from .recognizer import Recognizer

SILENCE = "SIL"
_PAUSE_FRAMES = 10
# A frame is quiet in the lowest quarter of the way, in dB, from the clip's background to its peak.
_QUIET_SHARE = 0.25


class Segment(NamedTuple):
    """It lasts until the next one starts."""

    start: float
    phone: str


def read_dictionary(folder: Path) -> dict[str, str]:
    """A Sphinx corpus's pronunciations. Of several, the last stands: in AN4 that reads A as the letter."""
    if not (paths := sorted(folder.glob("etc/*.dic"))):
        raise FileNotFoundError(f"{folder} has no dictionary, etc/NAME.dic. Phone labels need the Sphinx layout.")
    entries = (line.split() for _, line in read_lines(paths[0]))
    return {re.sub(r"\(\d+\)$", "", word): " ".join(phones) for word, *phones in entries}


def spelled_in_phones(corpus: Corpus, dictionary: dict[str, str]) -> Corpus:
    def spell(text: str) -> str:
        if unknown := [word for word in text.split() if word not in dictionary]:
            raise ValueError(f"The dictionary lacks {unknown[0]!r}.")
        return " ".join(dictionary[word] for word in text.split())

    parts = {name: [clip._replace(text=spell(clip.text)) for clip in part] for name, part in corpus.parts.items()}
    return dataclasses.replace(corpus, parts=parts)


def segments_from(onsets: list[Segment], audio: np.ndarray, sample_rate: int) -> list[Segment]:
    """Each phone lasts until the next begins, or until a pause does. CTC marks no silence, so the energy must."""
    hop = sample_rate // 100
    power = (audio[: len(audio) // hop * hop].reshape(-1, hop) ** 2).mean(1)
    level = np.log(power + 1e-12)
    background = np.quantile(level, 0.1)
    quiet = np.append(level < background + _QUIET_SHARE * (level.max() - background), [True] * _PAUSE_FRAMES)
    pause_starts = np.flatnonzero(np.lib.stride_tricks.sliding_window_view(quiet, _PAUSE_FRAMES).all(1)) / 100
    segments = [Segment(0.0, SILENCE)] if not onsets or onsets[0].start > 0 else []
    for onset, end in zip(onsets, [*(onset.start for onset in onsets[1:]), len(level) / 100], strict=False):
        segments.append(onset)
        pauses = pause_starts[(pause_starts >= onset.start + 0.03) & (pause_starts <= end - 0.03)]
        segments += [Segment(float(start), SILENCE) for start in pauses[:1]]
    return segments


@torch.no_grad()
def align(recognizer: Recognizer, clips: Clips) -> Iterator[list[Segment]]:
    """Takes clips whose transcripts are spelt in phones. One that cannot be aligned gets no segments."""
    network, vocabulary = recognizer.acoustic, recognizer.vocabulary
    assert isinstance(network, Network)
    step = network.subsampling * recognizer.frontend.output_hop_length / clips.sample_rate
    for index, clip in enumerate(clips.utterances):
        audio, phones = clips.read(index), clip.text.split()
        scores, steps = network(*recognizer.features(*padded([audio])))
        if not phones or not set(phones) <= set(vocabulary.units) or int(steps) < 2 * len(phones):
            yield []
            continue
        path, confidence = forced_align(
            scores.contiguous(), torch.tensor([vocabulary.encode(clip.text)]), blank=network.blank
        )
        spans = merge_tokens(path[0], confidence[0], blank=network.blank)
        yield segments_from(
            [Segment(span.start * step, vocabulary.units[span.token]) for span in spans], audio, clips.sample_rate
        )


def frame_labels(
    segments: list[Segment], phones: list[str], frontend: BaseFrontEnd, samples: int
) -> tuple[Tensor, Tensor]:
    """The number of the phone at each frame's middle, or -1; and whether a segment starts there."""
    middles = (
        np.arange(frontend.output_lengths(samples)) * frontend.output_hop_length + frontend.win_length / 2
    ) / frontend.sample_rate
    places = np.searchsorted([segment.start for segment in segments], middles, side="right")
    numbers = np.array([-1, *(phones.index(segment.phone) if segment.phone in phones else -1 for segment in segments)])
    return torch.from_numpy(numbers[places]), torch.from_numpy(np.diff(places, prepend=-1) > 0)


def write_ctm(path: Path, clips: Clips, alignments: list[list[Segment]]) -> None:
    lines = [";; Model-labelled phones, by forced alignment with a CTC model: clip, channel, start, duration, phone."]
    for clip, seconds, segments in zip(clips.utterances, clips.seconds, alignments, strict=True):
        for (start, phone), end in zip(segments, [*(segment.start for segment in segments[1:]), seconds], strict=False):
            lines.append(f"{clip.audio.path.stem} 1 {start:.2f} {end - start:.2f} {phone}")
    write_text(path, "\n".join(lines) + "\n")
