"""Public corpora, fetched by name through torchaudio."""

import shutil
import tarfile
from pathlib import Path

from ...._files.cache import cache_folder

# Where torchaudio unpacks each archive.
_FOLDERS = {
    "speechcommands": [Path("SpeechCommands/speech_commands_v0.02")],
    "librispeech": [Path("LibriSpeech", subset) for subset in ("train-clean-100", "dev-clean", "test-clean")],
}
NAMES = tuple(_FOLDERS)


def fetch(name: str) -> Path:
    """Downloads once, into the user's cache folder."""
    from filelock import FileLock

    root = cache_folder() / name
    root.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(root / ".lock"):
            for folder in _FOLDERS[name]:
                if not (root / folder).is_dir():
                    _download(name, folder, root)
    except (OSError, RuntimeError, EOFError, tarfile.TarError) as error:
        raise OSError(
            f"Could not download {name} ({error}). Check the network, or pass a copy's folder to --data."
        ) from error
    return root / (_FOLDERS[name][0] if name == "speechcommands" else "LibriSpeech")


def _download(name: str, folder: Path, root: Path) -> None:
    """torchaudio takes any folder for a whole one, so it unpacks aside. An archive waits there for the next try."""
    from torchaudio import datasets

    aside = root / ".unpacking"
    aside.mkdir(exist_ok=True)
    shutil.rmtree(aside / folder, ignore_errors=True)
    if name == "speechcommands":
        datasets.SPEECHCOMMANDS(aside, download=True)
    else:
        datasets.LIBRISPEECH(aside, folder.name, download=True)
    (root / folder).parent.mkdir(exist_ok=True)
    (aside / folder).rename(root / folder)
    shutil.rmtree(aside)
