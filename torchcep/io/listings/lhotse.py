"""lhotse's manifests: cuts, or supervisions with their recordings."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..audio import Excerpt
from ..lists import locate
from .corpus import Listing, Parts, Reading, Utterance, part_or_name, settled, utterance
from .tables import JSON_SUFFIXES, json_rows, suffix_of


def kind_of(path: Path) -> str | None:
    """ "cuts", "supervisions" or "recordings", by its first record; None for any other file."""
    if not (path.is_file() and suffix_of(path) in JSON_SUFFIXES):
        return None
    if not (re.search("cuts|supervisions|recordings", path.name) or path.suffix == ".gz"):
        return None
    _, first = next(json_rows(path), (0, {}))
    marks = {"cuts": {"supervisions", "tracks"}, "supervisions": {"recording_id"}, "recordings": {"sources"}}
    return next((kind for kind, keys in marks.items() if keys & first.keys()), None)


def read_lhotse(place: Path, reading: Reading) -> Listing:
    """One manifest, or a folder of them that are named for their parts. Cuts are preferred."""
    folders = [folder for folder in (place, place / "manifests", place / "data/manifests") if folder.is_dir()]
    kinds = {
        path: kind_of(path) for path in [path for folder in folders for path in sorted(folder.iterdir())] or [place]
    }
    wanted = "cuts" if "cuts" in kinds.values() else "supervisions"
    parts: Parts = {}
    for path in (path for path, kind in kinds.items() if kind == wanted):
        parts.setdefault(part_or_name([path.name]), []).extend(clips_of(path, wanted))
    if not parts and "recordings" in kinds.values():
        raise ValueError(f"{place} has lhotse's recordings, but no supervisions or cuts with their text.")
    return Listing(settled(parts))


def clips_of(path: Path, kind: str) -> Iterator[Utterance]:
    """A recording, or a cut with no supervision, gives one clip with no text."""
    recordings = _recordings_beside(path) if kind == "supervisions" else {}
    overhanging: set[tuple[str, str]] = set()
    for number, record in json_rows(path):
        try:
            if kind == "recordings":
                yield utterance(_excerpt(path, record, None, 0.0, None), "", None, record["id"])
            elif kind == "supervisions":
                if record["recording_id"] not in recordings:
                    raise ValueError(f"the recording {record['recording_id']!r} is in no manifest beside it")
                yield _supervised(path, record, recordings[record["recording_id"]], 0.0)
            elif "recording" not in record:
                raise ValueError(f"a {record.get('type', 'cut')} with no recording of its own has no audio file")
            else:
                for supervision in record.get("supervisions") or [{**record, "start": 0.0}]:
                    # A supervision that reaches beyond a window is listed, whole, in each window that it touches.
                    end = supervision["start"] + supervision["duration"]
                    if supervision["start"] < 0 or end > record.get("duration", end):
                        if (identity := (record["recording"].get("id"), supervision["id"])) in overhanging:
                            continue
                        overhanging.add(identity)
                    yield _supervised(path, supervision, record["recording"], record["start"])
        except (KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{path}, line {number}: {cause}.") from None


def _recordings_beside(path: Path) -> dict[str, Any]:
    twin = path.with_name(path.name.replace("supervisions", "recordings"))
    candidates = [twin] if twin != path and twin.is_file() else sorted(path.parent.iterdir())
    return {
        record["id"]: record for each in candidates if kind_of(each) == "recordings" for _, record in json_rows(each)
    }


def _supervised(path: Path, supervision: dict[str, Any], recording: dict[str, Any], origin: float) -> Utterance:
    start = max(round(origin + supervision["start"], 6), 0.0)
    audio = _excerpt(path, recording, supervision.get("channel"), start, round(start + supervision["duration"], 6))
    speaker = supervision.get("speaker")
    return utterance(audio, supervision.get("text") or "", None if speaker is None else str(speaker), supervision["id"])


def _excerpt(path: Path, recording: dict[str, Any], channel: Any, start: float, end: float | None) -> Excerpt:
    if changes := [step["name"] for step in recording.get("transforms") or () if step["name"] != "Resample"]:
        raise ValueError(f"its recording is changed by {changes[0]}, which is not applied here. Save the audio first")
    wanted = (
        recording["sources"][0]["channels"] if channel is None else channel if isinstance(channel, list) else [channel]
    )
    source = next((each for each in recording["sources"] if set(wanted) <= set(each["channels"])), None)
    if source is None or 1 < len(wanted) < len(source["channels"]):
        raise ValueError(f"channel {channel} is not one channel, or all the channels, of one file")
    if source["type"] != "file":
        raise ValueError(f"its source is a {source['type']}. Only files are read, and commands are not run")
    file = locate(source["source"], path.parent, Path(), *path.absolute().parents[1:3])
    is_all = len(wanted) == len(source["channels"])
    return Excerpt(str(file), start, end, None if is_all else source["channels"].index(wanted[0]))
