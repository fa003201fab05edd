"""A run's folder: what it holds, and whether a run may start or go on in it."""

import itertools
import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..._files.guard import active_guard, take_over
from ..._files.paths import write_text
from ...modules.earlier_defaults import Release
from ..config import Config, make_config
from ..models.recognizer import FRONTEND_FILE, MODEL_FILE

RECORD, CHECKPOINT, METRICS, ERRORS, PLOT = "run.json", "checkpoint.ckpt", "metrics.json", "errors.json", "frontend.png"
HYPOTHESES, HISTORY, HISTORY_PLOT, HEARD = "hypotheses.tsv", "history.csv", "history.png", "heard.npz"
_RESULTS = (METRICS, ERRORS, HYPOTHESES, HISTORY, HISTORY_PLOT, PLOT, CHECKPOINT, FRONTEND_FILE, MODEL_FILE, HEARD)
# Format 1 has no such key, no "corpus" section and no digests of the audio. Format 2 has no "recipe", which is the
# front-end with every default resolved, and so rests on the defaults of release 0.3.
FORMAT = 3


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
    # These change no result.
    elif old != new and name not in ("train.workers", "train.cache_mb"):
        yield name


def _record_of(folder: Path) -> dict[str, Any]:
    record = read_json(folder / RECORD)
    if not isinstance(record, dict) or not isinstance(record.get("data"), dict):
        raise ValueError(f"{folder / RECORD} is damaged: it is not the record of a run.")
    if record.setdefault("format", 1) not in range(1, FORMAT + 1):
        raise ValueError(f"{folder} was written by a newer torchcep. Upgrade to open it.")
    return record


def _is_record(folder: Path) -> bool:
    try:
        return bool(_record_of(folder))
    except ValueError:
        return False


def _has_results(folder: Path) -> bool:
    return any((folder / name).exists() for name in _RESULTS)


def config_of(folder: Path, overrides: Sequence[str] = ()) -> Config:
    """A setting that was added after the run began counts as its default."""
    return make_config(
        {key: value for key, value in _record_of(folder).items() if key in Config.__annotations__}, overrides
    )


def identity_of(folder: Path) -> dict[str, Any]:
    return _record_of(folder)["data"]


def release_of(folder: Path) -> Release | None:
    """The release whose defaults the run goes on with, unless it is today's."""
    return "0.3" if _record_of(folder)["format"] == 2 else None


def _with_preset(record: dict[str, Any]) -> dict[str, Any]:
    """The shipped configs now name the preset that was the default in format 2."""
    frontend = record["frontend"]
    if not isinstance(frontend, dict) or not (degrade := frontend.get("degrade")):
        return record
    return record | {"frontend": frontend | {"degrade": {"preset": "harsh", **({} if degrade is True else degrade)}}}


def _conflict(folder: Path, record: dict[str, Any]) -> str | None:
    if not _has_results(folder):
        return None if not (folder / RECORD).exists() or _is_record(folder) else f"a {RECORD} that is no run's"
    if not (folder / RECORD).is_file():
        return f"{next(name for name in _RESULTS if (folder / name).exists())} from an unknown run"
    stored = _record_of(folder) | config_of(folder).as_dict()
    if stored["format"] == 1 and not (folder / METRICS).is_file():
        return "a run that torchcep 0.1 began, which only 0.3 and earlier can resume"
    record = json.loads(json.dumps(record))
    if stored["format"] < 3:
        stored, record = _with_preset(stored), _with_preset(record)
    # An older record lacks some digests, and cannot differ in those.
    stored = record | stored | {"format": FORMAT, "data": record["data"] | stored["data"]}
    changed = list(_differences(stored, record))
    if changed and all(name.startswith("data.") for name in changed):
        return f"a run on other data ({', '.join(changed[:6])})"
    return f"a run with other settings ({', '.join(changed[:6])})" if changed else None


def _locked(folder: Path, held: ExitStack) -> bool:
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held.enter_context(FileLock(folder / ".lock", timeout=0))
    except Timeout:
        return False
    return True


def claim(folder: Path, record: dict[str, Any], overwrite: bool, held: ExitStack) -> Path:
    """Takes the folder for this run. `held` keeps its lock."""
    if not _locked(folder, held):
        raise FileExistsError(f"Another run is writing to {folder}. Choose another --out.")
    if overwrite:
        paths = [folder / name for name in (*_RESULTS, RECORD)]
        for path in paths if (guard := active_guard()) else ():
            guard.refuse_if_read(path)  # type: ignore[union-attr]
        for path in paths:
            path.unlink(missing_ok=True)
    if conflict := _conflict(folder, record):
        raise FileExistsError(f"{folder} holds {conflict}. Choose another --out, or pass --overwrite.")
    _begin(folder, record)
    return folder


def _begin(folder: Path, record: dict[str, Any]) -> None:
    take_over(folder)
    if not _has_results(folder):
        write_json(folder / RECORD, record)


def numbered_folders(base: Path) -> Iterator[Path]:
    return itertools.chain([base], (base.with_name(f"{base.name}-{number}") for number in itertools.count(2)))


def claim_first_free(base: Path, record: dict[str, Any], held: ExitStack) -> Path:
    """The first of `base`, ``base-2``, ... that is not locked, and is unused or holds this run, unfinished."""
    for folder in numbered_folders(base):
        with ExitStack() as attempt:
            if not (folder / METRICS).exists() and _locked(folder, attempt) and _is_free(folder, record):
                _begin(folder, record)
                held.enter_context(attempt.pop_all())
                break
    return folder


def _is_free(folder: Path, record: dict[str, Any]) -> bool:
    return not (folder / METRICS).exists() and not _conflict(folder, record)
