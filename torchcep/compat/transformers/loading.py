"""Loading what was saved with a front-end of its own."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._files.paths import StrPath
from .attaching import attach, class_for
from .layers import extractor_in
from .replacing import OnOurKernels, let_auto_classes_load, replace_extractor, restored
from .saving import ADAPTER_FILE, STOPS_STOCK_LOADERS, load_state, pop_adapter_mark, state_in_weights


def load(kind: Any, folder: StrPath, options: Mapping[str, Any] | None = None) -> Any:
    """``kind.from_pretrained(folder)``, with the front-end that was saved there.

    Args:
        kind: A class of transformers: that of a processor or an extractor, or a model's own, such as
            ``WhisperForConditionalGeneration``. A model comes back attached, and with its adapter if it has one.
        folder: What ``save_pretrained`` wrote; or, but for an adapter, its name on the hub.
        options: Further arguments of ``from_pretrained``, such as ``{"dtype": "float16"}``. By default there are none.
    """
    import transformers

    let_auto_classes_load()
    options = options or {}
    if issubclass(kind, transformers.FeatureExtractionMixin):
        kind = transformers.AutoFeatureExtractor
    if not issubclass(kind, transformers.PreTrainedModel):
        if kind.__name__.startswith("AutoModel"):
            raise TypeError(f"Pass the model's own class, and not {kind.__name__}.")
        holder = replace_extractor(kind.from_pretrained(folder, **options))
        # The weights may be an average, or of another step than the extractor's own copy of the values.
        if (layer := extractor_in(holder).layer).state_dict() and (state := state_in_weights(folder, options)):
            load_state(layer, state)
        return holder
    if not Path(folder, "adapter_config.json").is_file():
        return class_for(getattr(kind, "stock_class", kind)).from_pretrained(folder, **options)

    from peft import PeftConfig, PeftModel

    name = PeftConfig.from_pretrained(str(folder)).base_model_name_or_path or ""
    extractor = _extractor_of_adapter(Path(folder), has_own_features=name.endswith(STOPS_STOCK_LOADERS))
    model = attach(kind.from_pretrained(name.removesuffix(STOPS_STOCK_LOADERS), **options), extractor)
    return PeftModel.from_pretrained(model, str(folder))


def _extractor_of_adapter(folder: Path, has_own_features: bool) -> Any:
    from safetensors.torch import load_file
    from transformers import AutoFeatureExtractor

    if (folder / ADAPTER_FILE).is_file() and (saved := pop_adapter_mark(load_file(folder / ADAPTER_FILE))):
        return restored(saved)
    # Release 0.3 kept the recipe in the processor alone.
    if not any((folder / name).is_file() for name in ("processor_config.json", "preprocessor_config.json")):
        raise FileNotFoundError(f"{folder} holds an adapter, but not the processor that describes its front-end.")
    extractor = AutoFeatureExtractor.from_pretrained(folder)
    if has_own_features and not isinstance(extractor, OnOurKernels):
        raise ValueError(
            f"The adapter in {folder} has a front-end, but the processor there is not the one given to attach."
        )
    return extractor
