"""The saved form of a front-end: one safetensors file, with the recipe in its metadata."""

import hashlib
import json
from pathlib import Path

import torch
from torch import Tensor

from .._files import StrPath, atomic_path
from ..stages.block import Block
from .recipes import build, describe

FORMAT_VERSION = 1
MAX_FILE_BYTES = 2**26


def _checksum(recipe: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(recipe.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tensor.dtype}{list(tensor.shape)}".encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _restore(recipe: str, tensors: dict[str, Tensor]) -> Block:
    for name, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity.")
    block = build(json.loads(recipe))
    if any(tensor.dtype is torch.float64 for tensor in tensors.values()):
        block.double()
    block.load_state_dict(tensors)
    return block


def save(block: Block, path: StrPath) -> None:
    from safetensors.torch import save as serialise

    recipe = json.dumps(describe(block))
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in block.state_dict().items()}
    metadata = {
        "format": "torchcep",
        "format_version": str(FORMAT_VERSION),
        "recipe": recipe,
        "sha256": _checksum(recipe, tensors),
    }
    data = serialise(tensors, metadata)
    try:
        # Better to fail now than when the file is all that is left.
        _check_size(len(data))
        _restore(recipe, tensors)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"This front-end could not be loaded again, so it was not saved: {error}") from error
    with atomic_path(path) as temporary:
        temporary.write_bytes(data)


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise ValueError(f"it has {size} bytes, and the limit is {MAX_FILE_BYTES}.")


def restore(path: StrPath) -> Block:
    from safetensors import SafetensorError, safe_open

    if not Path(path).is_file():
        raise FileNotFoundError(f"{path} is not a file.")
    try:
        _check_size(Path(path).stat().st_size)
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name) for name in list(file.keys())}
        if metadata.get("format") != "torchcep":
            raise ValueError("it is a safetensors file, but not a saved front-end.")
        if (version := metadata.get("format_version")) != str(FORMAT_VERSION):
            raise ValueError(
                f"its format version is {version}, and this release reads version {FORMAT_VERSION}. "
                "If a newer torchcep wrote it, upgrade."
            )
        if metadata.get("sha256") != _checksum(metadata.get("recipe", ""), tensors):
            raise ValueError("it is damaged: its checksum does not match.")
        return _restore(metadata["recipe"], tensors)
    except SafetensorError as error:
        raise ValueError(f"Cannot load {path}: it is damaged, or not a saved front-end ({error}).") from error
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"Cannot load {path}: {error}") from error
