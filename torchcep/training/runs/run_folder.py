"""A run's folder: what it holds, and whether a run may start or go on in it."""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..._files import write_text
from ..config import Config, make_config
from ..models.recognizer import FRONTEND_FILE, MODEL_FILE

RECORD, CHECKPOINT, METRICS, ERRORS, PLOT = "run.json", "checkpoint.ckpt", "metrics.json", "errors.json", "frontend.png"
_RESULTS = (METRICS, ERRORS, PLOT, CHECKPOINT, FRONTEND_FILE, MODEL_FILE)


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}.") from None


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=1) + "\n")


def _differences(old: Any, new: Any, name: str = "") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in dict.fromkeys([*old, *new]):
            yield from _differences(old.get(key), new.get(key), f"{name}.{key}".lstrip("."))
    # The number of workers changes no result.
    elif old != new and name != "train.workers":
        yield name


def _conflict(folder: Path, record: dict[str, Any]) -> str | None:
    results = [name for name in _RESULTS if (folder / name).exists()]
    if not results:
        return None
    if not (folder / RECORD).is_file():
        return f"{results[0]} from an unknown run"
    stored = read_json(folder / RECORD)
    # A setting that was added after the run began counts as its default.
    stored |= make_config({key: value for key, value in stored.items() if key in Config.__annotations__}).as_dict()
    changed = list(_differences(stored, json.loads(json.dumps(record))))
    return f"a run with other settings ({', '.join(changed[:6])})" if changed else None


def free_folder(base: Path, record: dict[str, Any]) -> Path:
    """`base`, or the first of ``base-2``, ``base-3``, ... that is unused or holds this same run, unfinished."""
    folders = itertools.chain([base], (base.with_name(f"{base.name}-{number}") for number in itertools.count(2)))
    return next(folder for folder in folders if not _conflict(folder, record) and not (folder / METRICS).exists())


def claim(folder: Path, record: dict[str, Any], overwrite: bool) -> None:
    if overwrite:
        for name in _RESULTS:
            (folder / name).unlink(missing_ok=True)
    if conflict := _conflict(folder, record):
        raise FileExistsError(f"{folder} holds {conflict}. Choose another --out, or pass --overwrite.")
    write_json(folder / RECORD, record)
