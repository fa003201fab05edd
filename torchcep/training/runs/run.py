"""One run, from a config and data to a trained recogniser and its error rates."""

import dataclasses
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from ...analysis.plots import learned_values, plot_learning, save_figure
from ...core.inspection import operands_of, plan_of
from ...ops.backends import choose_backend
from .. import processes
from ..bench.conditions import Augmenter, summary_conditions
from ..bench.evaluation import evaluate
from ..config import Config
from ..data.batches import Batches
from ..data.vocabulary import Vocabulary
from ..models.hmm import WordHMMs
from ..models.recognizer import Recognizer
from . import run_folder
from .dataset import Data
from .fitting import fit_hmms, fit_network
from .preparation import draft_frontend, prepare_frontend
from .run_folder import CHECKPOINT, ERRORS, METRICS, PLOT, read_json, write_json


def run(
    config: Config, data: Data, out: Path, *, numbered: bool = False, overwrite: bool = False, progress: bool = True
) -> tuple[Path, dict[str, Any]]:
    """Trains and tests, or goes on with the same run if `out` holds it. Returns the folder and the metrics.

    With `numbered`, a folder that is taken gives way to the next free one.
    """
    sample_rate = draft_frontend(config.frontend).sample_rate
    record = {**config.as_dict(), "data": data.identity(sample_rate), "processes": processes.world_size()}
    processes.join_group()
    with ExitStack() as held:

        def open_folder() -> tuple[Path, dict[str, Any] | None, bool]:
            folder = run_folder.free_folder(out, record) if numbered and not overwrite else out
            folder.mkdir(parents=True, exist_ok=True)
            try:
                held.enter_context(FileLock(folder / ".lock", timeout=0))
            except Timeout:
                raise FileExistsError(f"Another run is writing to {folder}. Choose another --out.") from None
            run_folder.claim(folder, record, overwrite)
            finished = read_json(folder / METRICS) if (folder / METRICS).is_file() else None
            return folder, finished, (folder / CHECKPOINT).is_file()

        folder, finished, resumes = processes.decided_by_first(open_folder)
        if finished is not None:
            processes.say(f"{folder} already holds this run, finished. Pass --overwrite to run it again.")
            return folder, finished
        if resumes:
            if not all(processes.gathered((folder / CHECKPOINT).is_file())):
                raise FileNotFoundError(f"To resume, every machine must be able to read {folder / CHECKPOINT}.")
            processes.say(f"Resuming from {folder / CHECKPOINT}.")
        return folder, _train_and_test(config, data, sample_rate, folder, progress)


def _train_and_test(config: Config, data: Data, sample_rate: int, folder: Path, progress: bool) -> dict[str, Any]:
    started, audio = time.monotonic(), data.at(sample_rate)
    conditions = audio.noises_and_rooms.conditions(config.test)
    torch.manual_seed(config.seed)
    vocabulary = Vocabulary.of([clip.text for clip in data.corpus.parts["train"]], config.model)
    batches = Batches(audio.clips["train"], Augmenter(config.augment, audio.noises_and_rooms), config.seed)
    frontend = prepare_frontend(config.frontend, batches, vocabulary)
    recognizer, before = Recognizer(frontend, vocabulary, config.model, config.augment), learned_values(frontend)
    if config.model.type == "hmm":
        fit_hmms(recognizer, config, batches, progress)
    else:
        fit_network(recognizer, config, batches, audio.clips["validation"], folder / CHECKPOINT, progress)
    if processes.rank() == 0:
        recognizer.save(folder)

    scores = evaluate(recognizer, audio.clips[config.test.part], conditions, progress)
    described, rates = {condition.name: condition.describe() for condition in conditions}, scores.error_rates()
    degraded = [rates[name] for name in summary_conditions(described)]
    metrics = {
        "error_rate": rates,
        "degraded_mean": sum(degraded) / len(degraded) if degraded else None,
        "part": config.test.part,
        "clips": scores.clips,
        "words": sum(scores.words),
        "synthetic_speech": data.synthetic_folder is not None,
        "backend": choose_backend(operands_of(frontend, frontend.window[None]), plan_of(frontend).settings),
        "seconds": round(time.monotonic() - started, 1),
        "conditions": described,
        "before": before,
        "after": learned_values(frontend),
    }
    if isinstance(model := recognizer.acoustic, WordHMMs):
        metrics["live_states_per_frame"] = model.live_states / max(model.decoded_frames, 1)
    if processes.rank() == 0:
        save_figure(plot_learning(before, learned_values(frontend)), folder / PLOT)
        write_json(folder / ERRORS, dataclasses.asdict(scores))
        # Last, because it marks the run as finished.
        write_json(folder / METRICS, metrics)
    return metrics
