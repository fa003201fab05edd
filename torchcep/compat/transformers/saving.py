"""Where a front-end is stored among the files of transformers and of PEFT."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._files.paths import write_text
from .extractor import Extractor

# The key under which an extractor's file and a model's config hold the layer. Format 1 has its values in both, and
# rests on the defaults of release 0.3. In format 2 a config has only the recipe.
KEY, FORMAT_VERSION = "torchcep", 2
SUBMODULE = "frontend"
HOW_TO_LOAD = "load it with torchcep.compat.transformers.load"
# It ends an adapter's base_model_name_or_path, so that a stock loader does not find that, and shows this in its error.
STOPS_STOCK_LOADERS = f" with a front-end of its own: {HOW_TO_LOAD}"
ADAPTER_PREFIX, ADAPTER_FILE = "base_model.model.", "adapter_model.safetensors"
_MARK = KEY.encode()
_HUB_OPTIONS = ("cache_dir", "force_download", "local_files_only", "proxies", "revision", "subfolder", "token")


def edit_json(path: Path, changes: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(json.loads(path.read_text(encoding="utf-8")) | dict(changes), indent=2) + "\n")


def load_state(layer: Extractor, state: Mapping[str, Any]) -> None:
    try:
        layer.load_state_dict({name: torch.as_tensor(values, device="cpu") for name, values in state.items()})
    except RuntimeError as error:
        raise ValueError(f"What was learned and saved does not fit these options. Leave them out. {error}") from None


def where_to_look(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: options[name] for name in _HUB_OPTIONS if name in options}


def state_in_weights(folder: Any, options: Mapping[str, Any]) -> dict[str, Tensor] | None:
    """The front-end's part of a model's weights, whole or in shards, or of an adapter's. None if they have none."""
    from safetensors import safe_open
    from transformers.utils import cached_file

    def find(name: str) -> Any:
        return cached_file(folder, name, _raise_exceptions_for_missing_entries=False, **where_to_look(options))

    variant, prefix = f".{options['variant']}" if options.get("variant") else "", f"{SUBMODULE}."
    paths = [find(f"model{variant}.safetensors") or find(ADAPTER_FILE)]
    if not paths[0] and (index := find(f"model.safetensors.index{variant}.json")):
        shards = json.loads(Path(index).read_text(encoding="utf-8"))["weight_map"]
        paths = [find(name) for name in {name for key, name in shards.items() if key.startswith(prefix)}]
    state: dict[str, Tensor] = {}
    for path in filter(None, paths):
        with safe_open(path, "pt") as file:
            names = {key: key.removeprefix(ADAPTER_PREFIX) for key in list(file.keys())}
            state |= {
                name.removeprefix(prefix): file.get_tensor(key)
                for key, name in names.items()
                if name.startswith(prefix)
            }
    return state or None


def adapter_mark(saved: Mapping[str, Any]) -> Tensor:
    """The front-end's recipe as a tensor, for an adapter's file.

    It is stored under the name of one of the base model's weights. PEFT passes over the tensors that a model has no
    place for, but it refuses one of the wrong shape. So a model with no front-end cannot load the adapter.
    """
    return torch.tensor(list(_MARK + json.dumps(saved).encode()), dtype=torch.uint8, device="cpu")


def pop_adapter_mark(state: dict[str, Any]) -> dict[str, Any] | None:
    for key, value in state.items():
        is_bytes = type(value) is Tensor and value.dtype is torch.uint8 and value.ndim == 1 and not value.is_meta
        if is_bytes and bytes(value[: len(_MARK)].tolist()) == _MARK:
            return json.loads(bytes(state.pop(key).tolist()).removeprefix(_MARK))
    return None
