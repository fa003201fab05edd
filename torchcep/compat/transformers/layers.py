"""From a feature extractor to the layer that gives its features."""

import functools
import inspect
from typing import Any, Unpack

import numpy as np

from ..._docstrings import documented
from ...modules.arguments import parameters_of
from .._layer import LayerOptions, differs, unsupported
from .clap import CLAP
from .extractor import Extractor
from .gemma import Gemma3n, Gemma4
from .granite import GraniteSpeech
from .kaldi_based import AST, SeamlessM4T, Speech2Text
from .lasr import Lasr
from .parakeet import Nemotron, Parakeet
from .phi import Phi4
from .whisper import Qwen3, Voxtral, Whisper

_LAYERS: dict[str, type[Extractor]] = {
    "WhisperFeatureExtractor": Whisper,
    "VoxtralRealtimeFeatureExtractor": Voxtral,
    "Qwen3ASRFeatureExtractor": Qwen3,
    "ParakeetFeatureExtractor": Parakeet,
    "SeamlessM4TFeatureExtractor": SeamlessM4T,
    "ASTFeatureExtractor": AST,
    "Speech2TextFeatureExtractor": Speech2Text,
    "ClapFeatureExtractor": CLAP,
    "Gemma3nAudioFeatureExtractor": Gemma3n,
    "Gemma4AudioFeatureExtractor": Gemma4,
    "GraniteSpeechFeatureExtractor": GraniteSpeech,
    "LasrFeatureExtractor": Lasr,
    "NemotronAsrStreamingFeatureExtractor": Nemotron,
    "Phi4MultimodalFeatureExtractor": Phi4,
}
_TABLE_TOLERANCE = 2e-4
# The attributes by which processors and pipelines hold an extractor.
HOLDERS = ("feature_extractor", "audio_processor")


def _layer_class(extractor: Any) -> type[Extractor]:
    """Classes are known by name, so that transformers need not be imported."""
    for kind in getattr(extractor, "stock_class", type(extractor)).__mro__:
        if kind.__module__.startswith("transformers."):
            if kind.__name__ in _LAYERS:
                return _LAYERS[kind.__name__]
            break
        if overridden := [name for name in vars(kind) if _computes(name) and _is_inherited(kind, name)]:
            raise ValueError(f"{kind.__name__} overrides {overridden[0]}, so its features may be others than ours.")
    raise TypeError(f"{type(extractor).__name__} is not an extractor that we know. We know {', '.join(_LAYERS)}.")


def _computes(name: str) -> bool:
    return name == "__call__" or not name.startswith("__")


def _is_inherited(kind: type, name: str) -> bool:
    return any(inspect.isroutine(getattr(base, name, None)) for base in kind.__mro__[1:])


def extractor_in(holder: Any) -> Any:
    """That of a processor or a pipeline; or else the argument itself."""
    return next((found for name in HOLDERS if (found := getattr(holder, name, None)) is not None), holder)


@documented
def from_extractor(extractor: Any, **options: Unpack[LayerOptions]) -> Extractor:
    """A layer whose ``layer(waveforms, lengths)`` gives the extractor's model input, with its layout and padding.

    ``layer.output_lengths(lengths)`` counts the frames that its attention mask marks. Dither needs training mode.
    The layers of Whisper, Voxtral and Qwen3-ASR also take their extractor's ``truncation``, ``padding``, ``max_length``
    and ``pad_to_multiple_of``.

    Args:
        extractor: That of Whisper, Voxtral, Qwen3-ASR, Parakeet, Nemotron, SeamlessM4T (and w2v-BERT), AST,
            Speech2Text, CLAP, Gemma 3n, Gemma 4, Granite Speech, LASR (MedASR) or Phi-4; or a processor that holds one.
            Its settings are read, and one that we cannot honour is refused by name.
        **options: Those of `LayerOptions`.
    """
    extractor = extractor_in(extractor)
    kind = _layer_class(extractor)
    if extractor.padding_side != "right":
        raise unsupported("padding_side", extractor.padding_side, "Items are padded at their ends.")
    settings: dict[str, Any] = {}
    for name in (each.name for each in parameters_of(kind) if each.kind is each.KEYWORD_ONLY):
        value = kind._read_setting(extractor, name)
        settings[name] = np.squeeze(value).tolist() if isinstance(value, np.ndarray | np.generic) else value
    layer = kind(**{**settings, **options})
    for name, ours in layer._tables_of_extractor().items():
        theirs = functools.reduce(lambda owner, part: getattr(owner, part, None), name.split("."), extractor)
        if theirs is not None and differs(ours, theirs, _TABLE_TOLERANCE):
            raise ValueError(f"The extractor's {name} does not follow from its settings. Build the extractor anew.")
    return layer
