"""The feature extractors of Hugging Face's transformers: as layers, within processors, and within models."""

from .attaching import attach
from .collating import Collator
from .layers import from_extractor
from .loading import load
from .replacing import replace_extractor

__all__ = ["Collator", "attach", "from_extractor", "load", "replace_extractor"]
