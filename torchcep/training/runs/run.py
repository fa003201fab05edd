"""One run, from a config and data to a trained recogniser and its error rates."""

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ...analysis.plots import learned_values, plot_change, save_figure
from ...core.base import BaseFrontEnd
from ...core.recipes import describe
from ...io.finding import find_audio
from ...modules.earlier_defaults import Release, defaults_of
from ...stages.degrade import files_of
from .. import processes
from ..bench.conditions import Augmenter
from ..config import Config
from ..data.batches import Batches
from ..data.vocabulary import Vocabulary
from ..models.recognizer import Recognizer
from . import run_folder
from .checking import checked_for_training
from .dataset import Data
from .heard import write_heard
from .history import History
from .preparation import draft_frontend, prepare_frontend
from .run_folder import CHECKPOINT, HEARD, METRICS, PLOT, read_json, write_json
from .scoring import score


class _Setting(NamedTuple):
    config: Config
    data: Data
    vocabulary: Vocabulary
    sample_rate: int


def run(
    config: Config, data: Data, out: Path, *, numbered: bool = False, overwrite: bool = False, progress: bool = True
) -> tuple[Path, dict[str, Any]]:
    """Trains and tests, or goes on with the same run if `out` holds it. Returns the folder and the metrics.

    With `numbered`, a folder that is taken gives way to the next free one.
    """
    processes.join_group()
    numbered = numbered and not overwrite
    draft = draft_frontend(config.frontend)
    data, vocabulary = checked_for_training(data, config, draft)
    identity = data.identity(draft.sample_rate, _training_sounds(config, draft))
    if any(other != identity for other in processes.gathered(identity)):
        raise ValueError("The machines read different data. Give each the same corpus, noises and rooms.")
    record = {
        **config.as_dict(),
        "data": identity,
        "processes": processes.world_size(),
        "recipe": describe(draft),
        "format": run_folder.FORMAT,
    }
    with ExitStack() as held:

        def open_folder() -> tuple[Path, dict[str, Any] | None, bool, Release | None]:
            folder = (
                run_folder.claim_first_free(out, record, held)
                if numbered
                else run_folder.claim(out, record, overwrite, held)
            )
            finished = read_json(folder / METRICS) if (folder / METRICS).is_file() else None
            if finished is not None and not (folder / HEARD).is_file():
                write_heard(folder, data)
            return folder, finished, (folder / CHECKPOINT).is_file(), run_folder.release_of(folder)

        folder, finished, resumes, release = processes.decided_by_first(open_folder)
        if finished is not None:
            processes.say(f"{folder} already holds this run, finished. Pass --overwrite to run it again.")
            return folder, finished
        if resumes:
            if not all(processes.gathered((folder / CHECKPOINT).is_file())):
                raise FileNotFoundError(f"To resume, every machine must be able to read {folder / CHECKPOINT}.")
            processes.say(f"Resuming from {folder / CHECKPOINT}.")
        setting = _Setting(config, data, vocabulary, draft.sample_rate)
        return folder, _train_and_test(setting, folder, resumes, release, progress)


def _training_sounds(config: Config, frontend: BaseFrontEnd) -> list[Path]:
    folders = filter(None, (config.augment.noise_folder, config.augment.room_folder))
    recordings = [] if frontend.degrade is None else files_of(frontend.degrade)
    return [*(path for folder in folders for path in find_audio(Path(folder))), *recordings]


def _train_and_test(
    setting: _Setting, folder: Path, resumes: bool, release: Release | None, progress: bool
) -> dict[str, Any]:
    # Lightning takes seconds to import, so mistakes in the config and the data are reported first.
    from .fitting import Fitting, fit_hmms, fit_network

    config, data, vocabulary, sample_rate = setting
    started, audio = time.monotonic(), data.at(sample_rate)
    conditions = audio.noises_and_rooms.conditions(config.test)
    torch.manual_seed(config.seed)
    audio.clips["train"].cache_bytes = config.train.cache_mb * 2**20
    batches = Batches(audio.clips["train"], Augmenter(config.augment, audio.noises_and_rooms), config.seed)
    with defaults_of(release):
        frontend = prepare_frontend(config.frontend, batches, vocabulary)
    recognizer, before = Recognizer(frontend, vocabulary, config.model, config.augment), learned_values(frontend)
    history = History(folder)
    fitting = Fitting(recognizer, config, batches, audio.clips["validation"], history, progress)
    if config.model.type == "hmm":
        fit_hmms(fitting)
    else:
        fit_network(fitting, folder / CHECKPOINT, resumes)
    if processes.rank() == 0:
        write_heard(folder, data)
        recognizer.save(folder)
        history.draw()
        save_figure(plot_change(before, learned_values(frontend)), folder / PLOT)
    metrics = score(recognizer, data, config.test, conditions, folder, progress)
    metrics.update(seconds=round(time.monotonic() - started, 1), before=before, after=learned_values(frontend))
    if processes.rank() == 0:
        # Last, because it marks the run as finished.
        write_json(folder / METRICS, metrics)
    return metrics
