"""An attached front-end under PEFT: each adapter has a copy of it, which learns and is saved with that adapter."""

import copy
import functools
from pathlib import Path
from typing import Any

from peft.utils import ModulesToSaveWrapper
from safetensors.torch import load_file, save_file

from ..._files.paths import atomic_path
from .replacing import with_layer
from .saving import ADAPTER_FILE, ADAPTER_PREFIX, HOW_TO_LOAD, STOPS_STOCK_LOADERS, SUBMODULE, adapter_mark, edit_json


class FrontEndOfAdapters(ModulesToSaveWrapper):
    _configs: dict[str, Any]
    _stock_extractor: Any
    # The name of a weight of the base model that no adapter replaces, for `adapter_mark`.
    _marked_weight: str
    _loading: str | None = None

    def _join_new_adapters(self) -> None:
        for adapter, given in self._configs.items():
            if "save_pretrained" in vars(given):
                continue
            # The user may give the same config to another model.
            config = self._configs[adapter] = copy.copy(given)
            config.modules_to_save = list(dict.fromkeys([*(config.modules_to_save or ()), SUBMODULE]))
            if config.base_model_name_or_path:
                config.base_model_name_or_path = config.base_model_name_or_path.removesuffix(STOPS_STOCK_LOADERS)
            config.save_pretrained = functools.partial(self._finish_saving, adapter)
            if adapter not in self.modules_to_save:
                self.update(adapter)
                self.modules_to_save[adapter].requires_grad_(False)

    def check_set_adapter(self, adapter_name: Any) -> Any:
        """PEFT asks this whenever it adds or switches an adapter."""
        self._join_new_adapters()
        return super().check_set_adapter(adapter_name)

    def _finish_saving(self, adapter: str, folder: Any, **named: Any) -> None:
        """PEFT saves an adapter's config last, when its weights have been written."""
        config, path = self._configs[adapter], Path(folder, ADAPTER_FILE)
        saved = with_layer(self._stock_extractor, self.modules_to_save[adapter]).saved_form()
        if path.with_suffix(".bin").is_file() and not path.is_file():
            raise ValueError("An adapter with a front-end is saved as safetensors. Leave out safe_serialization=False.")
        type(config).save_pretrained(config, folder, **named)
        base = (config.base_model_name_or_path or "") + STOPS_STOCK_LOADERS
        edit_json(Path(folder, "adapter_config.json"), {"base_model_name_or_path": base})
        if path.is_file():
            mark = adapter_mark({key: value for key, value in saved.items() if key != "state"})
            with atomic_path(path) as temporary:
                save_file({ADAPTER_PREFIX + self._marked_weight: mark} | load_file(path), temporary, {"format": "pt"})

    def adapter_state_dict_load_map(self, adapter_name: str) -> dict[str, str]:
        """PEFT would look up only the tensors that this layer has, and drop the others. Here all are checked."""
        self._join_new_adapters()
        self._loading = adapter_name
        return {}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        adapter, self._loading = self._loading, None
        if adapter is not None and adapter in self.modules_to_save:
            own = {key.removeprefix(prefix): state.pop(key) for key in list(state) if key.startswith(prefix)}
            if own and (unexpected := self.modules_to_save[adapter].load_state_dict(own, strict=False).unexpected_keys):
                raise ValueError(f"This adapter has learned {unexpected[0]}, which the front-end lacks: {HOW_TO_LOAD}.")
        super()._load_from_state_dict(state, prefix, *rest)


def join_adapters(model: Any) -> None:
    if not isinstance(model.frontend, ModulesToSaveWrapper):
        if model.frontend_extractor.gives_stock_features():
            return
        adapter, config = next(iter(model.peft_config.items()))
        model.frontend = ModulesToSaveWrapper(model.frontend, adapter).train(model.training)
        model.frontend.set_adapter(adapter, inference_mode=config.inference_mode)
    wrapper = model.frontend
    wrapper.__class__ = FrontEndOfAdapters
    # Biases may be trained and saved with an adapter, and so may embeddings. A normalisation's weight hardly ever is.
    weights = [name for name, weight in model.named_parameters() if name.endswith(".weight") and weight.ndim == 1]
    weights = [
        name for name in weights if not any(word in name for word in ("modules_to_save", "original_module", "lora"))
    ]
    if not weights:
        raise ValueError("With a front-end, an adapter must leave one normalisation layer of the model as it is.")
    vars(wrapper).update(_configs=model.peft_config, _stock_extractor=model._stock_extractor, _marked_weight=weights[0])
    wrapper._join_new_adapters()
