"""What the experiments share: the corpora, the runs and the phone labels."""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import choice
from ...analysis.plots import save_figure
from .. import processes
from ..config import make_config
from ..data.batches import Clips
from ..data.corpora import read_corpus
from ..models.alignment import Segment, align, read_dictionary, spelled_in_phones, write_ctm
from ..models.recognizer import load_recognizer
from ..runs.dataset import Data
from ..runs.run import run
from ..runs.run_folder import ERRORS, read_json
from .findings import ALL_MODELS, MODELS, SENTENCES, Errors, Systems

SAMPLE_RATE = 16000
NOISES = ("helicopter", "street", "cafe", "music")
NORMALIZED = {"deltas": 2, "normalize": "mean_var"}
_PHONE_MODEL = {
    "frontend": {"type": "MFCC", **NORMALIZED},
    "model": {"task": "ctc", "units": "words", "layers": 4, "subsampling": 2},
    "train": {"epochs": 15, "batch_size": 12},
    "test": {"snrs": [], "channels": []},
}
_SENTENCE_MODEL: dict[str, dict[str, Any]] = {
    "model": {"type": "conv", "channels": 80, "layers": 5, "subsampling": 4},
    "train": {"epochs": 25, "batch_size": 12},
    "augment": {"time_masks": 3, "feature_masks": 1},
}


def errors_of(runs: Sequence[dict[str, Any]]) -> Errors:
    """From the contents of errors.json, one for each seed."""
    counts = {name: np.array([scores["errors"][name] for scores in runs]) for name in runs[0]["errors"]}
    return Errors(counts, np.array(runs[0]["words"]))


class Testbed:
    def __init__(
        self, words: Path, phones: Path, noise: Path, rooms: Path, out: Path, seeds: int, overrides: Sequence[str]
    ) -> None:
        self.out, self._seeds, self._overrides = out, seeds, overrides
        self._phone_config = make_config(_PHONE_MODEL, overrides)
        split = self._phone_config.split
        sentences = read_corpus(phones, split)
        self._phone_data = Data(spelled_in_phones(sentences, read_dictionary(phones)))
        self._sentence_data = Data(sentences, noise, rooms)
        self.data = Data.open(words, split, noise, rooms)
        self.audio = self.data.at(SAMPLE_RATE)
        for kind in NOISES:
            choice(f"The subfolder of {noise}", kind, self.audio.noises_and_rooms.noises)

    def folder(self, model: str, name: str, seed: int = 0) -> Path:
        return self.out / "runs" / re.sub(r"[^\w.]+", "-", name).strip("-") / f"{model}-{seed}"

    def measure(
        self, recipes: dict[str, Any], level: str = "as_recorded", models: Iterable[str] = MODELS, **test: Any
    ) -> Systems:
        """Trains each model on clean speech with each front-end. Baum-Welch draws nothing, so it needs one seed."""

        def errors(name: str, model: str) -> Errors:
            seeds = range(1 if model == "hmm" else self._seeds)
            return errors_of([self._run(name, recipes[name], model, seed, level, test) for seed in seeds])

        return {name: {model: errors(name, model) for model in models} for name in recipes}

    def _run(self, name: str, recipe: Any, model: str, seed: int, level: str, test: dict[str, Any]) -> dict[str, Any]:
        processes.say(f"{name}: {ALL_MODELS[model]}, seed {seed}")
        data, sections = (self._sentence_data, _SENTENCE_MODEL) if model == SENTENCES else (self.data, {})
        values = {
            **sections,
            "frontend": recipe,
            "model": {"type": model, "level": level, **sections.get("model", {})},
            # The papers train on clips alone.
            "augment": {"streams": 0, **sections.get("augment", {})},
            "test": {"channels": [], **test},
            "seed": seed,
        }
        folder, _ = run(make_config(values, self._overrides), data, self.folder(model, name, seed), progress=False)
        return read_json(folder / ERRORS)

    @cached_property
    def aligned(self) -> tuple[Clips, list[list[Segment]]]:
        """The continuous corpus's training part, with model-labelled phones."""
        processes.say("Phone model")
        folder, _ = run(self._phone_config, self._phone_data, self.out / "runs" / "phones", progress=False)
        clips = self._phone_data.at(SAMPLE_RATE).clips["train"]
        alignments = list(align(load_recognizer(folder), clips))
        write_ctm(self.out / "phones.ctm", clips, alignments)
        return clips, alignments

    def phones(self, least_segments: int = 1) -> list[str]:
        names, counts = np.unique([segment.phone for clip in self.aligned[1] for segment in clip], return_counts=True)
        return names[counts >= least_segments].tolist()

    def picture(self, figure: Any, name: str, description: str) -> str:
        """Saves the figure, and returns its Markdown."""
        save_figure(figure, self.out / "figures" / f"{name}.png", dpi=80)
        return f"![{description}](figures/{name}.png)\n"
