"""The units that a recogniser tells apart."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from ..config import Model
from .text import is_unspaced

_MOST_WORD_UNITS, _MOST_UNITS_SHOWN = 500, 60


def _kind(texts: Sequence[str], model: Model, are_labels: bool) -> str:
    if model.task == "classify":
        return "labels"
    if model.units != "auto":
        return model.units
    unspaced = is_unspaced(texts)
    if model.task == "auto" and (are_labels or (not unspaced and all(" " not in text for text in texts))):
        return "labels"
    is_few = len({word for text in texts for word in text.split()}) <= _MOST_WORD_UNITS
    return "words" if is_few and not unspaced else "characters"


@dataclass(frozen=True)
class Vocabulary:
    """`kind` is "labels", where a whole transcript is one class, or CTC's "words" or "characters"."""

    kind: str
    units: list[str]

    @classmethod
    def of(cls, texts: Sequence[str], model: Model, are_labels: bool = False) -> "Vocabulary":
        """`are_labels` says that the layout gives classes, not transcripts."""
        kind = _kind(texts, model, are_labels)
        if kind == "labels" and "" in texts:
            raise ValueError(f"{texts.count('')} training clips have no label. Label them, or set model.task=ctc.")
        splitter = cls(kind, [])
        units = sorted({unit for text in texts for unit in splitter.split(text)})
        if len(units) < 2:
            raise ValueError(f"The training transcripts hold only {units}; a recogniser needs at least two {kind}.")
        return cls(kind, units)

    def describe(self) -> str:
        task = "classification" if self.kind == "labels" else "CTC"
        shown = ", ".join(map(repr, self.units[:_MOST_UNITS_SHOWN])) + ", ..." * (len(self.units) > _MOST_UNITS_SHOWN)
        return f"{task}, over {len(self.units)} {self.kind}: {shown}"

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {unit: number for number, unit in enumerate(self.units)}

    def split(self, text: str) -> list[str]:
        return [text] if self.kind == "labels" else text.split() if self.kind == "words" else list(text)

    def encode(self, text: str) -> list[int]:
        return [self._numbers[unit] for unit in self.split(text)]

    def decode(self, numbers: Iterable[int]) -> str:
        return " ".join(("" if self.kind == "characters" else " ").join(self.units[n] for n in numbers).split())
