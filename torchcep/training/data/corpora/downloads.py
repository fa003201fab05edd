"""Public corpora, fetched by name through torchaudio."""

from pathlib import Path

from ...._files.paths import cache_folder

_LIBRISPEECH_SUBSETS = ("train-clean-100", "dev-clean", "test-clean")
NAMES = ("speechcommands", "librispeech")


def fetch(name: str) -> Path:
    """Downloads once, into the user's cache folder."""
    from filelock import FileLock
    from torchaudio import datasets

    root = cache_folder() / name
    root.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(root / ".lock"):
            if name == "speechcommands":
                datasets.SPEECHCOMMANDS(root, download=True)
                return root / "SpeechCommands" / "speech_commands_v0.02"
            for subset in _LIBRISPEECH_SUBSETS:
                datasets.LIBRISPEECH(root, subset, download=True)
            return root / "LibriSpeech"
    except (OSError, RuntimeError) as error:
        raise OSError(
            f"Could not download {name} ({error}). Check the network, or pass a copy's folder to --data."
        ) from error
