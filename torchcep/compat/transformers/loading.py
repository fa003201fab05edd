"""Loading what was saved with a front-end of its own."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._files.paths import StrPath
from .attaching import STOPS_STOCK_LOADERS, attach, with_saved_frontend
from .replacing import OnOurKernels, let_auto_classes_load, replace_extractor


def load(kind: Any, folder: StrPath, options: Mapping[str, Any] | None = None) -> Any:
    """``kind.from_pretrained(folder)``, with the front-end that was saved there.

    Args:
        kind: A class of transformers: that of a processor or an extractor, or a model's own, such as
            ``WhisperForConditionalGeneration``. A model comes back attached, and with its adapter if it has one.
        folder: What ``save_pretrained`` wrote; or, but for an adapter, its name on the hub. Beside an adapter, the
            processor must have been saved too.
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
        return replace_extractor(kind.from_pretrained(folder, **options))
    if not Path(folder, "adapter_config.json").is_file():
        return with_saved_frontend(kind.from_pretrained(folder, **options))

    from peft import PeftConfig, PeftModel

    config: Any = PeftConfig.from_pretrained(str(folder))
    if not any(Path(folder, name).is_file() for name in ("processor_config.json", "preprocessor_config.json")):
        raise FileNotFoundError(f"{folder} holds an adapter, but not the processor that describes its front-end.")
    extractor = transformers.AutoFeatureExtractor.from_pretrained(folder)
    base = config.base_model_name_or_path.removesuffix(STOPS_STOCK_LOADERS)
    if base != config.base_model_name_or_path and not isinstance(extractor, OnOurKernels):
        raise ValueError(
            f"The adapter in {folder} has a front-end, but the processor there is not the one given to attach."
        )
    model = attach(kind.from_pretrained(base, **options), extractor)
    return PeftModel.from_pretrained(model, str(folder))
