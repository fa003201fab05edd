"""The saved form of a front-end: one safetensors file, with the recipe in its metadata."""

import json

import torch

from .._files.paths import StrPath
from .._files.tensors import Contents, FileFormat, detached
from ..modules.base import BaseModule
from ..modules.earlier_defaults import Release, defaults_of
from .probes import check_same_features
from .recipes import build, describe

# All versions have one layout, and differ in the defaults that their recipes rest on.
_RELEASES: dict[int | None, Release] = {1: "0.1", 2: "0.3"}
FORMAT = FileFormat("a saved front-end", version=3, texts=("recipe",), tag="torchcep", most_bytes=2**26)


def _rebuilt(contents: Contents) -> BaseModule:
    for name, tensor in contents.tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity.")
    with torch.device("cpu"), defaults_of(_RELEASES.get(contents.version)):
        module = build(json.loads(contents.texts["recipe"]))
    if any(tensor.dtype is torch.float64 for tensor in contents.tensors.values()):
        module.double()
    module.load_state_dict(contents.tensors)
    return module


def checked_contents(frontend: BaseModule) -> Contents:
    """Its recipe and its state, once they have been shown to give its features."""
    contents = Contents(detached(frontend.state_dict()), {"recipe": json.dumps(describe(frontend))})
    try:
        # Better to fail now than when the file is all that is left. Building may draw a user's starting weights.
        with torch.random.fork_rng([], device_type="cpu"):
            rebuilt = _rebuilt(contents)
        check_same_features(frontend, rebuilt)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"This front-end could not be loaded again, so it was not saved: {error}") from error
    return contents


def save(frontend: BaseModule, path: StrPath) -> None:
    FORMAT.write(path, checked_contents(frontend))


def restore(path: StrPath) -> BaseModule:
    with FORMAT.reading(path) as contents:
        return _rebuilt(contents)
