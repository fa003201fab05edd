"""Testing the model of a finished run again, on any data."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from ..._files.guard import check_replaceable
from .. import processes
from ..config import Config, make_config
from ..data.corpora import PARTS, Corpus, list_clips
from ..data.corpora.splitting import completed
from ..models.recognizer import Recognizer, load_recognizer
from . import run_folder
from .checking import checked_for_testing
from .dataset import Data
from .heard import without_heard
from .run_folder import ERRORS, HEARD, HYPOTHESES, METRICS, RECORD, write_json
from .scoring import score

_CHANGEABLE = ("test.", "corpus.", "split.", "model.beam=", "model.compensation=", "train.accelerator=")
# Rules for the text hold for any data. The rest of the section describes the run's own files.
_KEPT_OF_READING = ("case", "punctuation", "max_seconds")


def settings_of(run: Path, overrides: Sequence[str]) -> Config:
    """The run's own, with the overrides. Without its record, the defaults."""
    if fixed := [each for each in overrides if not each.startswith(_CHANGEABLE)]:
        raise ValueError(f"{fixed[0]} cannot change a trained model. These can: {', '.join(_CHANGEABLE)}.")
    values: dict[str, Any] = {"frontend": "MFCC", "model": asdict(load_recognizer(run).settings)}
    if (run / RECORD).is_file():
        values = run_folder.config_of(run).as_dict()
        values["corpus"] = {name: values["corpus"][name] for name in _KEPT_OF_READING}
        values["test"] |= {"part": "test", "noises": None}
    return make_config(values, overrides)


def held_out(run: Path, speech: Path, config: Config, is_unheard: bool) -> Corpus:
    """The clips to score, as a test part: the part that the data names or the run set aside, or else all."""
    layout, listing = list_clips(speech, config.corpus)
    clips = listing.parts.get(config.test.part)
    if not clips and (run / RECORD).is_file():
        with suppress(ValueError):
            whole = Data(completed(layout, listing, config.split))
            if _was_trained_on(run, whole):
                clips = whole.corpus.parts[config.test.part]
                processes.say(f"The run was trained on this data, so only its {config.test.part} part is scored.")
    if not clips:
        if not (is_unheard or (run / HEARD).is_file()):
            raise ValueError(
                f"{run} has no {HEARD}, so its training clips could be among these. Repeat the command that trained "
                "it, which adds that file at once; or pass --unheard if you know that none is."
            )
        clips = [clip for part in listing.parts.values() for clip in part]
        processes.say(f"The data names no {config.test.part} part, so all clips that are new to the run are scored.")
    return Corpus(layout, {part: clips if part == "test" else [] for part in PARTS}, listing.are_labels)


def _was_trained_on(run: Path, data: Data) -> bool:
    identity = run_folder.identity_of(run)
    if "audio" in identity:
        return identity["audio"] == data.listed_identity()
    return identity["corpus"] == data.corpus.fingerprint()


def _on_its_device(recognizer: Recognizer, accelerator: str) -> Recognizer:
    return recognizer.cuda() if accelerator in ("auto", "cuda") and torch.cuda.is_available() else recognizer


def retest(run: Path, data: Data, config: Config, out: Path) -> dict[str, Any]:
    """`data` is all in its test part. Writes the metrics, the errors and the hypotheses to `out`."""
    if (out / RECORD).exists() or out.resolve() == run.resolve():
        raise FileExistsError(f"{out} holds a run, whose own results must stay. Choose another --out.")
    check_replaceable(out / name for name in (METRICS, ERRORS, HYPOTHESES))
    recognizer = load_recognizer(run, beam=config.model.beam, compensation=config.model.compensation)
    if (run / HEARD).is_file():
        data = without_heard(data, run, config.test.part)
    data = checked_for_testing(data, config.corpus, recognizer.vocabulary)
    conditions = data.at(recognizer.frontend.sample_rate).noises_and_rooms.conditions(config.test)
    recognizer = _on_its_device(recognizer, config.train.accelerator)
    metrics = score(recognizer, data, replace(config.test, part="test"), conditions, out, progress=True)
    metrics["part"] = config.test.part
    if processes.rank() == 0:
        write_json(out / METRICS, metrics)
    return metrics
