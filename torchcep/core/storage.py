"""The saved form of a front-end: one safetensors file, with the recipe in its metadata."""

import json

import torch

from .._files.paths import StrPath
from .._files.tensors import Contents, FileFormat, detached
from ..modules.base import BaseModule
from ..modules.earlier_defaults import as_in_first_release
from .probes import check_same_features
from .recipes import build, describe

# Version 2 has the layout of version 1, whose recipes rest on the defaults of that release.
FORMAT = FileFormat("a saved front-end", version=2, texts=("recipe",), tag="torchcep", most_bytes=2**26)


def _rebuilt(contents: Contents) -> BaseModule:
    for name, tensor in contents.tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity.")
    with torch.device("cpu"), as_in_first_release(contents.version == 1):
        module = build(json.loads(contents.texts["recipe"]))
    if any(tensor.dtype is torch.float64 for tensor in contents.tensors.values()):
        module.double()
    module.load_state_dict(contents.tensors)
    return module


def save(frontend: BaseModule, path: StrPath) -> None:
    contents = Contents(detached(frontend.state_dict()), {"recipe": json.dumps(describe(frontend))})
    try:
        # Better to fail now than when the file is all that is left. Building may draw a user's starting weights.
        with torch.random.fork_rng([], device_type="cpu"):
            rebuilt = _rebuilt(contents)
        check_same_features(frontend, rebuilt)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"This front-end could not be loaded again, so it was not saved: {error}") from error
    FORMAT.write(path, contents)


def restore(path: StrPath) -> BaseModule:
    with FORMAT.reading(path) as contents:
        return _rebuilt(contents)
