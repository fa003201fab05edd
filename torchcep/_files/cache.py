"""The folder for what torchcep keeps between commands."""

import os
from pathlib import Path


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchcep"


def private_cache_folder(name: str) -> Path:
    """Makes a subfolder that only the user can read."""
    folder = cache_folder() / name
    folder.mkdir(0o700, parents=True, exist_ok=True)
    return folder
