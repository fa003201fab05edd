"""The audio that a run has heard, so that no later test scores it."""

import io
from pathlib import Path

import numpy as np

from ..._files.paths import write_bytes
from ..._notices import counted
from ..data.survey import overlapping
from .dataset import Data
from .run_folder import HEARD


def write_heard(folder: Path, data: Data) -> None:
    np.savez(contents := io.BytesIO(), train=data.surveys["train"].spans, validation=data.surveys["validation"].spans)
    write_bytes(folder / HEARD, contents.getvalue())


def without_heard(data: Data, run: Path, part: str) -> Data:
    """`data` is all in its test part. Where it stands for the validation `part`, the run's validation clips stay."""
    with np.load(run / HEARD) as stored:
        heard = np.concatenate([stored[name] for name in ("train", "validation") if name != part])
    places = list(overlapping(data.surveys["test"].spans, heard))
    if not places:
        return data
    if len(places) == len(data.surveys["test"].clips):
        raise ValueError(f"{run} was trained or validated on every one of these clips, so none can test it.")
    data.say_once(f"Leaving out {counted(len(places), 'clip')} that the run was trained or validated on.")
    return data.without({"test": places})
