"""Safetensors files with a format version and a checksum: saved front-ends, and the models of runs."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from .guard import note_read
from .paths import StrPath, write_bytes


class Contents(NamedTuple):
    tensors: dict[str, Tensor]
    texts: dict[str, str]
    # Of the file that they were read from.
    version: int | None = None


def checksum(contents: Contents) -> str:
    digest = hashlib.sha256("".join(contents.texts.values()).encode())
    for name, tensor in sorted(contents.tensors.items()):
        digest.update(f"{name}{tensor.dtype}{list(tensor.shape)}".encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def is_safetensors(path: Path) -> bool:
    """By its suffix, or by its start: the header's length in eight bytes, and then JSON."""
    with path.open("rb") as file:
        head = file.read(9)
    return path.suffix == ".safetensors" or (head[8:] == b"{" and head[5:8] == bytes(3))


def detached(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Copies on the CPU that share no memory, as safetensors requires."""
    return {name: tensor.detach().cpu().contiguous().clone() for name, tensor in state.items()}


class FileFormat(NamedTuple):
    """A kind of file. `texts` are its metadata keys, in the order in which the checksum takes them.

    `tag` is its ``format`` key. Files of a format with no tag may also lack the checksum: released models do.
    """

    description: str
    version: int
    texts: tuple[str, ...]
    tag: str | None = None
    most_bytes: int | None = None

    def write(self, path: StrPath, contents: Contents) -> None:
        from safetensors.torch import save

        metadata = {"format_version": str(self.version), **contents.texts, "sha256": checksum(contents)}
        data = save(contents.tensors, metadata if self.tag is None else {"format": self.tag, **metadata})
        try:
            self._check_size(len(data))
        except ValueError as error:
            raise ValueError(f"{path} could not be loaded again, so it was not saved: {error}") from None
        write_bytes(path, data)

    @contextmanager
    def reading(self, path: StrPath) -> Iterator[Contents]:
        """The checked contents. Errors in using them, too, come out as a ValueError that names the file."""
        from safetensors import SafetensorError, safe_open

        if not Path(path).is_file():
            raise FileNotFoundError(f"{path} is not a file.")
        note_read(path)
        try:
            self._check_size(Path(path).stat().st_size)
            with safe_open(path, "pt") as file:
                metadata = file.metadata() or {}
                tensors = {name: file.get_tensor(name) for name in list(file.keys())}
            yield self._checked(tensors, metadata)
        except SafetensorError as error:
            raise ValueError(f"Cannot load {path}: it is damaged, or not {self.description} ({error}).") from error
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"Cannot load {path}: {error}") from error

    def _check_size(self, size: int) -> None:
        if self.most_bytes is not None and size > self.most_bytes:
            raise ValueError(f"it has {size} bytes, and the limit is {self.most_bytes}.")

    def _checked(self, tensors: dict[str, Tensor], metadata: dict[str, str]) -> Contents:
        if metadata.get("format") != self.tag or "format_version" not in metadata:
            raise ValueError(f"it is a safetensors file, but not {self.description}.")
        if (version := metadata["format_version"]) not in map(str, range(1, self.version + 1)):
            raise ValueError(
                f"its format version is {version}, and this release reads up to version {self.version}. "
                "If a newer torchcep wrote it, upgrade."
            )
        contents = Contents(tensors, {key: metadata.get(key, "") for key in self.texts}, int(version))
        if (self.tag is not None or "sha256" in metadata) and metadata.get("sha256") != checksum(contents):
            raise ValueError("it is damaged: its checksum does not match.")
        return contents
