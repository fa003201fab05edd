"""Testing a recogniser on the noise bench, and the files that hold the result."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from ..._files.cells import as_cell
from ..._files.paths import atomic_path
from ...core.inspection import plan_of
from ...ops.dispatch.backends import choose, requested_backend
from ...ops.specs.fused import Fused
from .. import processes
from ..bench.conditions import Condition, stream_conditions, summary_conditions
from ..bench.evaluation import Scores, evaluate
from ..config import Bench
from ..data.batches import Clips
from ..models.hmm import WordHMMs
from ..models.recognizer import Recognizer
from .dataset import Data
from .run_folder import ERRORS, HYPOTHESES, write_json


def score(
    recognizer: Recognizer, data: Data, bench: Bench, conditions: Sequence[Condition], folder: Path, progress: bool
) -> dict[str, Any]:
    """Writes the hypotheses and the counts of errors, and returns the metrics."""
    frontend = recognizer.frontend
    clips = data.at(frontend.sample_rate).clips[bench.part]
    conditions = [*conditions, *stream_conditions(frontend, clips)]
    scores = evaluate(recognizer, clips, conditions, progress, bench.unit)
    described, rates = {condition.name: condition.describe() for condition in conditions}, scores.error_rates()
    degraded = [rates[name] for name in summary_conditions(described)]
    operation = Fused(plan_of(frontend).settings, 1, 0, torch.float32, False)
    metrics = {
        "error_rate": rates,
        "unit": scores.unit,
        "character_error_rate": scores.character_error_rates,
        "degraded_mean": sum(degraded) / len(degraded) if degraded else None,
        "part": bench.part,
        "clips": scores.clips,
        "words": sum(scores.words),
        "skipped_clips": data.skipped,
        "synthetic_speech": data.synthetic_folder is not None,
        "backend": choose(requested_backend(), operation, frontend.window.device, may_check=False).name,
        "conditions": described,
    }
    if isinstance(model := recognizer.acoustic, WordHMMs):
        metrics["live_states_per_frame"] = model.live_states / max(model.decoded_frames, 1)
    if processes.rank() == 0:
        write_json(folder / ERRORS, scores.by_speaker())
        _write_hypotheses(folder / HYPOTHESES, scores, clips)
    return metrics


def _write_hypotheses(path: Path, scores: Scores, clips: Clips) -> None:
    with (
        atomic_path(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        table = csv.writer(file, delimiter="\t", lineterminator="\n")
        table.writerow(["condition", "clip", "speaker", "reference", "hypothesis", "errors"])
        for condition, heard in scores.heard.items():
            for clip, (text, errors) in zip(clips.utterances, heard, strict=True):
                texts = condition, str(clip.name or clip.audio), clip.speaker, clip.text, text
                table.writerow([*map(as_cell, texts), errors])


def describe_metrics(metrics: dict[str, Any]) -> str:
    """Runs of version 0.1 have no unit, and no character error rates."""
    unit, by_character = metrics.get("unit", "clips"), metrics.get("character_error_rate")
    title = {"clips": "Errors", "words": "Word errors", "characters": "Character errors"}[unit]
    lines = [f"\n{title} on {metrics['clips']} {metrics['part']} clips, on the {metrics['backend']} back end:"]
    for condition, rate in metrics["error_rate"].items():
        beside = f"  ({by_character[condition]:.1%} of characters)" if by_character and unit == "words" else ""
        lines.append(f"  {condition:<24}{rate:7.1%}{beside}")
    return "\n".join(lines)
