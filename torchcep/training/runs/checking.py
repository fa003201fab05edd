"""One look at the data before any training: what it is, and every clip that is wrong with it."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from ..._notices import counted, notice
from ...core.base import BaseFrontEnd
from ..config import Config, Reading
from ..data.corpora import PARTS
from ..data.survey import Survey, overlapping
from ..data.text import describe_normalization
from ..data.vocabulary import Vocabulary
from .dataset import Data

_UNREADABLE, _EMPTY, _OVERLONG = "unreadable", "empty", "overlong"
_REPEATED, _TOO_SHORT = "in two parts", "too short for its text"
_REMEDIES = {
    _OVERLONG: "Cut long recordings into segments, or raise corpus.max_seconds.",
    _TOO_SHORT: "CTC needs a step for each unit: lower model.subsampling, or take larger model.units.",
}


class Fault(NamedTuple):
    part: str
    place: int
    kind: str
    cause: str


def _of_files(part: str, surveyed: Survey, reading: Reading) -> Iterator[Fault]:
    for place, cause in surveyed.unreadable.items():
        yield Fault(part, place, _UNREADABLE, cause)
    for place in np.flatnonzero(surveyed.seconds == 0).tolist():
        yield Fault(part, place, _EMPTY, "it holds no samples")
    for place in np.flatnonzero(surveyed.seconds > reading.max_seconds).tolist():
        yield Fault(
            part,
            place,
            _OVERLONG,
            f"it lasts {surveyed.seconds[place]:.0f} s, and the limit is {reading.max_seconds:g}",
        )


def _repeats(data: Data) -> Iterator[tuple[Fault, str]]:
    """Each with the later part. The copy at fault is that in the earlier one, so that the test keeps its clips."""
    for part, later in itertools.combinations(PARTS, 2):
        ours, theirs = data.surveys[part], data.surveys[later]
        for place, other in overlapping(ours.spans, theirs.spans).items():
            twin = theirs.clips[other]
            where = "" if twin.audio == ours.clips[place].audio else f", as {twin}"
            yield Fault(part, place, _REPEATED, f"it is in the {later} part too{where}"), later


def _without_own_repeats(data: Data) -> Data:
    """Where we made the split, the data has done nothing wrong, and the earlier copy just goes."""
    ours, places = {"train", *data.corpus.chosen}, {part: set[int]() for part in PARTS}
    for fault, later in _repeats(data):
        if {fault.part, later} <= ours:
            places[fault.part].add(fault.place)
    if not (count := sum(map(len, places.values()))):
        return data
    if emptied := [part for part in PARTS if places[part] and len(places[part]) == len(data.surveys[part].clips)]:
        raise ValueError(
            f"Every clip of the {emptied[0]} part has the same audio as one of a later part. Add other clips."
        )
    data.say_once(f"Leaving out {counted(count, 'clip')} whose audio is also in the validation or the test part.")
    return data.without({part: sorted(each) for part, each in places.items()})


def _too_short(surveyed: Survey, vocabulary: Vocabulary, frontend: BaseFrontEnd, config: Config) -> Iterator[Fault]:
    """Such a clip would give CTC a loss of 0, and teach nothing."""
    frames = frontend.output_lengths(torch.from_numpy(np.round(surveyed.seconds * frontend.sample_rate)).long())
    steps = (-(-frames // config.model.subsampling)).tolist()
    for place, clip in enumerate(surveyed.clips):
        units = vocabulary.split(clip.text)
        if steps[place] < 2 * len(units):
            # A unit that is said twice needs a blank between.
            needed = len(units) + sum(first == second for first, second in itertools.pairwise(units))
            if steps[place] < needed:
                has = f"{counted(steps[place], 'step')} at model.subsampling={config.model.subsampling}"
                yield Fault("train", place, _TOO_SHORT, f"it has {has}, and its {vocabulary.kind} need {needed}")


def _describe(data: Data, reading: Reading) -> str:
    corpus = data.corpus
    hours = {part: surveyed.seconds.sum() / 3600 for part, surveyed in data.surveys.items() if surveyed.clips}
    lines = [f"Read {corpus.describe()}."]
    if corpus.chosen:
        listed = sum(len(corpus.parts[part]) for part in ("train", *corpus.chosen))
        lines.append(
            f"The data names no {' or '.join(corpus.chosen)} part, so it comes out of the {listed} training clips."
        )
    lines.append(
        f"Audio: {sum(hours.values()):.3g} hours ({', '.join(f'{value:.3g} {part}' for part, value in hours.items())})."
    )
    if n_cut := sum(surveyed.n_cut for surveyed in data.surveys.values()):
        lines.append(f"The duration column cuts {counted(n_cut, 'clip')}. corpus.columns.duration=null stops that.")
    if n_overstated := sum(surveyed.n_overstated for surveyed in data.surveys.values()):
        lines.append(f"The duration column outlasts the file for {counted(n_overstated, 'clip')}; they are read whole.")
    return "\n".join([*lines, f"Text: {describe_normalization(reading)}."])


def _acted_on(data: Data, faults: list[Fault], reading: Reading) -> Data:
    """Names each faulty clip once, and stops or goes on without them."""
    first_of_each = {(fault.part, fault.place): fault for fault in reversed(faults)}
    faults = [first_of_each[key] for key in sorted(first_of_each)]
    faults = [fault for fault in faults if reading.bad_clips != "keep" or fault.kind == _UNREADABLE]
    if not faults:
        return data
    for part, place, kind, cause in faults:
        notice(f"{data.surveys[part].clips[place]} ({part}) is {kind}: {cause}.")
    kinds = [fault.kind for fault in faults]
    by_kind = ", ".join(f"{kinds.count(kind)} {kind}" for kind in dict.fromkeys(kinds))
    counts = f"{counted(len(faults), 'bad clip')} ({by_kind})"
    remedies = "".join(f" {remedy}" for kind, remedy in _REMEDIES.items() if kind in kinds)
    if reading.bad_clips != "skip":
        raise ValueError(f"The data has {counts}. Mend them, or pass --skip-bad to leave them out.{remedies}")
    rest = data.without({part: [fault.place for fault in faults if fault.part == part] for part in PARTS})
    if emptied := [part for part in PARTS if data.surveys[part].clips and not rest.surveys[part].clips]:
        raise ValueError(f"Without its {counts}, the data has no {emptied[0]} part.{remedies}")
    data.say_once(f"Skipping {counts}.")
    return rest


def _vocabulary(data: Data, config: Config) -> Vocabulary:
    return Vocabulary.of([clip.text for clip in data.surveys["train"].clips], config.model, data.corpus.are_labels)


def checked_for_training(data: Data, config: Config, frontend: BaseFrontEnd) -> tuple[Data, Vocabulary]:
    """Prints what the data is. Returns it without any clips that were skipped, and the units of what is left."""
    data.say_once(_describe(data, config.corpus))
    vocabulary = _vocabulary(data, config)
    data.say_once(f"Task: {vocabulary.describe()}.")
    faults = [fault for part in PARTS for fault in _of_files(part, data.surveys[part], config.corpus)]
    faults += [fault for fault, later in _repeats(data) if not {fault.part, later} <= {"train", *data.corpus.chosen}]
    if vocabulary.kind != "labels":
        faults += _too_short(data.surveys["train"], vocabulary, frontend, config)
    rest = _without_own_repeats(_acted_on(data, faults, config.corpus))
    vocabulary = vocabulary if rest is data else _vocabulary(rest, config)
    _tell_of_unknown_units(rest, config.test.part, vocabulary)
    return rest, vocabulary


def checked_for_testing(data: Data, reading: Reading, vocabulary: Vocabulary) -> Data:
    """The same for data that is all in the test part."""
    data.say_once(_describe(data, reading))
    rest = _acted_on(data, list(_of_files("test", data.surveys["test"], reading)), reading)
    _tell_of_unknown_units(rest, "test", vocabulary)
    return rest


def _tell_of_unknown_units(data: Data, part: str, vocabulary: Vocabulary) -> None:
    unknown = sorted(
        {unit for clip in data.surveys[part].clips for unit in vocabulary.split(clip.text)} - {*vocabulary.units}
    )
    if unknown:
        count, examples = counted(len(unknown), vocabulary.kind.removesuffix("s")), ", ".join(map(repr, unknown[:8]))
        data.say_once(f"Not in the training part, and so always errors: {count}, such as {examples}.")
