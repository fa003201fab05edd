"""One run, from a config and data to a trained recogniser and its error rates."""

import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ...analysis.plots import learned_values, plot_change, save_figure
from ...modules.earlier_defaults import as_in_first_release
from .. import processes
from ..bench.conditions import Augmenter
from ..config import Config
from ..data import vocabulary as vocabularies
from ..data.batches import Batches
from ..data.vocabulary import Vocabulary
from ..models.recognizer import Recognizer
from . import run_folder
from .checking import checked_for_training
from .dataset import Data
from .preparation import draft_frontend, prepare_frontend
from .run_folder import CHECKPOINT, METRICS, PLOT, read_json, write_json
from .scoring import score


class _Setting(NamedTuple):
    """A run that version 0.1 began goes on by that version's defaults."""

    config: Config
    data: Data
    vocabulary: Vocabulary
    sample_rate: int
    is_of_first_release: bool


def run(
    config: Config, data: Data, out: Path, *, numbered: bool = False, overwrite: bool = False, progress: bool = True
) -> tuple[Path, dict[str, Any]]:
    """Trains and tests, or goes on with the same run if `out` holds it. Returns the folder and the metrics.

    With `numbered`, a folder that is taken gives way to the next free one.
    """
    processes.join_group()
    numbered = numbered and not overwrite

    def is_of_first_release() -> bool:
        if numbered:
            return run_folder.unfinished_of_first_release(out, config)
        return not overwrite and run_folder.is_of_first_release(out)

    setting = _checked(config, data, processes.decided_by_first(is_of_first_release))
    identity = setting.data.identity(setting.sample_rate)
    if any(other != identity for other in processes.gathered(identity)):
        raise ValueError("The machines read different data. Give each the same corpus, noises and rooms.")
    record = {
        **config.as_dict(),
        "data": identity,
        "processes": processes.world_size(),
        "format": 1 if setting.is_of_first_release else run_folder.FORMAT,
    }
    with ExitStack() as held:

        def open_folder() -> tuple[Path, dict[str, Any] | None, bool]:
            folder = (
                run_folder.claim_first_free(out, record, held)
                if numbered
                else run_folder.claim(out, record, overwrite, held)
            )
            finished = read_json(folder / METRICS) if (folder / METRICS).is_file() else None
            return folder, finished, (folder / CHECKPOINT).is_file()

        folder, finished, resumes = processes.decided_by_first(open_folder)
        if setting.is_of_first_release:
            processes.say(f"Version 0.1 began the run in {folder}, and recorded the clips' names but not their audio.")
        if finished is not None:
            processes.say(f"{folder} already holds this run, finished. Pass --overwrite to run it again.")
            return folder, finished
        if resumes:
            if not all(processes.gathered((folder / CHECKPOINT).is_file())):
                raise FileNotFoundError(f"To resume, every machine must be able to read {folder / CHECKPOINT}.")
            processes.say(f"Resuming from {folder / CHECKPOINT}.")
        return folder, _train_and_test(setting, folder, resumes, progress)


def _checked(config: Config, data: Data, is_of_first_release: bool) -> _Setting:
    if is_of_first_release:
        model = vocabularies.as_in_first_release([clip.text for clip in data.corpus.parts["train"]], config.model)
        config = replace(config, model=model, corpus=replace(config.corpus, bad_clips="keep"))
    frontend = draft_frontend(config.frontend)
    data, vocabulary = checked_for_training(data, config, frontend)
    return _Setting(config, data, vocabulary, frontend.sample_rate, is_of_first_release)


def _train_and_test(setting: _Setting, folder: Path, resumes: bool, progress: bool) -> dict[str, Any]:
    # Lightning takes seconds to import, so mistakes in the config and the data are reported first.
    from .fitting import Fitting, fit_hmms, fit_network
    from .history import History

    config, data, vocabulary, sample_rate, is_of_first_release = setting
    started, audio = time.monotonic(), data.at(sample_rate)
    conditions = audio.noises_and_rooms.conditions(config.test)
    torch.manual_seed(config.seed)
    audio.clips["train"].cache_bytes = config.train.cache_mb * 2**20
    batches = Batches(audio.clips["train"], Augmenter(config.augment, audio.noises_and_rooms), config.seed)
    with as_in_first_release(is_of_first_release):
        frontend = prepare_frontend(config.frontend, batches, vocabulary)
    recognizer, before = Recognizer(frontend, vocabulary, config.model, config.augment), learned_values(frontend)
    history = History(folder)
    fitting = Fitting(recognizer, config, batches, audio.clips["validation"], history, progress)
    if config.model.type == "hmm":
        fit_hmms(fitting)
    else:
        fit_network(fitting, folder / CHECKPOINT, resumes, sets_long_apart=not is_of_first_release)
    if processes.rank() == 0:
        recognizer.save(folder)
        history.draw()
        save_figure(plot_change(before, learned_values(frontend)), folder / PLOT)
    metrics = score(recognizer, data, config.test, conditions, folder, progress)
    metrics.update(seconds=round(time.monotonic() - started, 1), before=before, after=learned_values(frontend))
    if processes.rank() == 0:
        # Last, because it marks the run as finished.
        write_json(folder / METRICS, metrics)
    return metrics
