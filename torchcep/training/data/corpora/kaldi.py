"""Kaldi's data folders, which ESPnet uses too."""

from pathlib import Path

from ...._notices import counted, notice
from ....io.audio import Excerpt
from ....io.listings.corpus import Listing, Parts, Utterance, part_named, parts_named, settled, utterance
from ....io.lists import read_table, resolve_scp_entry, segment_of
from ...config import Reading


def read_kaldi(place: Path, reading: Reading) -> Listing:
    """One data folder or its wav.scp; or those named like train, dev and test, below `place` or its ``data``."""
    if place.name == "wav.scp" or (place / "wav.scp").is_file():
        return Listing({"train": _read_folder(place if place.is_dir() else place.parent)})
    folders = [scp.parent for scp in sorted(place.glob("*/wav.scp")) or sorted(place.glob("data/*/wav.scp"))]
    if len(folders) > 1 and not any(part_named(folder.name) for folder in folders):
        raise ValueError(f"{place} holds several Kaldi folders. Pass one, or name them train, dev and test.")
    parts: Parts = {}
    split_off: set[tuple[str | None, str]] = set()
    for folder in folders:
        if (part := part_named(folder.name) if len(folders) > 1 else "train") is None:
            notice(f"{folder} is left out: its name is not like train, dev or test.")
            continue
        clips = _read_folder(folder)
        parts.setdefault(part, []).extend(clips)
        if parts_named(folder.name)[:2] == ["train", "validation"]:
            split_off.update(map(_identity, clips))
    once = {part: _each_once(clips, split_off if part == "train" else set()) for part, clips in parts.items()}
    if repeats := sum(map(len, parts.values())) - sum(map(len, once.values())):
        notice(f"Folders such as train and train_dev overlap. Each utterance counts once, so {repeats} entries go.")
    return Listing(settled(once))


def _identity(clip: Utterance) -> tuple[str | None, str]:
    return clip.name, str(clip.audio._replace(file=clip.audio.path.name))


def _each_once(clips: list[Utterance], left_out: set[tuple[str | None, str]]) -> list[Utterance]:
    return [clip for identity, clip in {_identity(clip): clip for clip in clips}.items() if identity not in left_out]


def _read_folder(folder: Path) -> list[Utterance]:
    scp, text, utt2spk, segments = (folder / name for name in ("wav.scp", "text", "utt2spk", "segments"))
    if not text.is_file():
        raise FileNotFoundError(f"{folder} has a wav.scp, but no transcripts in {text}.")
    recordings, texts, speakers = read_table(scp), read_table(text), read_table(utt2spk) if utt2spk.is_file() else {}
    source = segments if segments.is_file() else scp
    entries, clips = recordings if source is scp else read_table(segments), []
    for key, words in texts.items():
        if key not in entries:
            raise ValueError(f"{text}: {key!r} has no audio in {source}.")
        if speakers and key not in speakers:
            raise ValueError(f"{text}: {key!r} has no speaker in {utt2spk}.")
        if source is scp:
            audio = Excerpt(str(resolve_scp_entry(scp, key, entries[key])))
        else:
            audio = segment_of(segments, key, entries[key], recordings)
        clips.append(utterance(audio, words, speakers.get(key), key))
    if untranscribed := [key for key in entries if key not in texts]:
        notice(
            f"Left out, with no line in {text}: {counted(len(untranscribed), 'utterance')}, such as {untranscribed[0]}."
        )
    return clips
