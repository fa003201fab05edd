"""The parts that a corpus does not name."""

import numpy as np

from ...._notices import counted, notice
from ....io.listings.corpus import PARTS, Corpus, Listing
from ...config import Split


def completed(layout: str, listing: Listing, split: Split) -> Corpus:
    """Takes any part that is missing out of the training part: whole speakers at a time, if there are enough."""
    parts = {part: listing.parts.get(part, []) for part in PARTS}
    missing, pool = [part for part in ("test", "validation") if not parts[part]], parts["train"]
    if len(pool) <= len(missing):
        others = f" and set others aside for {' and '.join(missing)}. Add clips, or name the parts" if missing else ""
        raise ValueError(f"The training part has {counted(len(pool), 'clip')}, too few to train on{others}.")
    groups = [clip.speaker for clip in pool]
    if len(set(groups)) <= len(missing):
        notice(
            f"The training part has {counted(len(set(groups)), 'speaker')} or recording, so it is split by segment or "
            "clip. The same voice is then in every part, and the errors will be lower than for a new one."
        )
        groups = [str(clip.audio) for clip in pool]
    names = sorted(set(groups))
    if len(names) <= len(missing):
        raise ValueError(f"The training part has {counted(len(names), 'distinct clip')}, too few to split.")
    remaining, part_of = [names[place] for place in np.random.default_rng(split.seed).permutation(len(names))], {}
    for place, part in enumerate(missing):
        count = min(max(round(getattr(split, part) * len(names)), 1), len(remaining) - len(missing) + place)
        part_of.update(dict.fromkeys(remaining[:count], part))
        remaining = remaining[count:]
    for part in ("train", *missing):
        parts[part] = [clip for clip, group in zip(pool, groups, strict=True) if part_of.get(group, "train") == part]
    return Corpus(layout, parts, listing.are_labels, tuple(missing))
